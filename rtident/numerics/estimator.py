"""A filter in physical units, with its frozen twin, its metrics and its recovery from trouble.

Everything periodic happens at fixed sample counts, so results do not depend on block size, and a recording
gives the same results as the live run.
"""

from collections import deque
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from rtident.base.block import Block, Event, Floats
from rtident.numerics.metrics import (
    FROZEN,
    TRACKING,
    Scores,
    empty_sums,
    errors_of,
    merge,
    symptoms_of,
    tally,
)
from rtident.numerics.model import Learning, Model, build_filter, rest_at_first
from rtident.numerics.scaling import Scaling, robust_range
from rtident.numerics.supervisor import STALL_CHECKS, State, Supervisor

_TICKS_PER_S = 10
_MIN_TICK_SAMPLES = 10
_WINDOW_TICKS = 10
_HOLD_TICKS = 10  # how long the frozen twin keeps one set of weights
_EARLY_FREEZES = (1, 2, 4)  # so that a short run has a frozen error too


@dataclass(slots=True)
class Window:
    """The last second, reported ten times a second. Its figures are worked out only when asked for."""

    last_sample: int
    samples: int
    q: float
    state: State
    tick_sums: tuple[Floats, ...]

    def figures(self) -> tuple[Scores, float]:
        """The scores and the share of outliers."""
        sums = empty_sums()
        for more in self.tick_sums:
            merge(sums, more)
        symptoms = symptoms_of(sums)
        scores = Scores(errors_of(sums, TRACKING), errors_of(sums, FROZEN))
        return scores, symptoms.outliers / max(symptoms.samples, 1)


@dataclass(slots=True)
class Outcome:
    estimate: Floats
    windows: list[Window]
    events: list[Event]


