"""The linear filter that a model has to beat."""

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.scaling import robust_range

# Every lag up to 15, and fewer and fewer up to 512, so that it covers a delay at any rate.
_LAGS = np.unique(np.concatenate([np.arange(16), np.rint(np.geomspace(16, 512, 16))])).astype(np.intp)
_MAX_ROWS = 50_000


def linear_prediction(drive: Floats, measured: Floats, learn_samples: int) -> Floats:
    """Fit an FIR filter and an offset by least squares on the first samples, and predict the rest."""
    known = np.flatnonzero(np.isfinite(drive))
    drive = np.interp(np.arange(len(drive)), known, drive[known])
    drive = (drive - drive.mean()) / (drive.std() or 1)
    lags = _LAGS[: np.searchsorted(_LAGS, max(learn_samples // 200, 16), "right")]
    line = np.concatenate([np.full(lags[-1], drive[0]), drive])
    low, high = robust_range(measured[:learn_samples]) or (0, 0)
    rows = np.flatnonzero(np.isfinite(measured[:learn_samples]))
    rows = np.random.default_rng(0).permutation(rows[len(rows) // 20 :])[:_MAX_ROWS]  # without the start
    columns = np.column_stack([np.ones(len(rows)), line[rows[:, None] + lags[-1] - lags]])
    # A slight ridge, or a few tones would leave huge weights that fail on any other.
    gram = columns.T @ columns + 1e-4 * max(len(rows), 1) * np.diag([1e-6] + [1] * len(lags))
    offset, *weights = np.linalg.solve(gram, columns.T @ np.clip(measured[rows], low, high))
    prediction = np.full(len(drive) - learn_samples, offset)
    for lag, weight in zip(lags, weights, strict=True):
        prediction += weight * line[learn_samples + lags[-1] - lag : len(line) - lag]
    return prediction
