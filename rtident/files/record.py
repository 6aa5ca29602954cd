"""A record: stored samples, from whatever source, as a stream of blocks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rtident.base.block import Block, Change, Flags, Floats, Range
from rtident.base.errors import InputError
from rtident.numerics.model import Model, Units
from rtident.numerics.scaling import Scaling, robust_range

READ_SAMPLES = 1 << 17
_MAX_RANGE_SAMPLES = 1 << 24


@dataclass(frozen=True)
class Record:
    samples: int
    rate_hz: float
    units: Units
    blocks: Callable[[], Iterator[Block]]
    notes: list[str] = field(default_factory=list)
    start_models: dict[str, Model] = field(default_factory=dict)  # a run's estimators, as they began
    changes: list[Change] = field(default_factory=list)  # what a run did to them

    def scaling(self, samples: int) -> Scaling:
        """The recorded scaling, or else one that fits the first `samples` samples."""
        if self.start_models:
            return next(iter(self.start_models.values())).scaling
        drive, measured, left = [np.empty(0)], [np.empty(0)], samples
        stride = 1 + samples // _MAX_RANGE_SAMPLES
        for block in self.blocks():
            part = block.part(0, max(left, 0))
            drive.append(part.drive[::stride])
            measured.append(part.measured[~part.railed][::stride])
            left -= len(block)
        return Scaling(
            drive_range=_range_of("drive", np.concatenate(drive)),
            measured_range=_range_of("measured signal", np.concatenate(measured)),
        )


def _range_of(signal: str, values: Floats) -> Range:
    ends = robust_range(values)
    if ends is None:
        raise InputError(f"the {signal} has no usable value to learn from. Check the column")
    if not 1e-100 < ends[1] - ends[0] < 1e100:
        problem = f"stays at {ends[0]:g}" if ends[0] == ends[1] else f"spans {ends[0]:g} to {ends[1]:g}"
        raise InputError(
            f"the {signal} {problem} in the samples to learn from, so there is nothing to identify. Check "
            "the column, --start and --validate"
        )
    return ends


def split_at_gaps(
    index: NDArray[np.int64] | range, drive: Floats, measured: Floats, railed: Flags
) -> Iterator[Block]:
    whole = not len(index) or index[-1] - index[0] == len(index) - 1
    gaps = [] if whole else (np.flatnonzero(np.diff(index) != 1) + 1).tolist()
    for low, high in pairwise([0, *gaps, len(index)]):
        for start in range(low, high, READ_SAMPLES):
            span = slice(start, min(high, start + READ_SAMPLES))
            yield Block(int(index[start]), drive[span], measured[span], railed[span])


def check_rate_hz(rate_hz: float) -> float:
    if not 1e-6 <= rate_hz <= 1e12:
        raise InputError(f"the sample rate must be a positive number of hertz, not {rate_hz:g}")
    return float(rate_hz)
