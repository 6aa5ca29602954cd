"""As much of the learning samples as a batch fit holds in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtident.base.block import Floats, as_columns, column
from rtident.numerics.axes import AnyScaling
from rtident.numerics.bridging import unbroken_pieces
from rtident.numerics.hysteresis import surface, terms
from rtident.numerics.hysteresis.operators import NO_OPTIONS, run_operators
from rtident.numerics.hysteresis.start import Start
from rtident.numerics.record import Indices, Part

MAX_SAMPLES = 1 << 19
WINDOW_SAMPLES = 1 << 14  # for what needs only one stretch of them


@dataclass(frozen=True)
class Excerpt:
    """Consecutive samples of one record, normalised, as (samples, channels)."""

    record: int  # its place among the records
    first_sample: int
    u: Floats
    d: Floats  # NaN where it is not to be learnt from
    state: Floats | None  # of each drive's operators before it; None at the start of a record
    conditions: Floats | None = None  # (samples, conditions), if their effect is to be found

    @property
    def condition_columns(self) -> Floats:
        """With no column if it has none."""
        return np.empty((len(self.u), 0)) if self.conditions is None else self.conditions


@dataclass(frozen=True)
class Excerpts:
    each: list[Excerpt]
    scaling: AnyScaling
    rate_hz: float
    has_clock: bool
    usable_samples: int  # of all the learning, whether in an excerpt or not
    rejected_samples: int

    def longest(self, samples: int, sensor: int, drive: int) -> tuple[Excerpt, slice]:
        """Return an excerpt and up to this many of its samples: those with the most drive to learn from."""
        windows = [
            (excerpt, slice(max(stop - samples, 0), stop))
            for excerpt in self.each
            for stop in range(len(excerpt.u), 0, -(samples // 4))
        ]

        def worth(window: tuple[Excerpt, slice]) -> float:
            excerpt, span = window
            u = excerpt.u[span, drive][np.isfinite(excerpt.d[span, sensor])]
            return float(u.std() * len(u)) if len(u) else 0.0

        return max(windows, key=worth)


def take_excerpts(parts: Sequence[Part], scaling: AnyScaling, rate_hz: float) -> Excerpts:
    """All of a short learning, or evenly spread pieces of a long one."""
    sizes = [sum(min(stop, p.record.samples + first) - first for first, stop in p.spans) for p in parts]
    sizes = [min(size, part.record.samples) for size, part in zip(sizes, parts, strict=True)]
    share, usable, offered = MAX_SAMPLES / max(sum(sizes), 1), 0, 0
    each: list[Excerpt] = []
    for number, part in enumerate(parts):
        more, count, stored = _excerpts_of(number, part, share, scaling, rate_hz)
        each, usable, offered = each + more, usable + count, offered + stored
    return Excerpts(
        each, scaling, rate_hz, all(part.record.has_clock for part in parts), usable, offered - usable
    )


def _excerpts_of(
    number: int, part: Part, share: float, scaling: AnyScaling, rate_hz: float
) -> tuple[list[Excerpt], int, int]:
    """Also how many of its samples are usable, and how many it has."""
    shares, no_weights = terms.step_shares(rate_hz, start_fades=False), np.zeros(terms.COUNT)
    no_surface = surface.as_arrays(None, scaling.of(0, 0))
    groups: list[list[Excerpt]] = []
    state, joins, allowance, usable, stored = None, False, 0.0, 0, 0
    for piece in unbroken_pieces(part.record, scaling):
        if not part.spans or piece.index[0] >= part.spans[-1][1]:
            break
        inside = part.contains(piece.index)
        left_out = np.broadcast_to(piece.doubtful | ~inside, piece.measured.T.shape).T.copy()
        u, d = map(as_columns, scaling.normalise(piece.drive, piece.measured, left_out))
        learnt = learnt_places(d)
        usable, allowance = usable + len(learnt), allowance + share * inside.sum()
        stored += int((inside & piece.stored).sum())
        if keep := bool(len(learnt)) and allowance > 0:
            allowance -= max(inside.sum(), len(u) / 4)
            one = Excerpt(number, int(piece.index[0]), u, d, None if state is None else state.copy())
            groups.append([*groups.pop(), one] if joins else [one])
        joins = keep
        if state is None:
            firsts = enumerate(u[0])
            state = np.array([Start().state(first, scaling.of(0, drive)) for drive, first in firsts])
        for drive, own in enumerate(state):
            run_operators(column(u, drive), own, shares, no_weights, *no_surface, NO_OPTIONS)
    return [_joined(group) for group in groups], usable, stored


def learnt_places(d: Floats) -> Indices:
    """The places where any sensor has a usable value."""
    return np.flatnonzero(np.isfinite(d).any(axis=1))


def _joined(group: list[Excerpt]) -> Excerpt:
    u, d = np.concatenate([one.u for one in group]), np.concatenate([one.d for one in group])
    stop = learnt_places(d)[-1] + 1
    return Excerpt(group[0].record, group[0].first_sample, u[:stop], d[:stop], group[0].state)
