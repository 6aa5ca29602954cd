"""A record: stored samples, from whatever source, as a stream of blocks. It knows nothing of models."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rtident.base.block import Block, Flags, Floats, Range, as_columns
from rtident.base.errors import InputError
from rtident.numerics.axes import AnyScaling, Axes, AxesScaling
from rtident.numerics.conditions import ConditionLog
from rtident.numerics.scaling import Scaling, robust_range
from rtident.numerics.signals import Units

READ_SAMPLES = 1 << 17
END = 1 << 62  # an index beyond every record
OVERLOAD = 1e30  # from here on a value is an instrument's code for a reading out of range
_MAX_RANGE_SAMPLES = 1 << 24

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Record:
    samples: int
    rate_hz: float  # 1 without a clock, so that times then count points
    units: Units
    blocks: Callable[[], Iterator[Block]]
    notes: list[str] = field(default_factory=list)
    has_clock: bool = True
    name: str = ""
    axes: Axes | None = None  # None for one drive and one sensor
    # If given, the drive repeats with this period, and had done so for long before the first sample.
    period_samples: int | None = None
    conditions: ConditionLog | None = None

    @property
    def clock_hz(self) -> float | None:
        return self.rate_hz if self.has_clock else None

    def index_of(self, position: int) -> int:
        """The sample index of the stored sample at this position, which differs from it after a gap."""
        for block in self.blocks():
            if position < len(block):
                return block.first_sample + position
            position -= len(block)
        return END


@dataclass(frozen=True)
class Part:
    """Some of a record's samples: those whose index lies in one of the spans."""

    record: Record
    spans: tuple[tuple[int, int], ...] = ((0, END),)  # rising; each has its first index, and the one beyond

    def contains(self, index: Indices) -> Flags:
        return np.searchsorted(np.ravel(self.spans), index, "right") % 2 == 1

    def last(self, samples: float) -> "Part":
        """Return its end, of at most this many sample indices."""
        end, spans = self.spans[-1][1] if self.spans else 0, []
        end = end if end < END else max((block.end_sample for block in self.record.blocks()), default=0)
        for start, stop in reversed(self.spans):
            if samples >= 1 and (stop := min(stop, end)) > start:
                spans.append((max(start, stop - int(min(samples, stop))), stop))
                samples -= stop - start
        return Part(self.record, tuple(reversed(spans)))

    def blocks(self) -> Iterator[Block]:
        for block in self.record.blocks():
            for start, stop in self.spans:
                if start < block.end_sample and stop > block.first_sample:
                    yield block.part(max(start - block.first_sample, 0), stop - block.first_sample)


def scaling_of(parts: Sequence[Part]) -> AnyScaling:
    """A scaling that fits these samples."""
    drive_ends, measured_ends = [], []
    for part in parts:
        stride = 1 + part.record.samples // _MAX_RANGE_SAMPLES
        signals = [
            (block.drive[::stride], np.where(block.railed[::stride], np.nan, block.measured[::stride]))
            for block in part.blocks()
        ]
        if signals:
            drive, measured = (as_columns(np.concatenate(each)) for each in zip(*signals, strict=True))
            drive_ends.append([*map(_usual_range, drive.T)])
            measured_ends.append([*map(_usual_range, measured.T)])
    axes = parts[0].record.axes
    drives = [f"drive {one.name}" for one in axes.drives] if axes else ["drive"]
    sensors = [f"measured signal {one.name}" for one in axes.sensors] if axes else ["measured signal"]
    drive_ranges, measured_ranges = (
        tuple(_range_of(name, [row[at] for row in ends]) for at, name in enumerate(names))
        for names, ends in ((drives, drive_ends), (sensors, measured_ends))
    )
    if axes:
        return AxesScaling(drive_ranges=drive_ranges, measured_ranges=measured_ranges)
    return Scaling(drive_range=drive_ranges[0], measured_range=measured_ranges[0])


def _usual_range(values: Floats) -> Range | None:
    return robust_range(values[abs(values) < OVERLOAD])


def _range_of(signal: str, ranges: list[Range | None]) -> Range:
    if not (known := [one for one in ranges if one]):
        raise InputError(f"the {signal} has no usable value to learn from. Check which signal was chosen")
    low, high = min(one[0] for one in known), max(one[1] for one in known)
    if not 1e-100 < high - low < 1e100:
        problem = f"stays at {low:g}" if low == high else f"spans {low:g} to {high:g}"
        raise InputError(
            f"the {signal} {problem} in the samples to learn from, so there is nothing to identify. Check "
            "which signal was chosen, and which part of it"
        )
    return low, high


def split_at_gaps(index: Indices | range, drive: Floats, measured: Floats, railed: Flags) -> Iterator[Block]:
    whole = not len(index) or index[-1] - index[0] == len(index) - 1
    gaps = [] if whole else (np.flatnonzero(np.diff(index) != 1) + 1).tolist()
    for low, high in pairwise([0, *gaps, len(index)]):
        for start in range(low, high, READ_SAMPLES):
            span = slice(start, min(high, start + READ_SAMPLES))
            yield Block(int(index[start]), drive[span], measured[span], railed[span])