class Estimator:
    def __init__(self, name: str, start: Model) -> None:
        self.name = name
        # From this sample index on, `model` stops following the filter. A ramp-down is no excitation, and
        # weights that tracked it predict up to three times worse.
        self.keep_model_at: int | None = None
        self._start = start
        self._kept: Model | None = None
        self._scaling = start.scaling
        self._filter = build_filter(start, learning=True)
        self._frozen = build_filter(start, learning=False)
        self._supervisor = Supervisor()
        self._tick_samples = max(_MIN_TICK_SAMPLES, round(start.rate_hz / _TICKS_PER_S))
        self._tick_sums, self._total_sums, self._previous = empty_sums(), empty_sums(), np.zeros(2)
        self._untrained_sums = empty_sums()
        self._learning = True
        self._recent_sums: deque[Floats] = deque(maxlen=_WINDOW_TICKS)
        # One tick fewer than a stall takes: its first may hold samples from before the step.
        self._recent_targets: deque[list[Floats]] = deque([[]], maxlen=STALL_CHECKS - 1)
        self._samples = self._unscored_samples = self._recoveries_in_a_row = 0
        self._next_sample: int | None = None
        self._delay_line_filled = self._after_gap = False
        self._last_good: tuple[Floats, float] | None = None

    def process(self, block: Block) -> Outcome:
        if self._next_sample not in (None, block.first_sample):
            self._delay_line_filled, self._after_gap = False, True
        self._next_sample = block.end_sample
        outcome = Outcome(np.empty(len(block)), [], [])
        start = 0
        while start < len(block):
            stop = min(len(block), start + self._tick_samples - self._samples % self._tick_samples)
            if self.keep_model_at is not None and self._kept is None:
                if (keep := self.keep_model_at - block.first_sample) <= start:
                    self._kept = self.model()
                else:
                    stop = min(stop, keep)
            self._run(block, slice(start, stop), outcome.estimate)
            if self._samples % self._tick_samples == 0 and self._learning:
                self._tick(block.first_sample + stop - 1, outcome)
            start = stop
        return outcome

    def split_for_validation(self) -> "Estimator":
        """Return a copy that holds the present model and learns no more. Both score afresh from here."""
        self._unscored_samples = self._samples - self.rejected_samples
        self._total_sums, self._untrained_sums = empty_sums(), empty_sums()
        self._tick_sums = empty_sums()
        held = deepcopy(self)
        held._kept = model = self.model()
        held._scaling, held._learning = model.scaling, False
        for efln in (held._filter, held._frozen):
            efln.weights, efln.q, efln.mu_w, efln.mu_q = model.weights, model.q, 0, 0
        return held

    def scores(self) -> Scores:
        """Over all samples so far."""
        sums = self._sums()
        frozen_sums = sums if sums[FROZEN].any() else self._untrained_sums
        return Scores(errors_of(sums, TRACKING), errors_of(frozen_sums, FROZEN))

    @property
    def rejected_samples(self) -> int:
        """Samples that were neither learnt from nor scored."""
        return self._samples - self._unscored_samples - int(symptoms_of(self._sums()).samples)

    def model(self) -> Model:
        efln = self._filter
        return self._kept or self._start.model_copy(
            update={
                "scaling": self._scaling,
                "learning": Learning(mu_w=efln.mu_w, mu_q=efln.mu_q, lam=efln.lam),
                "weights": tuple(efln.weights.tolist()),
                "q": efln.q,
                "trained_samples": self._start.trained_samples + self._samples - self.rejected_samples,
            }
        )

    def _sums(self) -> Floats:
        sums = self._total_sums.copy()
        merge(sums, self._tick_sums)
        return sums

    def _run(self, block: Block, span: slice, estimate: Floats) -> None:
        measured = block.measured[span]
        u, d = self._scaling.normalise(block.drive[span], measured, block.railed[span])
        if not self._delay_line_filled:
            self._delay_line_filled = rest_at_first(self._filter, u, known=not self._after_gap)
        out = self._filter._run(u, d, self._frozen)
        low, high = self._scaling.measured_range
        tally(self._tick_sums, self._previous, measured, d, out, low, high, self._filter.lam, estimate[span])
        self._samples += len(u)
        if self._learning:
            self._recent_targets[-1].append(d)

    def _tick(self, last_sample: int, outcome: Outcome) -> None:
        sums, self._tick_sums = self._tick_sums, empty_sums()
        ticks = self._samples // self._tick_samples
        merge(self._total_sums, sums)
        self._recent_sums.append(sums)
        if trouble := self._supervisor.observe(symptoms_of(sums), self._filter.q):
            remedy = (
                self._recover_from_stall() if trouble is State.STALLED else self._recover_from_divergence()
            )
            outcome.events.append(Event(last_sample, trouble.value, remedy, self.name))
            self._recoveries_in_a_row += 1
        self._recent_targets.append([])
        if trouble or ticks in _EARLY_FREEZES or ticks % _HOLD_TICKS == 0:
            if self._supervisor.healthy:
                # The twin's weights are old enough to have been followed by a healthy stretch.
                self._last_good, self._recoveries_in_a_row = (self._frozen.weights, self._frozen.q), 0
            self._freeze()
        samples, recent = len(self._recent_sums) * self._tick_samples, tuple(self._recent_sums)
        outcome.windows.append(Window(last_sample, samples, self._filter.q, self._supervisor.state, recent))
        if ticks == 1 and not self._start.trained_samples:
            # Zero weights are no model. Their score counts only if the run ends before any others exist.
            self._untrained_sums, self._recent_sums[0] = sums, sums.copy()
            self._total_sums[FROZEN] = self._recent_sums[0][FROZEN] = 0

    def _freeze(self) -> None:
        self._frozen.weights, self._frozen.q = self._filter.weights, self._filter.q

    def _recover_from_stall(self) -> str:
        self._restart_on_recent_range()
        low, high = self._scaling.measured_range
        return (
            "learning stalled: the errors were too large for the cost to follow, as after a step in the "
            f"plant. It starts again with the measured range set to {low:.4g} to {high:.4g}"
        )

    def _recover_from_divergence(self) -> str:
        efln, structure = self._filter, self._start.structure
        # At q = 0 the expanded input has |g|^2 <= taps (order + 1/4); LMS is stable below 2 / |g|^2.
        stable_step = 0.5 / (structure.taps * (structure.order + 0.25))
        shrink = 0.5 if self._recoveries_in_a_row else 1.0
        efln.mu_w, efln.mu_q = shrink * min(efln.mu_w, stable_step), shrink * min(efln.mu_q, stable_step)
        if self._last_good:
            (efln.weights, efln.q), origin = self._last_good, "the last good weights"
            self._last_good = None
        else:
            efln.weights, efln.q, origin = np.zeros(structure.weight_count), 0.0, "zero weights"
        return f"learning diverged. It goes on from {origin} with mu_w {efln.mu_w:.3g}, mu_q {efln.mu_q:.3g}"

    def _restart_on_recent_range(self) -> None:
        recent = np.concatenate([part for tick in self._recent_targets for part in tick])
        low, high = robust_range(self._scaling.to_measured(recent)) or self._scaling.measured_range
        # Stalling again at once means that the range is too narrow for the cost, wherever it is centred.
        floor = 2 * self._scaling.measured_half_span if self._recoveries_in_a_row else 0.0
        half_span = max((high - low) / 2, self._start.scaling.measured_half_span, floor)
        centre = (low + high) / 2
        self._scaling = Scaling(
            drive_range=self._scaling.drive_range, measured_range=(centre - half_span, centre + half_span)
        )
        self._filter.weights, self._filter.q = np.zeros(self._start.structure.weight_count), 0.0
        self._recent_targets.clear()
        self._last_good = None
