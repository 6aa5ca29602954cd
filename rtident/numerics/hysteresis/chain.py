"""A hysteresis model of any number of axes, as it runs.

    each drive -> its operators -> delay -> modes, one of which may have friction -> curves -> each sensor

Prediction, stepping, the inverse, the linear form and the exported C all start from here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rtident.base.block import Floats, Spectra, column
from rtident.numerics import state_space
from rtident.numerics.axes import AnyScaling, Axes
from rtident.numerics.hysteresis.friction import FrictionMode
from rtident.numerics.hysteresis.modes import Modes, ModesState
from rtident.numerics.hysteresis.operators import Operators
from rtident.numerics.hysteresis.sensor_curves import SensorCurves
from rtident.numerics.hysteresis.spring import Springs
from rtident.numerics.signals import Units


@dataclass(frozen=True, eq=False)
class ChainState:
    """All that a chain remembers. Running changes its arrays in place."""

    operators: list[Floats]
    modes: ModesState
    friction: Springs | None


@dataclass(frozen=True, eq=False)
class Chain:
    """Its signals are normalised, and have the shape (samples, channels) also for one channel."""

    operators: Sequence[Operators]  # one for each drive
    modes: Modes
    friction: FrictionMode | None
    scaling: AnyScaling
    units: Units
    axes: Axes | None
    curves: SensorCurves | None = None

    @property
    def rate_hz(self) -> float:
        return self.modes.rate_hz

    @property
    def tap_rate_hz(self) -> float:
        """The lowest rate that it has had. It knows nothing above half of that."""
        return self.operators[0].tap_rate_hz

    @property
    def paired_drives(self) -> tuple[int, ...]:
        """For each sensor, the place of the drive that is meant to move it."""
        return self.axes.paired_drives if self.axes else (0,)

    @property
    def pairing(self) -> Floats:
        """1 for each paired path and else 0, as (drives, 1, sensors) like the gains of a branch."""
        return np.eye(len(self.operators))[list(self.paired_drives)].T[:, None]

    @cached_property
    def frictionless_modes(self) -> Modes:
        """The modes without the one that has friction."""
        if not self.friction:
            return self.modes
        gains = self.modes.gains.copy()
        gains[:, self.friction.branch] = 0
        return replace(self.modes, gains=gains)

    @property
    def is_linear_in_weights(self) -> bool:
        return not (self.friction or self.curves)

    @property
    def offsets(self) -> Floats:
        return self.modes.offsets + (self.friction.offsets if self.friction else 0)

    def lead_sensor(self, drive: int) -> int:
        """Return the sensor that a drive moves most at rest."""
        return int(abs(self.modes.gains_at_rest[drive]).argmax())

    def with_operators(self, drive: int, block: Operators) -> Self:
        return replace(self, operators=[*self.operators[:drive], block, *self.operators[drive + 1 :]])

    def with_unit_gains(self) -> Self:
        """Return the same chain, scaled so that each drive's gain at rest to its lead sensor is 1."""
        leads = [row[self.lead_sensor(drive)] or 1.0 for drive, row in enumerate(self.modes.gains_at_rest)]
        modes = replace(self.modes, gains=self.modes.gains / np.reshape(leads, (-1, 1, 1)))
        friction = self.friction and replace(self.friction, drive_gains=self.friction.drive_gains / leads)
        operators = [block.times(float(gain)) for block, gain in zip(self.operators, leads, strict=True)]
        return replace(self, operators=operators, modes=modes, friction=friction)

    def as_signal(self, columns: Floats) -> Floats:
        """Return them as a caller has them: with one axis, of the shape (samples,)."""
        return columns if self.axes else columns[:, 0]

    def state_at_rest(self, first_u: Floats, operator_states: Sequence[Floats] = ()) -> ChainState:
        """With `operator_states` the operators go on from those, and only the dynamics are at rest."""
        pairs = list(zip(self.operators, first_u.tolist(), strict=True))
        states = [state.copy() for state in operator_states] or [block.state_at_rest(u) for block, u in pairs]
        outputs = np.array(
            [block.next_output(u, state) for (block, u), state in zip(pairs, states, strict=True)]
        )
        return self.dynamics_at_rest(outputs, states)

    def dynamics_at_rest(self, inputs: Floats, operator_states: Sequence[Floats] = ()) -> ChainState:
        friction = self.friction.state_at_rest(inputs) if self.friction else None
        return ChainState(list(operator_states), self.modes.state_at_rest(inputs), friction)

    def run(self, u: Floats, state: ChainState) -> Floats:
        """Return the displacements, and move the state on. Every u must be finite."""
        blocks = enumerate(zip(self.operators, state.operators, strict=True))
        outputs = [block.run(column(u, drive), own_state) for drive, (block, own_state) in blocks]
        return self.run_dynamics(u, np.column_stack(outputs), state)

    def run_dynamics(self, u: Floats, inputs: Floats, state: ChainState) -> Floats:
        """Like `run`, from the operators' outputs on."""
        out, delayed = self.frictionless_modes.run(u, inputs, state.modes)
        if self.friction and state.friction:
            out += self.friction.run(delayed, state.friction)
        return self.curves.read(out) if self.curves else out

    def dynamic_response(self, frequency_hz: Floats, level: float = 0) -> Spectra:
        """Return that from the operators' outputs on, without the delay: (frequencies, sensors, drives)."""
        response = self.frictionless_modes.response(frequency_hz, level)
        return response + self.friction.response(frequency_hz / self.rate_hz) if self.friction else response

    def linear_form(self) -> state_space.System:
        operators = state_space.side_by_side([block.linear_form() for block in self.operators])
        sensors = [state_space.gain(self.curves.mean_slopes())] if self.curves else []
        return state_space.in_series(operators, self.modes.linear_form(), *sensors)
