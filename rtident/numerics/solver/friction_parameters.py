"""The numbers of a mode with friction as unknowns. Their columns come from nudged copies of its spring."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtident.base.block import Floats
from rtident.numerics.hysteresis import spring
from rtident.numerics.hysteresis.spring import Slip, Springs
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.linearised import Rows, Unknowns
from rtident.numerics.solver.samples import Samples

_NUDGE = 1e-6
_STEP_STD = (1e3, 1e3)
_LEAST_STIFFNESS, _MOST_STIFFNESS, _LEAST_DAMPING, _LEAST_LIMIT = 1e-3, 300.0, 1e-4, 1e-4
_MOST_DAMPING, _MOST_RATE = 20.0, 1e4
_MOST_HARDENING, _LEAST_LOSS = 4.0, 0.1
_ANGLE_PER_SUBSTEP, _STUCK_ANGLE_PER_SUBSTEP, _FEWEST_SUBSTEPS = 0.15, 0.4, 3


class FrictionParameters:
    """`spring` has the steps of the numbers at the places `free` of the spring's parameters."""

    def __init__(self, samples: Samples, fit: Fit) -> None:
        self._friction = friction = fit.friction
        self._numbers = friction.slip.parameters()
        self.free = _free_places(self._numbers)
        nudges = np.eye(len(self._numbers))[:, self.free]
        loads = [np.zeros((len(excerpt.u), len(self.free))) for excerpt in samples.each]
        self.spring = Unknowns(load_slopes(samples, fit, loads, nudges), _STEP_STD, self._limited)

        motions = replace(friction, sensor_gains=np.eye(3), offsets=np.zeros(3))
        inputs = samples.operator_outputs(fit)
        columns = _delayed_rows(samples, fit, [motions.run(v, motions.state_at_rest(v[0])) for v in inputs])
        self._sensor_gains = Unknowns(columns, _STEP_STD, np.copy)
        # The spring's own numbers stand for the gain of the drive that loads it most.
        self._drives = [
            drive for drive in samples.moving_drives if drive != abs(friction.drive_gains).argmax()
        ]
        self._drive_gains = Unknowns(
            load_slopes(samples, fit, [v[:, self._drives] for v in inputs]), _STEP_STD, np.copy
        )
        self.groups, self.mean_output = [self.spring, self._sensor_gains, self._drive_gains], np.zeros(1)

    def gain_at_rest(self, drive: int, sensor: int) -> Rows:
        """It is about the drive's gain times the sensor's, over the stiffness."""
        friction = self._friction
        stiffness, on_sensors = (
            friction.without_sliders().slip.stiffness,
            np.zeros(friction.sensor_gains.T.shape),
        )
        on_sensors[sensor, 0] = friction.drive_gains[drive]
        on_drives = np.equal(self._drives, drive) * friction.sensor_gains[0, sensor]
        return {self._sensor_gains: on_sensors.ravel() / stiffness, self._drive_gains: on_drives / stiffness}

    def applied(self, fit: Fit, values: list[Floats]) -> Fit:
        friction, numbers = self._friction, self._numbers.copy()
        numbers[self.free] += values[0]
        drive_gains = friction.drive_gains.copy()
        drive_gains[self._drives] += values[2]
        sensor_gains = friction.sensor_gains + values[1].reshape(-1, 3).T
        moved = replace(friction, slip=slip_of(numbers), drive_gains=drive_gains, sensor_gains=sensor_gains)
        return fit.with_blocks(friction=moved)

    def _limited(self, step: Floats) -> Floats:
        """Keep the spring stable, and its sliders from giving out energy."""
        own = self._numbers.copy()
        own[self.free] += step
        most = min(_MOST_STIFFNESS, 0.9 * (self._friction.slip.substeps / own[spring.ANGLE]) ** 2)
        own[spring.STIFFNESS] = np.clip(own[spring.STIFFNESS], _LEAST_STIFFNESS, most)
        own[spring.DAMPING] = np.clip(own[spring.DAMPING], _LEAST_DAMPING, _MOST_DAMPING)
        own[spring.HOLD] = np.clip(own[spring.HOLD], 0, 1)
        # A slider's shape acts far from linearly, so one step may only change it so much.
        sliders, before = _sliders(own), _sliders(self._numbers)
        rates = abs(before[:, 1:3]).mean(axis=1, keepdims=True) / 2 + 1 / own[spring.REACH]
        sliders[:, 1:3] = np.clip(sliders[:, 1:3], before[:, 1:3] - rates, before[:, 1:3] + rates)
        sliders[:, 3] = np.clip(sliders[:, 3], before[:, 3] / 1.5, before[:, 3] * 1.5)
        sliders[:] = np.clip(sliders, [0, -_MOST_RATE, -_MOST_RATE, _LEAST_LIMIT], [most, *3 * [_MOST_RATE]])
        sliders[:, 1] = np.maximum(sliders[:, 1], -_MOST_HARDENING / sliders[:, 3])
        # With no loss at all, a slider would never forget how it started.
        sliders[:, 2] = np.maximum(sliders[:, 2], _LEAST_LOSS * abs(sliders[:, 1]) - sliders[:, 1])
        return (own - self._numbers)[self.free]


