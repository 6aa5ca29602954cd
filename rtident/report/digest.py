"""What the report's figures show, gathered while the samples stream past, in bounded memory."""

import numpy as np

from rtident.base.block import Block, Event, Floats
from rtident.numerics.estimator import Window

_BUCKETS = 1000
_DETAIL_SAMPLES = 1 << 18
_CURVE_POINTS = 1000
_MAX_GAPS = 200


class Digest:
    """Its rows are the drive, the measured signal, each model's estimate, and each model's error."""

    def __init__(self, samples: int, detail_from: int) -> None:
        """`detail_from` counts samples, as `samples` does, without the lost ones."""
        self.curves: dict[str, list[tuple[float, float, float]]] = {}  # sample, tracking and frozen RMSE
        self.gaps: list[Event] = []
        self.detail_first_sample = 0
        self._bucket_samples, self._detail_from = -(-samples // _BUCKETS), detail_from
        self._curve_spacing = samples / _CURVE_POINTS
        self._first_samples = np.full(-(-samples // self._bucket_samples), np.inf)
        self._low = self._high = np.empty((0, 0))
        self._detail: list[Floats] = []
        self._done = self._next_sample = 0

    def add(self, block: Block, estimates: list[Floats], windows: dict[str, list[Window]]) -> None:
        if (lost := block.first_sample - self._next_sample) and len(self.gaps) < _MAX_GAPS:
            self.gaps.append(Event(self._next_sample, "gap", f"{lost:,} samples are missing"))
        rows = np.array([block.drive, np.where(block.railed, np.nan, block.measured), *estimates])
        rows[~(abs(rows) < 1e30)] = np.nan
        rows = np.vstack([rows, rows[1] - rows[2:]])
        self._add_extremes(block, rows)
        start, stop = self._detail_from - self._done, self._detail_from + _DETAIL_SAMPLES - self._done
        if start < len(block) and stop > 0:
            self.detail_first_sample = (
                self.detail_first_sample if self._detail else block.first_sample + max(start, 0)
            )
            self._detail.append(rows[:, max(start, 0) : stop].copy())
        for name, more in windows.items():
            curve = self.curves.setdefault(name, [])
            for window in more:
                if not curve or window.last_sample >= curve[-1][0] + min(
                    self._curve_spacing, 0.1 * curve[-1][0]
                ):
                    scores = window.figures()[0]
                    curve.append(
                        (window.last_sample, scores.tracking.rmse or np.nan, scores.frozen.rmse or np.nan)
                    )
        self._done, self._next_sample = self._done + len(block), block.end_sample

    def overview(self) -> tuple[Floats, Floats, Floats]:
        """The first sample of each bucket, and each row's lowest and highest value in it."""
        return self._first_samples, self._low, self._high

    def detail(self) -> Floats:
        return np.concatenate(self._detail, axis=1)

    def _add_extremes(self, block: Block, rows: Floats) -> None:
        if not self._low.size:
            self._low, self._high = np.full((2, len(rows), len(self._first_samples)), np.nan)
        size = self._bucket_samples
        starts = np.maximum(np.arange(-(self._done % size), len(block), size), 0)
        into = slice(self._done // size, self._done // size + len(starts))
        self._low[:, into] = np.fmin(self._low[:, into], np.fmin.reduceat(rows, starts, axis=1))
        self._high[:, into] = np.fmax(self._high[:, into], np.fmax.reduceat(rows, starts, axis=1))
        self._first_samples[into] = np.minimum(self._first_samples[into], block.first_sample + starts)
