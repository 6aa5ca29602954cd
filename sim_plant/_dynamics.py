"""The continuous part of the rig: amplifier, hysteresis, creep and the mechanical modes."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from sim_plant._mechanics import Floats, actuators_of, mode_shapes, step_matrix
from sim_plant._parameters import Actuator, Amplifier, Mode, Stage

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeVar

    _Function = TypeVar("_Function")

    def njit(**options: Any) -> Callable[[_Function], _Function]: ...
else:
    from numba import njit

__all__ = ["CREEP_TIMES_S", "ONE_AXIS", "Dynamics", "Floats", "njit"]

ONE_AXIS = Stage(drives=1, sensors=1)

# One equal lag per decade gives creep that is linear in log time.
CREEP_TIMES_S = np.array([0.1, 1.0, 10.0, 100.0, 1000.0])
_LEAKED = 3 + len(CREEP_TIMES_S)  # the place of that state; the loops' widening follows it
_SUBSTEP_S = 25e-6
_MAX_SUBSTEPS = 64
_SLIP_STEP_RAD = 0.25  # of a mode's phase; only a linear spring is solved exactly over any step
_MAX_SLIP_SUBSTEPS = 100_000
_CHUNK_SUBSTEPS = 1024  # whose forces stay in the cache until the modes take them
_HYSTERESIS_STEP_V = 1.0
_RELAY_WIDTHS = 60
_HALF_WIDTH_V, _SHARE_V, _CENTRE_V, _SPREAD_V, _BORDER_V, _SWITCHED_V = range(6)  # the columns of `relays`


class Dynamics:
    """Amplifier inputs in, displacements out; a displacement is in volts of equivalent drive."""

    def __init__(
        self, actuator: Actuator, amplifier: Amplifier, rate_hz: float, stage: Stage = ONE_AXIS
    ) -> None:
        actuators = actuators_of(actuator, stage)
        self.modes = modes = [mode for one in actuators for mode in one.modes]
        substeps = _count_substeps(modes, rate_hz)
        step_s = 1 / (rate_hz * substeps)
        lag_s = 1 / (2 * math.pi * amplifier.bandwidth_hz)
        slew_v_per_s = 1e3 * amplifier.current_limit_ma / actuator.capacitance_uf
        electrics = np.array([step_s, lag_s, slew_v_per_s, math.exp(-step_s / lag_s)])
        creep_rates = -np.expm1(-1 / (rate_hz * CREEP_TIMES_S))
        self._sensors, self._chunk_samples = stage.sensors, max(_CHUNK_SUBSTEPS // substeps, 1)
        # Each stack's force at the borders of the substeps of one chunk, for the modes.
        forces = np.zeros((stage.drives, self._chunk_samples, substeps + 1))
        # The kernels' arguments, for each stack and for each mode.
        self._stacks = [
            (own, np.zeros(_LEAKED + 2), electrics, _material(one), _relay_table(one), creep_rates)
            for own, one in zip(forces, actuators, strict=True)
        ]
        self._springs = [
            (
                forces,
                np.zeros(3),
                np.array([*step_matrix(one, step_s).flat, one.slip, one.slip_v]),
                push,
                view,
            )
            for one, push, view in zip(
                modes, *map(np.ascontiguousarray, mode_shapes(actuators, stage)), strict=True
            )
        ]

    def advance(self, target_v: Floats) -> tuple[Floats, Floats]:
        """Hold each target for one sample; return voltages and displacements at the end of each.

        All have a column for each channel. For one axis they may be one-dimensional.
        """
        voltage_v = np.array(target_v, order="C").reshape(len(target_v), len(self._stacks))
        position_v = np.zeros((len(target_v), self._sensors))
        for start in range(0, len(target_v), self._chunk_samples):
            chunk = slice(start, start + self._chunk_samples)
            for drive, stack in enumerate(self._stacks):
                _strain(voltage_v[chunk], drive, *stack)
            for spring in self._springs:
                _ring(position_v[chunk], *spring)
        return (voltage_v, position_v) if target_v.ndim == 2 else (voltage_v[:, 0], position_v[:, 0])


def _material(actuator: Actuator) -> Floats:
    return np.array(
        [
            actuator.alpha,
            actuator.beta_per_v,
            actuator.gamma_per_v,
            actuator.creep_per_decade,
            actuator.widening_per_decade,
            actuator.saturation,
            actuator.leak_per_s,
            actuator.rated_v,
        ],
        float,
    )


def _count_substeps(modes: list[Mode], rate_hz: float) -> int:
    slipping_hz = max((mode.frequency_hz for mode in modes if mode.slip), default=0.0)
    for_slip = math.ceil(2 * math.pi * slipping_hz / rate_hz / _SLIP_STEP_RAD)
    if for_slip > _MAX_SLIP_SUBSTEPS:
        raise ValueError(f"a slipping mode at {slipping_hz:g} Hz needs a higher rate than {rate_hz:g} Hz")
    return max(for_slip, min(_MAX_SUBSTEPS, math.ceil(1 / (rate_hz * _SUBSTEP_S) - 1e-9)))


def _relay_table(actuator: Actuator) -> Floats:
    """One row for all the relays of one width; no row for a Bouc-Wen stack.

    Their density is log-normal in width, and bell-shaped in centre about a voltage that rises with the
    width. So the loops are neither symmetric nor a sum of play operators.
    """
    rated_v, count = actuator.rated_v, _RELAY_WIDTHS if actuator.hysteresis == "preisach" else 0
    half_width_v = (np.arange(count) + 0.5) * rated_v / 2 / _RELAY_WIDTHS
    density = np.exp(-0.5 * (np.log(half_width_v / (0.25 * rated_v)) / 0.9) ** 2) / half_width_v
    share_v = density * (actuator.alpha * rated_v / max(density.sum(), 1e-300))
    centre_v, spread_v = 0.3 * rated_v + half_width_v / 2, np.full(count, 0.6 * rated_v)
    return np.column_stack([half_width_v, share_v, centre_v, spread_v, np.zeros(count), np.zeros(count)])


@njit(cache=True, inline="always")
def _amplify(voltage: float, target: float, step_s: float, lag_s: float, slew: float, decay: float) -> float:
    """A first-order lag whose slope is capped by the current limit, solved exactly."""
    gap = target - voltage
    if abs(gap) <= slew * lag_s:
        return target - gap * decay
    limited_s = abs(gap) / slew - lag_s
    if limited_s >= step_s:
        return voltage + math.copysign(slew * step_s, gap)
    return target - math.copysign(slew * lag_s, gap) * math.exp((limited_s - step_s) / lag_s)


@njit(cache=True, inline="always")
def _bouc_wen(h: float, change_v: float, alpha: float, beta: float, gamma: float) -> float:
    """Midpoint steps in voltage rather than time: the hysteresis does not depend on rate."""
    steps, dv = 1, change_v
    if abs(change_v) > _HYSTERESIS_STEP_V:
        steps = math.ceil(abs(change_v) / _HYSTERESIS_STEP_V)
        dv = change_v / steps
    for _ in range(steps):
        rate = beta * abs(dv) + math.copysign(1.0, h) * (gamma * dv)
        middle = (h + 0.5 * alpha * dv) - 0.5 * rate * h
        h = (h + alpha * dv) - (beta * abs(dv) * middle + gamma * dv * abs(middle))
    return h


@njit(cache=True, inline="always")
def _preisach(h: float, voltage: float, change_v: float, alpha: float, relays: Floats) -> float:
    """Of the relays of one width, those with a centre below a border are on. The voltage drags the border."""
    h += alpha * change_v
    for row in range(len(relays)):
        half_width, before = relays[row, _HALF_WIDTH_V], relays[row, _BORDER_V]
        border = min(max(before, voltage - half_width), voltage + half_width)
        if border == before:
            break  # the wider ones stand still too
        x = (border - relays[row, _CENTRE_V]) / relays[row, _SPREAD_V]
        rest = -relays[row, _CENTRE_V] / relays[row, _SPREAD_V]
        switched = relays[row, _SHARE_V] * (x / math.sqrt(1 + x * x) - rest / math.sqrt(1 + rest * rest))
        h -= switched - relays[row, _SWITCHED_V]
        relays[row, _BORDER_V], relays[row, _SWITCHED_V] = border, switched
    return h


@njit(cache=True, inline="always")
def _saturated(strain_v: float, saturation: float, rated_v: float) -> float:
    """An S-shaped curve through the origin, whose slope is lower by this share at both ends of the range."""
    if not saturation:
        return strain_v
    width_v = rated_v / 2 / math.atanh(math.sqrt(saturation))
    return width_v * (math.tanh((strain_v - rated_v / 2) / width_v) + math.sqrt(saturation))


@njit(cache=True, inline="always")
def _dahl(held: float, travel: float, slip_v: float) -> float:
    """The stretch that a slipping spring holds after a travel in one direction, solved exactly."""
    return held + (held - math.copysign(slip_v, travel)) * math.expm1(-abs(travel) / slip_v)


@njit(cache=True, no_cfunc_wrapper=True, error_model="numpy")
def _strain(
    voltage_v: Floats, drive: int, forces: Floats, state: Floats,
    amplifier: Floats, material: Floats, relays: Floats, creep_rates: Floats,
) -> None:  # fmt: skip
    """Move one amplifier and its stack through these samples. Each target becomes the voltage reached."""
    step_s, lag_s, slew, decay = amplifier[0], amplifier[1], amplifier[2], amplifier[3]
    alpha, beta, gamma, creep_gain = material[0], material[1], material[2], material[3]
    widening, saturation, leak, rated_v = material[4], material[5], material[6], material[7]
    voltage, h, creep, substeps = state[0], state[1], state[2], forces.shape[1] - 1
    for i in range(len(voltage_v)):
        target, mean_strain, sample_s = voltage_v[i, drive], 0.0, step_s * substeps
        forces[i, 0] = _saturated(voltage - h - state[_LEAKED + 1], saturation, rated_v) + creep
        # The hysteresis is larger by this share while it moves. It takes a twentieth of the range to build.
        excess = widening * math.log10(1 + abs(target - voltage) / sample_s / rated_v) if widening else 0.0
        for step in range(substeps):
            next_voltage = _amplify(voltage, target, step_s, lag_s, slew, decay)
            if len(relays):
                h = _preisach(h, next_voltage, next_voltage - voltage, alpha, relays)
            else:
                h = _bouc_wen(h, next_voltage - voltage, alpha, beta, gamma)
            if widening:
                state[_LEAKED + 1] += (excess * h - state[_LEAKED + 1]) * min(
                    abs(next_voltage - voltage) * 20 / rated_v, 1
                )
            voltage = next_voltage
            strain = _saturated(voltage - h - state[_LEAKED + 1], saturation, rated_v)
            forces[i, step + 1] = strain + creep
            mean_strain += strain
        mean_strain *= 1 / substeps
        state[_LEAKED] += leak * voltage * sample_s
        creep = state[_LEAKED]
        for k in range(len(CREEP_TIMES_S)):
            state[3 + k] += creep_rates[k] * (mean_strain - state[3 + k])
            creep += creep_gain * state[3 + k]
        voltage_v[i, drive] = voltage
    state[0], state[1], state[2] = voltage, h, creep


@njit(cache=True, inline="always")
def _push(i: int, step: int, pushes: Floats, forces: Floats) -> float:
    total: float = pushes[0] * forces[0, i, step]
    for drive in range(1, len(forces)):
        total += pushes[drive] * forces[drive, i, step]
    return total


@njit(cache=True, no_cfunc_wrapper=True, error_model="numpy")
def _ring(
    position_v: Floats, forces: Floats, state: Floats, spring: Floats, pushes: Floats, views: Floats
) -> None:
    """Move one mode through these samples, and add what each sensor sees of it."""
    # Indexed, because unpacking an array is slow to compile.
    x_x, x_v, x_before, x_after = spring[0], spring[1], spring[2], spring[3]
    v_x, v_v, v_before, v_after = spring[4], spring[5], spring[6], spring[7]
    slip, slip_v = spring[8], spring[9]
    position, speed, held = state[0], state[1], state[2]
    for i in range(len(position_v)):
        push = _push(i, 0, pushes, forces)
        for step in range(1, forces.shape[2]):
            before, push = push, _push(i, step, pushes, forces)
            after, free = push, x_x * position + x_v * speed
            if slip:
                # What has slipped acts as a force. That depends on the step's end, so the end is iterated.
                before += slip * (position - held)
                after, next_held = push + slip * (position - held), held
                for _ in range(2):
                    end = x_before * before + x_after * after + free
                    next_held = _dahl(held, end - position, slip_v)
                    after = push + slip * (end - next_held)
                held = next_held
            # The forces come first: they do not wait for the previous step's result.
            position, speed = (
                (x_before * before + x_after * after) + free,
                (v_before * before + v_after * after) + (v_x * position + v_v * speed),
            )
        for sensor in range(len(views)):
            position_v[i, sensor] += views[sensor] * position
    state[0], state[1], state[2] = position, speed, held
