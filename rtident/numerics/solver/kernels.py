"""The loops over samples that a solve spends its time in: the basis, and its way through the modes."""

import math
from collections.abc import Iterator

import numpy as np

from rtident.base.block import Flags, Floats
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.modes import level_of
from rtident.numerics.hysteresis.surface import CURVES, PLAYS_PER_CURVE, spline_shares
from rtident.numerics.jit import inlined, kernel
from rtident.numerics.record import Indices

_CHUNK_VALUES = 1 << 16  # so that a chunk stays in the processor's cache
_NO_CREEP = np.empty(0)


def basis_chunks(
    u: Floats, state: Floats, alphas: Floats, knots: int = 0, ends: Floats | None = None,
    wanted: Flags | None = None, creep: Floats = _NO_CREEP,
) -> Iterator[tuple[int, Floats]]:  # fmt: skip
    """Yield the first sample and the rows of each chunk: the terms, and then the surface's splines.

    The splines are filled in only for the `wanted` samples. Each chunk overwrites the one before.
    With the weights of a `creep`, each column of the hysteresis has gone through that.
    """
    width, wanted = terms.COUNT + CURVES * knots, np.ones(len(u), np.bool_) if wanted is None else wanted
    chunk = np.zeros((max(min(_CHUNK_VALUES // width, len(u)), 1), width))
    behind = np.full((1 + len(creep), width), np.nan)
    for first in range(0, len(u), len(chunk)):
        span = slice(first, first + len(chunk))
        _expand(
            u[span], state, alphas, np.zeros(2) if ends is None else ends, wanted[span], creep, behind, chunk
        )
        yield first, chunk[: len(u) - first]


@inlined
def _add_spline(x: float, size: float, ends: Floats, row: Floats, start: int, knots: int) -> None:
    first, left, middle, right = spline_shares(x, ends, knots)
    row[start + first] += size * left
    row[start + first + 1] += size * middle
    row[start + first + 2] += size * right


@kernel
def _expand(
    u: Floats,
    state: Floats,
    alphas: Floats,
    ends: Floats,
    wanted: Flags,
    creep: Floats,
    behind: Floats,
    rows: Floats,
) -> None:
    knots = (rows.shape[1] - terms.COUNT) // CURVES
    for i in range(len(u)):
        row = rows[i]
        terms.step(u[i], state, alphas, row)
        if knots > 0 and wanted[i]:
            for j in range(terms.COUNT, len(row)):
                row[j] = 0.0
            _add_spline(u[i], 1.0, ends, row, terms.COUNT, knots)
            for play in range(PLAYS_PER_CURVE * (CURVES - 1)):
                start = terms.COUNT + (1 + play // PLAYS_PER_CURVE) * knots
                _add_spline(state[play], 1 / PLAYS_PER_CURVE, ends, row, start, knots)
        if len(creep):
            _add_creep(row, state, alphas, creep, behind)


@inlined
def _add_creep(row: Floats, state: Floats, alphas: Floats, weights: Floats, behind: Floats) -> None:
    """`creep.step_creep` on each column. `behind` has a row for each lag, and last the row before."""
    last, u = behind[-1], row[terms.LINEAR]
    if math.isnan(last[0]):
        for j in range(len(row)):
            last[j] = row[j]
            for k in range(terms.CREEP_COUNT):
                behind[k, j] = 0.0
    _lag_columns(row[terms.SQUARE : terms.LOG_CREEP], alphas, weights, behind, terms.SQUARE)
    _lag_columns(row[terms.COUNT :], alphas, weights, behind, terms.COUNT)
    for k in range(terms.CREEP_COUNT):
        row[terms.LINEAR] += weights[k] * (state[terms.DRIVE_CREEP + k] - u)


@inlined
def _lag_columns(values: Floats, alphas: Floats, weights: Floats, behind: Floats, first: int) -> None:
    moves = behind[-1, first:]
    for j in range(len(values)):
        moves[j] = values[j] - moves[j]
    for k in range(terms.CREEP_COUNT):
        lags, kept = behind[k, first:], 1 - alphas[terms.CREEP_ROW, k]
        for j in range(len(values)):
            lags[j] = kept * (lags[j] - moves[j]) + 1e-100
    for j in range(len(values)):
        moves[j] = values[j]
    for k in range(terms.CREEP_COUNT):
        lags, weight = behind[k, first:], weights[k]
        for j in range(len(values)):
            values[j] += weight * lags[j]


@kernel
def filter_columns(
    chunk: Floats, wanted: Flags, amplitudes: Floats, feedback: Floats, gains: Floats, state: Floats,
    at: Indices, out: Floats,
) -> None:  # fmt: skip
    """Pass each column through all branches, and add each sensor's share to `out` at the rising rows `at`.

    `feedback` is (levels, branches, 2), `gains` (levels, branches, 2, sensors), `state` (2, branches,
    columns) with the last outputs first, and `out` (rows, sensors, columns).
    """
    levels, branches, _, sensors = gains.shape
    newest, taken, width = 0, 0, chunk.shape[1]
    for i in range(len(chunk)):
        if not wanted[i]:
            continue
        low, large = level_of(amplitudes[i], levels)
        high, small, newest = min(low + 1, levels - 1), 1 - large, 1 - newest
        for k in range(branches):
            a1 = small * feedback[low, k, 0] + large * feedback[high, k, 0]
            a2 = small * feedback[low, k, 1] + large * feedback[high, k, 1]
            _advance(chunk[i], a1, a2, state[1 - newest, k], state[newest, k])
        while taken < len(at) and at[taken] == i:
            for k in range(branches):
                for sensor in range(sensors):
                    gain = small * gains[low, k, 0, sensor] + large * gains[high, k, 0, sensor]
                    step = small * gains[low, k, 1, sensor] + large * gains[high, k, 1, sensor]
                    _add(gain + step, state[newest, k], -step, state[1 - newest, k], out[taken, sensor])
            taken += 1
    for k in range(branches * newest):
        for j in range(width):
            state[0, k, j], state[1, k, j] = state[1, k, j], state[0, k, j]


@inlined
def _advance(inputs: Floats, a1: float, a2: float, last: Floats, oldest: Floats) -> None:
    """The next outputs take the place of the oldest."""
    for j in range(len(inputs)):  # the tiny offset keeps slow subnormal numbers away
        oldest[j] = (1 - a1 - a2) * inputs[j] + a1 * last[j] + a2 * oldest[j] + 1e-100


@inlined
def _add(first_factor: float, first: Floats, second_factor: float, second: Floats, out: Floats) -> None:
    for j in range(len(out)):
        out[j] += first_factor * first[j] + second_factor * second[j]
