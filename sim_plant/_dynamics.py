"""The continuous part of the rig: amplifier, hysteresis, creep and the mechanical mode."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sim_plant._parameters import Actuator, Amplifier

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeVar

    _Function = TypeVar("_Function")

    def njit(**options: Any) -> Callable[[_Function], _Function]: ...
else:
    from numba import njit

__all__ = ["CREEP_TIMES_S", "Dynamics", "Floats", "njit"]

Floats = NDArray[np.float64]

# One equal lag per decade gives creep that is linear in log time.
CREEP_TIMES_S = np.array([0.1, 1.0, 10.0, 100.0, 1000.0])
_SUBSTEP_S = 25e-6
_MAX_SUBSTEPS = 64
_HYSTERESIS_STEP_V = 1.0
_RELAY_WIDTHS = 60
_HALF_WIDTH_V, _SHARE_V, _CENTRE_V, _SPREAD_V, _BORDER_V, _SWITCHED_V = range(6)  # the columns of `relays`


class Dynamics:
    """Amplifier input in, displacement out; the displacement is in volts of equivalent drive."""

    def __init__(self, actuator: Actuator, amplifier: Amplifier, rate_hz: float) -> None:
        self._substeps = min(_MAX_SUBSTEPS, math.ceil(1 / (rate_hz * _SUBSTEP_S) - 1e-9))
        step_s = 1 / (rate_hz * self._substeps)
        lag_s = 1 / (2 * math.pi * amplifier.bandwidth_hz)
        slew_v_per_s = 1e3 * amplifier.current_limit_ma / actuator.capacitance_uf
        self._amplifier = np.array([step_s, lag_s, slew_v_per_s, math.exp(-step_s / lag_s)])
        self._material = np.array(
            [actuator.alpha, actuator.beta_per_v, actuator.gamma_per_v, actuator.creep_per_decade]
        )
        self._relays = _relay_table(actuator)
        self._creep_rates = -np.expm1(-1 / (rate_hz * CREEP_TIMES_S))
        self._mode = _mode_matrix(actuator, step_s)
        self._state = np.zeros(5 + len(CREEP_TIMES_S))

    def advance(self, target_v: Floats) -> tuple[Floats, Floats]:
        """Hold each target for one sample; return voltage and displacement at the end of each."""
        voltage_v, position_v = np.empty_like(target_v), np.empty_like(target_v)
        _advance(
            target_v, voltage_v, position_v, self._state,
            self._amplifier, self._material, self._relays, self._creep_rates, self._mode, self._substeps,
        )  # fmt: skip
        return voltage_v, position_v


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


def _mode_matrix(actuator: Actuator, step_s: float) -> Floats:
    """The exact map (position, speed, force before, force after) -> (position, speed) for a linear force."""
    omega, zeta = 2 * math.pi * actuator.resonance_hz, actuator.damping_ratio
    damped = omega * math.sqrt(1 - zeta**2)
    cos, sin = math.cos(damped * step_s), math.sin(damped * step_s) / damped
    free = math.exp(-zeta * omega * step_s) * np.array(
        [[cos + zeta * omega * sin, sin], [-(omega**2) * sin, cos - zeta * omega * sin]]
    )
    rest = np.array([1.0, 0.0])
    from_slope = (np.eye(2) - free) @ np.array([-2 * zeta / omega, 1.0]) / step_s
    return np.column_stack([free, -free @ rest - from_slope, rest + from_slope])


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


@njit(cache=True, nogil=True, error_model="numpy")
def _advance(
    target_v: Floats, voltage_v: Floats, position_v: Floats, state: Floats,
    amplifier: Floats, material: Floats, relays: Floats, creep_rates: Floats, mode: Floats, substeps: int,
) -> None:  # fmt: skip
    step_s, lag_s, slew, decay = amplifier[0], amplifier[1], amplifier[2], amplifier[3]
    alpha, beta, gamma, creep_gain = material[0], material[1], material[2], material[3]
    voltage, h, position, speed, creep = state[0], state[1], state[2], state[3], state[4]
    x_x, x_v, x_before, x_after = mode[0]
    v_x, v_v, v_before, v_after = mode[1]
    for i in range(len(target_v)):
        mean_strain = 0.0
        for _ in range(substeps):
            before = voltage - h + creep
            next_voltage = _amplify(voltage, target_v[i], step_s, lag_s, slew, decay)
            if len(relays):
                h = _preisach(h, next_voltage, next_voltage - voltage, alpha, relays)
            else:
                h = _bouc_wen(h, next_voltage - voltage, alpha, beta, gamma)
            voltage = next_voltage
            after = voltage - h + creep
            # The forces come first: they do not wait for the previous step's result.
            position, speed = (
                (x_before * before + x_after * after) + (x_x * position + x_v * speed),
                (v_before * before + v_after * after) + (v_x * position + v_v * speed),
            )
            mean_strain += voltage - h
        mean_strain *= 1 / substeps
        creep = 0.0
        for k in range(len(creep_rates)):
            state[5 + k] += creep_rates[k] * (mean_strain - state[5 + k])
            creep += creep_gain * state[5 + k]
        voltage_v[i], position_v[i] = voltage, position
    state[0], state[1], state[2], state[3], state[4] = voltage, h, position, speed, creep
