"""One sample through the kernels of each kind of model, in physical units.

Each step has the arrays that `stepper` lists for it, in that order. The first is always `ends`, with a row
for each drive and then each sensor.
"""

import math

from rtident.base.block import Floats
from rtident.numerics.filters.step_kernel import step_filter
from rtident.numerics.hysteresis import spring
from rtident.numerics.hysteresis.modes import step_modes
from rtident.numerics.hysteresis.operators import step_operators
from rtident.numerics.hysteresis.sensor_curves import read_sample
from rtident.numerics.jit import inlined
from rtident.numerics.scalar_call import array_3d, array_5d, beyond, matrix, scalar_kernel, step_part, vector
from rtident.numerics.scaling import MAX_INPUT

LOW, HIGH, HELD = range(3)  # the columns of `ends`; a drive holds its last usable value, normalised
_MODES, _FRICTION, _CURVES, _OPERATORS, _OPERATOR_ARRAYS = 5, 12, 17, 20, 6  # where each block's arrays begin


@inlined
def _normalised(ends: Floats, drive: int, value: float) -> float:
    return float((value - ends[drive, LOW]) / (ends[drive, HIGH] - ends[drive, LOW]) - 0.5)


@inlined
def _admit(ends: Floats, drive: float) -> bool:
    u = _normalised(ends, 0, drive)
    usable = -MAX_INPUT <= u <= MAX_INPUT
    if usable:
        ends[0, HELD] = u
    return usable


@inlined
def _physical(ends: Floats, row: int, output: float) -> float:
    return float((output + 1) * ((ends[row, HIGH] - ends[row, LOW]) / 2) + ends[row, LOW])


@scalar_kernel
def filter_step(table: int, drive: float) -> float:
    ends = matrix(table, 0)
    usable = _admit(ends, drive)
    output = step_filter(beyond(table, 1), ends[0, HELD], 0.0, 0.0, 0.0, 0.0)
    return _physical(ends, 1, output) if usable else math.nan


@scalar_kernel
def chain_step(table: int, first_drive: float) -> float:
    """Fill the array of estimates from that of the drives. The first of each is also passed as a number."""
    ends, drives, estimates, signals = matrix(table, 0), vector(table, 1), vector(table, 2), matrix(table, 3)
    u, outputs, row, usable = signals[0], signals[1], vector(table, 4), True
    drives[0] = first_drive
    for drive in range(len(drives)):
        usable &= abs(_normalised(ends, drive, drives[drive])) <= MAX_INPUT
    for drive in range(len(drives)):
        if usable:
            u[drive] = _normalised(ends, drive, drives[drive])
        own = beyond(table, _OPERATORS + drive * _OPERATOR_ARRAYS)
        state, shares, weights = vector(own, 0), matrix(own, 1), vector(own, 2)
        curves, knot_ends, options = matrix(own, 3), vector(own, 4), matrix(own, 5)
        outputs[drive] = step_operators(u[drive], state, shares, weights, curves, knot_ends, options, row)
    own = beyond(table, _MODES)
    ring = matrix(own, 4)
    oldest = step_modes(
        u, outputs, vector(own, 0), array_3d(own, 1), array_5d(own, 2), vector(own, 3),
        ring, vector(own, 5), array_3d(own, 6), estimates,
    )  # fmt: skip
    _add_friction(beyond(table, _FRICTION), ring[oldest], estimates)
    _read_sensors(beyond(table, _CURVES), estimates)
    for sensor in range(len(estimates)):
        estimates[sensor] = _physical(ends, len(drives) + sensor, estimates[sensor]) if usable else math.nan
    return float(estimates[0])


@step_part
def _read_sensors(table: int, estimates: Floats) -> None:
    curves, motion = array_3d(table, 0), vector(table, 2)
    if len(curves):
        for sensor in range(len(estimates)):
            motion[sensor] = estimates[sensor]
        read_sample(motion, curves, vector(table, 1), estimates)


@step_part
def _add_friction(table: int, inputs: Floats, estimates: Floats) -> None:
    drive_gains, work = vector(table, 0), matrix(table, 4)
    if len(drive_gains):
        load = 0.0
        for drive in range(len(inputs)):
            load += drive_gains[drive] * inputs[drive]
        for sensor in range(len(estimates)):
            work[0, sensor] = load
        spring.advance(work[:1], matrix(table, 1), matrix(table, 2), matrix(table, 3), work[2:], work[1:2])
        for sensor in range(len(estimates)):
            estimates[sensor] += work[1, sensor]
