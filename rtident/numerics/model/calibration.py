"""A calibration against a reference instrument, as a change to a sensor's curve."""

import numpy as np

from rtident.base.block import Floats
from rtident.base.errors import InputError
from rtident.numerics.hysteresis.sensor_curves import ENDS, SensorCurves, spline_columns

_KNOTS, _POINTS = 66, 1000
_SLOPES = (0.5, 2.0)  # of a calibration; beyond them the two columns are not in one unit


def calibrated_curves(
    curves: SensorCurves | None, sensors: int, sensor: int, readings: Floats, references: Floats
) -> SensorCurves:
    """Return the curves with which one sensor gives the reference's position. All is normalised."""
    if len(readings) != len(references) or not np.isfinite([*readings, *references]).all():
        raise InputError("a calibration needs a finite reference position for each reading")
    levels, places = np.unique(readings, return_inverse=True)
    if len(levels) < 2:
        raise InputError("a calibration needs at least two different readings")
    corrections = np.bincount(places, references - readings) / np.bincount(places)
    slope = 1 + np.polyfit(levels, corrections, 1)[0]
    if not _SLOPES[0] < slope < _SLOPES[1]:
        raise InputError(
            f"the reference moves {slope:.3g} times as far as the reading. Give both in the model's unit"
        )
    motion = np.linspace(float(ENDS[0]), float(ENDS[1]), _POINTS)
    old = curves.table if curves else np.zeros((sensors, sensors, _KNOTS))
    values = old @ spline_columns(motion, old.shape[-1], ENDS).T
    reading = motion + values[sensor, sensor]
    # Beyond the table only its mean slope goes on.
    correction = np.interp(reading, levels, corrections - (slope - 1) * levels) + (slope - 1) * reading
    values[sensor] *= slope
    values[sensor, sensor] = reading + correction - motion
    return SensorCurves.of(values @ np.linalg.pinv(spline_columns(motion, _KNOTS, ENDS)).T)
