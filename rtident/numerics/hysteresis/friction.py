"""The block of a mode with friction, beside the linear modes. `spring.py` has its equation of motion."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rtident.base.block import Floats, Spectra
from rtident.numerics.hysteresis import spring
from rtident.numerics.hysteresis.spring import Slip, Springs


@dataclass(frozen=True, eq=False)
class FrictionMode:
    """It replaces one of the branches, which stays as its linear equivalent at the learnt amplitude."""

    branch: int
    slip: Slip  # its own `gains` do not count
    drive_gains: Floats  # the spring's input is the sum of the operators' outputs times these
    sensor_gains: Floats  # (3, sensors): on its position, and on the first and second derivative of that
    offsets: Floats  # one for each sensor

    def state_at_rest(self, inputs: Floats) -> Springs:
        """Return the spring once for each sensor, from rest at these outputs of the operators."""
        parameters = np.tile(self.slip.parameters()[:, None], len(self.offsets))
        parameters[spring.GAINS : spring.SLIDERS] = self.sensor_gains
        return Springs(parameters, self.slip.substeps, np.full(len(self.offsets), inputs @ self.drive_gains))

    def run(self, inputs: Floats, state: Springs) -> Floats:
        load = np.repeat((inputs @ self.drive_gains)[:, None], len(self.offsets), axis=1)
        return self.offsets + state.run(load)

    def position_alone(self) -> Self:
        """Return it with the spring's input as its one input, and its position as its one output."""
        return replace(self, drive_gains=np.ones(1), sensor_gains=np.eye(3, 1), offsets=np.zeros(1))

    def with_load_times(self, factor: float) -> Self:
        """Return the spring that gives the same output for a load this many times as large."""
        numbers = self.slip.parameters()
        numbers[spring.CENTRE] *= factor
        numbers[[spring.SQUARE, spring.CUBE, spring.REACH]] *= 1 / factor, 1 / factor**2, abs(factor)
        numbers[spring.SLIDERS :].reshape(-1, 4)[:, 1:] *= 1 / abs(factor), 1 / abs(factor), abs(factor)
        return replace(
            self, slip=Slip.from_parameters(numbers, self.slip.substeps),
            drive_gains=factor * self.drive_gains, sensor_gains=self.sensor_gains / factor,
        )  # fmt: skip

    def without_sliders(self) -> Self:
        """Return the nearest linear spring. A slider adds half its stiffness, or less if it mostly slides."""
        slip, stiffness = self.slip, self.slip.stiffness
        for slider in slip.sliders:
            largest_stretch = slider.limit / max(1, slider.loading * slider.limit)
            stiffness += slider.stiffness * min(0.5, 4 * largest_stretch / slip.reach)
        linear = {"stiffness": stiffness, "square": 0.0, "cube": 0.0, "sliders": ()}
        return replace(self, slip=slip.model_copy(update=linear))

    def motion_responses(self, cycles: Floats) -> Spectra:
        """Return what each sensor gain is multiplied by, for the linear spring as its steps compute it."""
        slip = self.without_sliders().slip
        substeps, turn = slip.substeps, -2j * np.pi * cycles[:, None]
        loads = np.exp(turn * np.arange(spring.INPUT_POINTS)) @ slip.load_shares().T
        load = (loads * np.exp(turn * (np.arange(substeps) / substeps - 1))).mean(axis=1, keepdims=True)
        before, angle = np.exp(turn / substeps), 2 * np.pi * slip.cycles_per_sample / substeps
        inertia = (1 / before - 2 + before) / angle**2
        drag = slip.damping_ratio * (1 / before - before) / angle
        return load / (inertia + drag + slip.stiffness) * (substeps * (1 - before)) ** np.arange(3)

    def response(self, cycles: Floats) -> Spectra:
        """Return the linear spring's response at these cycles per sample: (frequencies, sensors, drives)."""
        return (self.motion_responses(cycles) @ self.sensor_gains)[:, :, None] * self.drive_gains
