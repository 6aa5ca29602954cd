"""The curves at the sensors as unknowns."""

from functools import cache

import numpy as np

from rtident.base.block import Floats, column
from rtident.numerics.hysteresis.sensor_curves import ENDS, SensorCurves, spline_columns
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.linearised import Unknowns
from rtident.numerics.solver.priors import smooth_root

KNOTS = 14
_LENGTHS = (0.6, 0.12)  # shares of the range over which a curve's slope changes: a bow, and a kink
_PRIOR_STD = (1e-5, 1.0)


class CurveParameters:
    """The curves' coefficients themselves."""

    def __init__(self, curves: SensorCurves, motion: Floats) -> None:
        splines = [spline_columns(column(motion, mover), KNOTS, ENDS) for mover in range(motion.shape[1])]
        self.groups = [Unknowns(own @ root, _PRIOR_STD) for own in splines for root in _roots()]
        self.mean_output = motion - curves.read(motion)

    def applied(self, fit: Fit, values: list[Floats]) -> Fit:
        sensors, roots = self.mean_output.shape[1], _roots()
        parts = [own.reshape(sensors, -1) @ root.T for own, root in zip(values, roots * sensors, strict=True)]
        table = np.reshape(parts, (sensors, len(roots), sensors, KNOTS)).sum(axis=1).transpose(1, 0, 2)
        return fit.with_blocks(curves=SensorCurves.of(table))


@cache
def _roots() -> list[Floats]:
    """A curve is the running sum of a smooth slope. Its straight part is left to the gains."""
    line = np.vander(np.linspace(-1, 1, KNOTS), 2)
    bent = (np.eye(KNOTS) - line @ np.linalg.pinv(line)) @ np.tril(np.ones((KNOTS, KNOTS - 1)), -1) / KNOTS
    return [bent @ smooth_root(np.linspace(0, 1, KNOTS - 1), length) for length in _LENGTHS]
