"""Between physical units and the ranges in which the filter works."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtident.base.block import Flags, Floats, Range
from rtident.base.settings import Ends, Section
from rtident.numerics.jit import kernel

# Further out than this, in normalised units, a value is an overload code such as 9.9e37, not a measurement.
MAX_INPUT = 100.0
MAX_TARGET = 1e6
_MAX_RANGE_SAMPLES = 200_000


class Scaling(Section):
    """Maps the drive range to [-0.5, 0.5] and the measured range to [-1, 1]."""

    drive_range: Ends
    measured_range: Ends

    @property
    def drive_ranges(self) -> tuple[Range, ...]:
        """With `measured_ranges` and `of`, this makes it the one-axis case of `AxesScaling`."""
        return (self.drive_range,)

    @property
    def measured_ranges(self) -> tuple[Range, ...]:
        return (self.measured_range,)

    def with_measured_ranges(self, ranges: Sequence[Range]) -> "Scaling":
        return Scaling(drive_range=self.drive_range, measured_range=ranges[0])

    def of(self, sensor: int, drive: int) -> "Scaling":
        return self

    @property
    def measured_half_span(self) -> float:
        return (self.measured_range[1] - self.measured_range[0]) / 2

    @property
    def zero_drive(self) -> float:
        """Where a drive of zero lies, normalised; at most half a range beyond the range."""
        low, high = self.drive_range
        return min(max(-low / (high - low) - 0.5, -1.0), 1.0)

    def normalise_drive(self, drive: Any) -> Any:
        low, high = self.drive_range
        return (drive - low) / (high - low) - 0.5

    def to_drive(self, u: Any) -> Any:
        low, high = self.drive_range
        return (u + 0.5) * (high - low) + low

    def normalise(self, drive: Floats, measured: Floats, railed: Flags) -> tuple[Floats, Floats]:
        """u and d, with NaN for every value that must not be learnt from."""
        u, d = np.empty(len(drive)), np.empty(len(drive))
        _normalise(drive, measured, railed, *self.drive_range, *self.measured_range, u, d)
        return u, d

    def to_measured(self, normalised: Floats) -> Floats:
        return _to_measured(normalised, self.measured_range[0], self.measured_half_span)


@kernel
def _to_measured(normalised: Floats, low: float, half_span: float) -> Floats:
    return (normalised + 1) * half_span + low


@kernel
def _normalise(
    drive: Floats, measured: Floats, railed: Flags,
    drive_low: float, drive_high: float, measured_low: float, measured_high: float, u: Floats, d: Floats,
) -> None:  # fmt: skip
    for i in range(len(drive)):
        scaled_drive = (drive[i] - drive_low) / (drive_high - drive_low) - 0.5
        scaled_measured = 2 * (measured[i] - measured_low) / (measured_high - measured_low) - 1
        u[i] = scaled_drive if abs(scaled_drive) <= MAX_INPUT else math.nan
        d[i] = scaled_measured if abs(scaled_measured) <= MAX_TARGET and not railed[i] else math.nan


def robust_range(values: Floats, margin_steps: float = 8) -> Range | None:
    """The range of a signal without its spikes; None if it has no finite value.

    Spikes are what the cost is there to ignore, and one of them must not squeeze the signal into a corner.
    The peaks of a noise-like signal look like spikes, so it gets a margin of this many of its usual steps.
    """
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    if len(values) >= 20:
        windows = sliding_window_view(values, 5)[:: 1 + len(values) // _MAX_RANGE_SAMPLES]
        low, high = np.quantile(np.median(windows, axis=1), [0.005, 0.995])
        if low < high:
            margin = (high - low) / 4 + margin_steps * float(np.median(abs(windows[:, 1] - windows[:, 0])))
            values = values[(values >= low - margin) & (values <= high + margin)]
    return float(values.min()), float(values.max())
