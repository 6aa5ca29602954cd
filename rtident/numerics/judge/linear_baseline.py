"""The linear models that a model has to beat. With several axes, each takes all drives to all sensors."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rtident.base.block import Floats, as_columns, column
from rtident.numerics.hysteresis.modes import MAX_MODES
from rtident.numerics.record import Indices
from rtident.numerics.regression.excerpts import Excerpt, Excerpts
from rtident.numerics.regression.modal_problem import ModalProblem
from rtident.numerics.regression.mode_search import find_modes
from rtident.numerics.regression.residuals import clipped, robust_weights

# Every lag up to 15, and fewer and fewer up to 512, so that it covers a delay at any rate.
_LAGS = np.unique(np.concatenate([np.arange(16), np.rint(np.geomspace(16, 512, 16))])).astype(np.intp)
_MAX_ROWS, _MIN_SAMPLES_FOR_MODES = 20_000, 300

LinearBaseline = Callable[[Floats], Floats]  # from a drive to its response, from rest


def linear_baselines(excerpts: Excerpts) -> list[LinearBaseline]:
    """Fit a straight line, and with a clock an FIR filter and a modal model too, in physical units."""
    scaling, stretches = excerpts.scaling, list(map(clipped, excerpts.each))
    baselines = [_fir(stretches, _LAGS[:1])]
    if excerpts.has_clock:
        longest_lag = max(max(len(excerpt.u) for excerpt in stretches) // 200, 16)
        baselines.append(_fir(stretches, _LAGS[: np.searchsorted(_LAGS, longest_lag, "right")]))
        if len((problem := ModalProblem(stretches)).usable) >= _MIN_SAMPLES_FOR_MODES:
            modes = find_modes(problem, MAX_MODES).modes(1.0)
            baselines.append(lambda u: modes.run(u, u, modes.state_at_rest(u[0]))[0])

    def physical(baseline: LinearBaseline) -> LinearBaseline:
        def predict(drive: Floats) -> Floats:
            response = baseline(as_columns(scaling.normalise_drive(drive)))
            return scaling.to_measured(column(response, 0) if drive.ndim == 1 else response)

        return predict

    return list(map(physical, baselines))


def _fir(excerpts: Sequence[Excerpt], lags: Indices) -> LinearBaseline:
    sensors = range(excerpts[0].d.shape[1])
    fits = [
        _fir_weights([replace(excerpt, d=column(excerpt.d, at)) for excerpt in excerpts], lags)
        for at in sensors
    ]
    taps, offsets = (np.stack(parts, axis=-1) for parts in zip(*fits, strict=True))

    def predict(u: Floats) -> Floats:
        line, out = np.pad(u, ((lags[-1], 0), (0, 0)), "edge"), np.tile(offsets, (len(u), 1))
        for lag, matrix in zip(lags, taps, strict=True):
            out += np.dot(line[lags[-1] - lag : len(line) - lag], matrix)
        return out

    return predict


def _fir_weights(excerpts: Sequence[Excerpt], lags: Indices) -> tuple[Floats, Floats]:
    """Fit one sensor's taps by lag and drive. Return them and the mean of the records' offsets."""
    rng, tables, records = np.random.default_rng(0), [], []
    for excerpt in excerpts:
        at = np.flatnonzero(np.isfinite(excerpt.d))
        at = rng.permutation(at[len(at) // 20 :])[: max(_MAX_ROWS // len(excerpts), 50)]  # not the start
        past = excerpt.u[np.maximum(at[:, None] - lags, 0)]
        tables.append(np.column_stack([past.reshape(len(at), past.shape[1] * past.shape[2]), excerpt.d[at]]))
        records.append(np.full(len(at), excerpt.record))
    table, record = np.concatenate(tables), np.concatenate(records)
    taps, d = table.shape[1] - 1, table[:, -1]
    if not len(d):
        return np.zeros((len(lags), taps // len(lags))), np.zeros(())
    columns = np.column_stack([table[:, :-1], record[:, None] == np.unique(record)])
    # A slight ridge, or a few tones would leave huge weights that fail on any other.
    ridge = 1e-4 * columns.var(axis=0) * (np.arange(columns.shape[1]) < taps) * (len(lags) > 1)
    row_weights = np.ones(len(d))
    for _ in range(2):
        weighted = columns.T * row_weights
        weights = np.linalg.solve(weighted @ columns + len(d) * np.diag(ridge + 1e-12), weighted @ d)
        row_weights = robust_weights(d - columns @ weights)
    return weights[:taps].reshape(len(lags), -1), weights[taps:].mean()
