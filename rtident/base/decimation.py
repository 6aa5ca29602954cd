"""Fewer points for a plot, with every spike kept."""

import numpy as np

from rtident.base.block import Floats


def extremes(rows: Floats, buckets: int) -> tuple[Floats, Floats]:
    """Positions, and for each row the lowest and highest value of each bucket. Short rows stay whole."""
    count = rows.shape[1]
    if count <= 2 * buckets:
        return np.arange(count, dtype=np.float64), rows
    starts = np.arange(buckets) * count // buckets
    ends = np.append(starts[1:], count) - 1
    low, high = np.fmin.reduceat(rows, starts, axis=1), np.fmax.reduceat(rows, starts, axis=1)
    rising = rows[:, ends] >= rows[:, starts]  # in this order a smooth line stays smooth
    pairs = np.stack([np.where(rising, low, high), np.where(rising, high, low)], axis=2)
    return np.column_stack([starts, ends]).ravel().astype(np.float64), pairs.reshape(len(rows), -1)
