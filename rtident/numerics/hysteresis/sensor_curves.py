"""The curves at the sensors: each reads its own motion, and a spline of every sensor's motion beside it.

That is a sensor's bow, the run-out between axes, and any calibration against a reference instrument.
"""

from typing import Self

import numpy as np
from pydantic import model_validator

from rtident.base.block import Floats
from rtident.base.settings import Section
from rtident.numerics.hysteresis.surface import curve_at, spline_shares
from rtident.numerics.jit import inlined, kernel

ENDS = np.array([-1.1, 1.1])  # of the normalised motion; beyond them each curve goes on straight
NO_CURVES = np.empty((0, 0, 3))
UNDO_STEPS, LEAST_SLOPE = 12, 0.2
_MIN_KNOTS, _MAX_KNOTS = 3, 200
_NUDGE = 1e-6


class SensorCurves(Section):
    """curves: normalised coefficients, by the sensor that reads and then by the one that moves."""

    curves: tuple[tuple[tuple[float, ...], ...], ...]

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        lengths = {len(curve) for row in self.curves for curve in row}
        is_square = {len(row) for row in self.curves} == {len(self.curves)}
        if not (is_square and len(lengths) == 1 and _MIN_KNOTS <= min(lengths) <= _MAX_KNOTS):
            raise ValueError(
                f"needs a curve for each pair of sensors, of one length from {_MIN_KNOTS} to {_MAX_KNOTS}"
            )
        return self

    @classmethod
    def of(cls, table: Floats) -> Self:
        return cls(curves=table.tolist())

    @property
    def table(self) -> Floats:
        return np.array(self.curves)

    def read(self, motion: Floats) -> Floats:
        """Turn (samples, sensors) into what the sensors read."""
        return _read(np.ascontiguousarray(motion), self.table, ENDS)

    def slopes(self, motion: Floats) -> Floats:
        """Return how each reading changes with each motion: (samples, readings, motions)."""
        nudged = [self.read(motion + nudge) for nudge in _NUDGE * np.eye(motion.shape[1])]
        return (np.stack(nudged, axis=-1) - self.read(motion)[..., None]) / _NUDGE

    def mean_slopes(self) -> Floats:
        return self.slopes(np.linspace(-1, 1, 101)[:, None] * np.ones(len(self.curves))).mean(axis=0)

    def undo(self, readings: Floats) -> Floats:
        """Return the motion that gives these readings, by Newton steps on each sensor's own curve."""
        motion = readings.copy()
        for _ in range(UNDO_STEPS):
            own_slopes = self.slopes(motion).diagonal(axis1=1, axis2=2)
            motion += (readings - self.read(motion)) / np.maximum(own_slopes, LEAST_SLOPE)
        return motion


@kernel
def spline_columns(motion: Floats, knots: int, ends: Floats) -> Floats:
    """Return what each coefficient of a curve is multiplied by, for each value."""
    out = np.zeros((len(motion), knots))
    for i in range(len(motion)):
        first, left, middle, right = spline_shares(motion[i], ends, knots)
        out[i, first], out[i, first + 1], out[i, first + 2] = left, middle, right
    return out


@inlined
def read_sample(motion: Floats, table: Floats, ends: Floats, out: Floats) -> None:
    for sensor in range(len(table)):
        out[sensor] = motion[sensor]
        for mover in range(len(table)):
            out[sensor] += curve_at(motion[mover], table[sensor], mover, ends)


@kernel
def _read(motion: Floats, table: Floats, ends: Floats) -> Floats:
    out = np.empty(motion.shape)
    for i in range(len(motion)):
        read_sample(motion[i], table, ends, out[i])
    return out
