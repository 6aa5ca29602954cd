"""The choice of whether the sensors have curves."""

import numpy as np

from rtident.numerics.hysteresis.sensor_curves import SensorCurves
from rtident.numerics.refine.search import Search
from rtident.numerics.solver.curve_parameters import KNOTS
from rtident.numerics.solver.fit import Fit


def with_sensor_curves(search: Search, present: Fit) -> Fit:
    if search.is_at_noise(present):
        return present
    sensors = len(present.chain.offsets)
    straight = Fit(present.finished_chain(), present.bases, present.drifts).with_blocks(
        curves=SensorCurves.of(np.zeros((sensors, sensors, KNOTS)))
    )
    return search.tried("curves at the sensors", present, straight)
