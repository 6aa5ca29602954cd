"""The sample rate and the gaps that a table's time column shows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtident.base.block import Floats
from rtident.files.layout import Column

_TIME_NAMES = {"time", "timestamp", "elapsed", "elapsed time", "seconds", "zeit", "temps"}
_SECONDS_PER_UNIT = {
    "s": 1.0,
    "sec": 1.0,
    "second": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "msec": 1e-3,
    "ns": 1e-9,
}
_SECONDS_PER_UNIT |= dict.fromkeys(("us", "µs", "μs"), 1e-6)
_JITTER = 0.25


@dataclass(frozen=True)
class Timebase:
    rate_hz: float | None  # None if the column's unit is unknown
    sample_index: NDArray[np.int64]


def find_time_column(columns: list[Column]) -> int | None:
    """A capital T alone is as likely a temperature."""

    def evidence(column: Column) -> int:
        named = column.name.lower() in _TIME_NAMES or column.name == "t"
        return column.numeric * (2 * named + (column.unit.lower() in _SECONDS_PER_UNIT))

    best = max(range(len(columns)), key=lambda index: evidence(columns[index]))
    return best if evidence(columns[best]) else None


def read_timebase(column: Column, times: Floats) -> Timebase | None:
    """None unless the times lie on an even grid, from which some points may be missing."""
    if (sample_index := _place_on_grid(times)) is None:
        return None
    # Whole numbers without a unit are as likely milliseconds as seconds.
    unstated = None if column.unit or (times == np.rint(times)).all() else 1.0
    seconds = _SECONDS_PER_UNIT.get(column.unit.lower(), unstated)
    rate_hz = seconds and float(f"{sample_index[-1] / ((times[-1] - times[0]) * seconds):.9g}")
    return Timebase(rate_hz, sample_index)


def _place_on_grid(times: Floats) -> NDArray[np.int64] | None:
    steps = np.diff(times) if np.isfinite(times).all() else np.empty(0)
    if not len(steps) or steps.min() <= 0:
        return None
    ratios, rows = steps / np.median(steps), np.arange(len(times))
    even = abs(ratios - 1) <= _JITTER
    # Rounded times take a long step at regular intervals, yet never stray a step from a straight line.
    stray = np.ptp(times - np.polyval(np.polyfit(rows, times - times[0], 1), rows)) / np.median(steps)
    if stray < 1.2 and (ratios > 1.75).sum() not in (1, 2):
        return rows
    if even.mean() < 0.9 or ratios.min() < 0.5 or ratios.sum() > 2**53:
        return None
    counts = np.maximum(np.floor(steps / steps[even].mean() + _JITTER), 1).astype(np.int64)
    return np.concatenate([[0], np.cumsum(counts)])
