"""The sample rate and the gaps that a table's time column shows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtident.base.block import Floats
from rtident.files.layout import Column

_TIME_NAMES = {"t", "time", "timestamp", "elapsed", "elapsed time", "seconds", "zeit", "temps"}
_SECONDS_PER_UNIT = {"s": 1.0, "sec": 1.0, "second": 1.0, "seconds": 1.0, "ms": 1e-3, "ns": 1e-9}
_SECONDS_PER_UNIT |= dict.fromkeys(("us", "µs", "μs"), 1e-6)
_JITTER = 0.25


@dataclass(frozen=True)
class Timebase:
    rate_hz: float | None  # None if the column's unit is unknown
    sample_index: NDArray[np.int64]


def find_time_column(columns: list[Column]) -> int | None:
    for index, column in enumerate(columns):
        if column.numeric and (
            column.name.lower() in _TIME_NAMES or column.unit.lower() in _SECONDS_PER_UNIT
        ):
            return index
    return None


def read_timebase(column: Column, times: Floats) -> Timebase | None:
    """None unless the times lie on an even grid, from which some points may be missing."""
    steps = np.diff(times) if np.isfinite(times).all() else np.empty(0)
    if not len(steps) or steps.min() <= 0:
        return None
    ratios = steps / np.median(steps)
    even = abs(ratios - 1) <= _JITTER
    if even.mean() < 0.9 or ratios.min() < 0.5 or ratios.sum() > 2**53:
        return None
    counts = np.maximum(np.rint(steps / steps[even].mean()), 1).astype(np.int64)
    sample_index = np.concatenate([[0], np.cumsum(counts)])
    # Whole numbers without a unit are as likely milliseconds as seconds.
    unstated = None if column.unit or (times == np.rint(times)).all() else 1.0
    seconds = _SECONDS_PER_UNIT.get(column.unit.lower(), unstated)
    rate_hz = seconds and float(f"{sample_index[-1] / ((times[-1] - times[0]) * seconds):.9g}")
    return Timebase(rate_hz, sample_index)