def slip_of(numbers: Floats) -> Slip:
    """Return the spring with these parameters, and with enough substeps for them."""
    stuck = numbers[spring.STIFFNESS] + _sliders(numbers)[:, 0].sum()
    needed = numbers[spring.ANGLE] * max(1 / _ANGLE_PER_SUBSTEP, math.sqrt(stuck) / _STUCK_ANGLE_PER_SUBSTEP)
    return Slip.from_parameters(numbers, min(max(math.ceil(needed), _FEWEST_SUBSTEPS), spring.MAX_SUBSTEPS))


def load_slopes(samples: Samples, fit: Fit, loads: list[Floats], nudges: Floats | None = None) -> Floats:
    """Return how the output changes with each column of `loads`, which add to the spring's own load.

    Each may come with a column of `nudges` to its parameters. The result is (rows, sensors, columns).
    """
    friction = fit.friction
    count, slopes = loads[0].shape[1], []
    slip = friction.slip
    if nudges is None:  # idle sliders then only cost time
        slip = slip.model_copy(update={"sliders": [slider for slider in slip.sliders if slider.stiffness]})
    numbers = np.tile(slip.parameters()[:, None], 1 + count)
    numbers[:, 1:] += 0 if nudges is None else _NUDGE * nudges
    for inputs, changes, at in zip(samples.operator_outputs(fit), loads, samples.rows_at, strict=True):
        load, outputs = np.repeat((inputs @ friction.drive_gains)[:, None], 1 + count, axis=1), []
        load[:, 1:] += _NUDGE * changes
        for gains in friction.sensor_gains.T:
            numbers[spring.GAINS : spring.SLIDERS] = gains[:, None]
            output = Springs(numbers, friction.slip.substeps, load[0]).run(load)
            outputs.append(output[np.maximum(at - fit.chain.modes.delay_samples, 0)])
        table = np.stack(outputs, axis=1)
        slopes.append((table[..., 1:] - table[..., :1]) / _NUDGE)
    return np.concatenate(slopes)


def _delayed_rows(samples: Samples, fit: Fit, signals: list[Floats]) -> Floats:
    pairs = zip(signals, samples.rows_at, strict=True)
    return np.concatenate([signal[np.maximum(at - fit.chain.modes.delay_samples, 0)] for signal, at in pairs])


def _sliders(numbers: NDArray[Any]) -> NDArray[Any]:
    """Return a view with a row of stiffness, loading, unloading and limit for each."""
    return numbers[spring.SLIDERS :].reshape(-1, 4)


def _free_places(numbers: Floats) -> NDArray[np.intp]:
    """A straight spring stays one, and so does a Maxwell-slip element. An idle slider has no shape yet."""
    free = np.zeros(len(numbers), np.bool_)
    free[[spring.DAMPING, spring.STIFFNESS, spring.HOLD]] = True
    free[[spring.SQUARE, spring.CUBE]] = numbers[[spring.SQUARE, spring.CUBE]].any()
    for own, slider in zip(_sliders(free), _sliders(numbers), strict=True):
        own[:] = True, *2 * [slider[0] and slider[1:3].any()], slider[0]
    return np.flatnonzero(free)
