"""The Preisach surface: a free curve on the drive, and on each pair of play operators.

With enough curves this is any Preisach model, so it covers the saturating and butterfly loops that the
polynomial terms cannot. Each curve is a quadratic B-spline on evenly spaced knots.
"""

from typing import Self

import numpy as np
from pydantic import model_validator

from rtident.base.block import Floats
from rtident.base.settings import Ends, Section
from rtident.numerics.hysteresis.terms import THRESHOLDS
from rtident.numerics.jit import inlined
from rtident.numerics.scaling import Scaling

PLAYS_PER_CURVE = 2
CURVES = 1 + len(THRESHOLDS) // PLAYS_PER_CURVE
_MIN_KNOTS, _MAX_KNOTS = 3, 200


class Surface(Section):
    """The splines' coefficients, in the normalised measured unit. The first curve is on the drive itself."""

    drive_range: Ends  # that the knots span; beyond it each curve goes on straight
    curves: tuple[tuple[float, ...], ...]

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        lengths = {len(curve) for curve in self.curves}
        if len(self.curves) != CURVES or len(lengths) > 1 or not _MIN_KNOTS <= min(lengths) <= _MAX_KNOTS:
            raise ValueError(f"needs {CURVES} curves of one length, from {_MIN_KNOTS} to {_MAX_KNOTS}")
        return self


def as_arrays(surface: Surface | None, scaling: Scaling) -> tuple[Floats, Floats]:
    """The curves and the normalised ends of their range, for the kernels. No surface has no curves."""
    if surface is None:
        return np.empty((0, _MIN_KNOTS)), np.array([-0.5, 0.5])
    return np.array(surface.curves), scaling.normalise_drive(np.array(surface.drive_range))


@inlined
def spline_shares(x: float, ends: Floats, knots: int) -> tuple[int, float, float, float]:
    """The first of the three coefficients that count at x, and the share of each."""
    place = (x - ends[0]) * ((knots - 2) / (ends[1] - ends[0]))
    first = int(min(max(place, 0.0), knots - 3))
    within = min(max(place - first, 0.0), 1.0)
    beyond = place - first - within
    left = (1 - within) * (0.5 * (1 - within) - beyond)
    right = within * (0.5 * within + beyond)
    return first, left, 1 - left - right, right


@inlined
def curve_at(x: float, curves: Floats, curve: int, ends: Floats) -> float:
    first, left, middle, right = spline_shares(x, ends, curves.shape[1])
    return left * curves[curve, first] + middle * curves[curve, first + 1] + right * curves[curve, first + 2]


@inlined
def height(u: float, plays: Floats, curves: Floats, ends: Floats) -> float:
    """What the surface adds to the operators' output."""
    if not len(curves):
        return 0.0
    total = 0.0
    for i in range(len(THRESHOLDS)):
        total += curve_at(plays[i], curves, 1 + i // PLAYS_PER_CURVE, ends)
    return curve_at(u, curves, 0, ends) + total / PLAYS_PER_CURVE
