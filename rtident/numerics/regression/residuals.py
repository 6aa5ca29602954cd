"""What a residual says about its samples: which are outliers, and how many are independent."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtident.base.block import Floats
from rtident.numerics.regression.excerpts import Excerpt

_QUARTILES_TO_OUTLIER = 4.0
_SMALLEST_OUTLIER = 0.01  # normalised; or clean data would make outliers of a loop's rarely visited corners
_MIN_BATCHES = 12
_NOISE_SAMPLES, _FORETELLING_SAMPLES = 8192, 8
NEGLIGIBLE_ERROR = 2e-4  # normalised: a hundredth of a per cent of the range, which no actuator repeats to


def outlier_size(residual: Floats) -> float:
    return max(_QUARTILES_TO_OUTLIER * float(np.quantile(abs(residual), 0.75)), _SMALLEST_OUTLIER)


def robust_weights(residual: Floats) -> Floats:
    """How much each sample counts, from 0 to 1: the weight of the ISR cost."""
    return (1 + (residual / outlier_size(residual)) ** 4) ** -1.5


def rms_without_outliers(residual: Floats) -> float:
    if not len(residual := residual[np.isfinite(residual)]):
        return np.inf
    return float(np.sqrt(np.mean(residual[abs(residual) < 2 * outlier_size(residual)] ** 2)))


def white_part(error: Floats) -> float:
    """Return the RMS of what the samples before do not foretell. A model's error is largely foretold."""
    error = error[np.isfinite(error)][-_NOISE_SAMPLES:]
    if len(error) < 10 * _FORETELLING_SAMPLES:
        return NEGLIGIBLE_ERROR
    error = error - np.median(error)
    rows = sliding_window_view(error, _FORETELLING_SAMPLES + 1)
    if len(rows := rows[abs(rows).max(axis=1) < 2 * outlier_size(error)]) < 5 * _FORETELLING_SAMPLES:
        return NEGLIGIBLE_ERROR
    factors = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    # What is left has the noise of each sample in its row.
    left = np.quantile(abs(rows[:, -1] - rows[:, :-1] @ factors), 0.68) / np.sqrt(1 + factors @ factors)
    return max(float(left), NEGLIGIBLE_ERROR)


def paired_squares(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Return the squares of two residuals at the sensor that tells them apart best, without outliers.

    That is the sensor that gains most from the second; or if they lose on the whole, the one that loses most.
    """
    pairs = [
        _robust_squares(*(residual[known] for residual in pair))
        for pair in zip(first.T, second.T, strict=True)
        if (known := np.isfinite(pair).all(axis=0)).any()
    ]
    gains = np.log([before.mean() / after.mean() for before, after in pairs])
    return pairs[np.argmax(gains * np.sign(gains.sum()))] if pairs else (np.ones(1), np.ones(1))


def error_ratio(residual: Floats, other: Floats) -> float:
    """Return the RMS of a residual over the other's. Both are (rows, sensors)."""
    before, after = paired_squares(other, residual)
    return float(np.sqrt(after.mean() / before.mean()))


def _robust_squares(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The outliers of both are left out, because they would hide the difference."""
    sizes, smaller = (outlier_size(first), outlier_size(second)), np.minimum(abs(first), abs(second))
    kept = (abs(first) < 2 * sizes[0]) | (abs(second) < 2 * sizes[1])
    # A poor model has no outliers of its own. They show where the two miss by about the same.
    kept &= smaller < np.maximum(2 * min(sizes), abs(first - second))
    before, after = (
        np.minimum(abs(residual[kept]), 2 * max(sizes)) ** 2 + NEGLIGIBLE_ERROR**2
        for residual in (first, second)
    )
    return before, after


def without_wild_values(u: Floats, d: Floats) -> Floats:
    """Clipped, so that a first fit is not thrown off, to well beyond the bulk of the values.

    A drive that goes far only once, as in a fade-in, takes the limits with it along a straight line.
    """
    known = np.isfinite(d)
    low, high = np.quantile(d[known], [0.03, 0.97])
    margin = max((high - low) / 2, 1.0 - (high - low) / 2)
    centred = u - u[known].mean()
    slope = centred[known] @ np.clip(d[known], low, high) / (centred[known] @ centred[known] + 1e-300)
    line = np.median(d[known]) + 1.5 * slope * centred
    return np.clip(d, np.minimum(low, line) - margin, np.maximum(high, line) + margin)


def samples_per_independent_one(residual: Floats, longest_batch: float = np.inf) -> float:
    """By batch means: 1 for white noise, and more for a model's error, which changes slowly."""
    ratio, size, variance = 1.0, 2, float(np.mean(residual**2)) + 1e-300
    while (batches := len(residual) // size) >= _MIN_BATCHES and size <= max(longest_batch, 2):
        means = residual[: batches * size].reshape(batches, size).mean(axis=1)
        ratio, size = max(ratio, size * float(np.mean(means**2)) / variance), 2 * size
    return ratio


def clipped(excerpt: Excerpt) -> Excerpt:
    """Each sensor without its wild values, by the drive that it follows most closely."""
    u, d = excerpt.u, excerpt.d.copy()
    for own in d.T:
        if (known := np.isfinite(own)).any():
            follows = (u[known] - u[known].mean(axis=0)).T @ np.sign(own[known] - np.median(own[known]))
            own[:] = without_wild_values(u[:, abs(follows).argmax()], own)
    return replace(excerpt, d=d)
