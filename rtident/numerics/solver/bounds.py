"""Bounds on loops that were not measured. Without them, large weights that cancel would run wild there."""

from functools import cache

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.operators import Operators
from rtident.numerics.hysteresis.start import Start
from rtident.numerics.solver.kernels import basis_chunks
from rtident.numerics.solver.linearised import Bounds

_PROBE_TURNS, _PROBES_PER_STROKE, _PROBE_LEVELS = 16, 12, 16
_BEYOND, _STEEPEST = 0.1, 3  # a share of the range, and times the mean slope there
_LOOP_DEVIATIONS = 1.5  # of the measured loops about their middle
_PLAIN_ERRORS = 6


def probe_basis(block: Operators, start: Start, span: Floats, knots: int, ends: Floats) -> Floats:
    """Return the basis on made-up slow loops over this `span` of the normalised drive."""
    rows = np.concatenate(
        [
            chunk.copy()
            for u in span[0] + np.ptp(span) * _probe_drives()
            for _, chunk in basis_chunks(u, start.state(u[0], block.scaling), block.arrays[0], knots, ends)
        ]
    )
    rows[:, terms.LOG_CREEP : terms.COUNT] = 0
    return rows


def loop_bounds(u: Floats, d: Floats, probe_u: Floats) -> Bounds:
    """Other loops lie about as near the middle of the measured ones as those do."""
    low, high = u.min(), u.max() + 1e-9
    levels = np.linspace(low, high, _PROBE_LEVELS)
    nearness = np.exp(-(((u - levels[:, None]) * _PROBE_LEVELS / (high - low)) ** 2)) + 1e-9
    nearness /= nearness.sum(axis=1, keepdims=True)
    centres = nearness @ d
    # Where the loop is closed, its inner ones need not be. So the mean width counts too.
    variances = nearness @ (d - np.interp(u, levels, centres)) ** 2
    reach = np.interp(probe_u, levels, _LOOP_DEVIATIONS * np.sqrt(variances + variances.mean() + 1e-4))
    reach += abs(probe_u - np.clip(probe_u, low, high)) * _STEEPEST * np.ptp(centres) / (high - low)
    return Bounds(np.interp(probe_u, levels, centres), reach)


def near_plain_model(bounds: Bounds, plain: Floats, rms_error: float) -> Bounds:
    """A surface corrects the model without one nowhere by much more than that model's error."""
    reach = _PLAIN_ERRORS * rms_error
    return Bounds(plain, np.full(len(plain), reach)) if reach < bounds.reach.mean() else bounds


@cache
def _probe_drives() -> Floats:
    """As shares of the range: from rest at each end and in the middle, at random, then beyond the ends."""
    rng, steps = np.random.default_rng(0), np.arange(_PROBE_TURNS * _PROBES_PER_STROKE) / _PROBES_PER_STROKE
    turns = rng.random((3, _PROBE_TURNS + 1))
    turns[:, :2] = np.array([[0, 1], [1, 0], [0.5, 0]])
    turns[:, -4:] = -_BEYOND, 1 + _BEYOND, -_BEYOND, 0.5
    return np.array([np.interp(steps, range(_PROBE_TURNS + 1), row) for row in turns])
