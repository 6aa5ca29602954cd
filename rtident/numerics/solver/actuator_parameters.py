"""The few numbers of one drive's optional blocks as unknowns. Their columns come from nudged runs."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.amplifier import Amplifier
from rtident.numerics.hysteresis.creep import LARGEST_WEIGHT, Creep
from rtident.numerics.hysteresis.integrator import Integrator
from rtident.numerics.hysteresis.operators import Operators
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.linearised import Unknowns
from rtident.numerics.solver.samples import Samples

_NUDGE = 1e-4
_LONGEST_LOG_STEP, _HIGHEST_BANDWIDTH = 0.7, 2.0  # the second is times the rate
# One weight for all decades, so that a short record tells the slow ones; and how far the quick ones differ.
_CREEP_SHAPES = np.column_stack([np.ones(terms.CREEP_COUNT), np.eye(terms.CREEP_COUNT, terms.QUICK_CREEPS)])
_TURNS = (0.005, 1.0)
_INTEGRAL_STD = (1e3, 1e3)
_COMMON_STD, _QUICK_STD = (0.02, 0.02), (1e-4, 0.004)


class AmplifierParameters:
    """Steps of the logarithms of its bandwidth and its slew limit."""

    def __init__(self, samples: Samples, fit: Fit, drive: int, estimate: Floats) -> None:
        self._drive, block = drive, fit.chain.operators[drive]
        assert block.amplifier
        self._numbers = np.array([block.amplifier.bandwidth_hz, block.amplifier.slew_limit_per_s])
        self._highest = np.log([_HIGHEST_BANDWIDTH * block.rate_hz, np.inf] / self._numbers)
        nudged = (self.applied(fit, [nudge]) for nudge in _NUDGE * np.eye(2))
        self.groups = [Unknowns(_slopes(samples, estimate, nudged, _NUDGE), (1.0, 1.0), self._limited)]
        self.mean_output = np.zeros(1)

    def applied(self, fit: Fit, values: list[Floats]) -> Fit:
        hz, slew = (np.minimum(self._numbers * np.exp(values[0]), 1e30)).tolist()
        block = replace(
            fit.chain.operators[self._drive], amplifier=Amplifier(bandwidth_hz=hz, slew_limit_per_s=slew)
        )
        return fit.with_operators(self._drive, block)

    def _limited(self, step: Floats) -> Floats:
        return np.minimum(np.clip(step, -_LONGEST_LOG_STEP, _LONGEST_LOG_STEP), self._highest)


class WideningParameters:
    """Steps of its shift, and of the logarithm of its turn."""

    def __init__(self, samples: Samples, fit: Fit, drive: int, estimate: Floats) -> None:
        self._drive, widening = drive, fit.chain.operators[drive].widening
        assert widening
        self._widening = widening
        nudged = (self.applied(fit, [nudge]) for nudge in _NUDGE * np.eye(2))
        self.groups = [Unknowns(_slopes(samples, estimate, nudged, _NUDGE), (1.0, 1.0), self._limited)]
        self.mean_output = np.zeros(1)

    def applied(self, fit: Fit, values: list[Floats]) -> Fit:
        old, (shift, log_turn) = self._widening, values[0].tolist()
        changes = {"shift_per_decade": old.shift_per_decade + shift, "turn": old.turn * math.exp(log_turn)}
        return fit.with_operators(
            self._drive, replace(fit.chain.operators[self._drive], widening=old.model_copy(update=changes))
        )

    def _limited(self, step: Floats) -> Floats:
        """The shift stays below the turn, or the hysteresis would see the drive turn back."""
        old = self._widening
        turn = np.clip(old.turn * np.exp(np.clip(step[1], -_LONGEST_LOG_STEP, _LONGEST_LOG_STEP)), *_TURNS)
        most = min(turn / np.ptp(old.log_speeds), 1.0)
        return np.array(
            [
                np.clip(old.shift_per_decade + step[0], -most, most) - old.shift_per_decade,
                np.log(turn / old.turn),
            ]
        )


class CreepParameters:
    """The creep's weights themselves."""

    def __init__(self, samples: Samples, fit: Fit, drive: int, estimate: Floats) -> None:
        self._drive, block = drive, fit.chain.operators[drive]
        assert block.creep
        present = np.array(block.creep.weights)
        nudged = (_with_weights(block, present + nudge) for nudge in _NUDGE * _CREEP_SHAPES.T)
        table = _slopes(samples, estimate, (fit.with_operators(drive, other) for other in nudged), _NUDGE)
        self.groups = [Unknowns(table[..., :1], _COMMON_STD), Unknowns(table[..., 1:], _QUICK_STD)]
        self.present = np.linalg.lstsq(_CREEP_SHAPES, present)[0]
        self.mean_output = -table @ self.present

    def gradients(self, gradient: Floats) -> list[Floats]:
        """Turn a figure's gradient by the creep's weights into one for each group."""
        return np.split(gradient @ _CREEP_SHAPES, [1])

    def applied(self, fit: Fit, values: list[Floats]) -> Fit:
        weights = np.clip(_CREEP_SHAPES @ np.concatenate(values), 0, LARGEST_WEIGHT)
        return fit.with_operators(self._drive, _with_weights(fit.chain.operators[self._drive], weights))


class IntegratorParameters:
    """Steps of its gain and its bias, in units of what moves the output by 1 over the longest record."""

    def __init__(self, samples: Samples, fit: Fit, drive: int, estimate: Floats) -> None:
        self._drive, self._unit = drive, 1 / (samples.time_s.max() or 1)
        assert fit.chain.operators[drive].integrator
        self._numbers = np.array(fit.chain.operators[drive].integrator_steps) * fit.chain.rate_hz
        stepped = (self.applied(fit, [step]) for step in np.eye(2))
        self.groups = [Unknowns(_slopes(samples, estimate, stepped, 1.0), _INTEGRAL_STD)]
        self.mean_output = np.zeros(1)

    def applied(self, fit: Fit, values: list[Floats]) -> Fit:
        gain, bias = (self._numbers + self._unit * values[0]).tolist()
        block = replace(
            fit.chain.operators[self._drive], integrator=Integrator(gain_per_s=gain, bias_per_s=bias)
        )
        return fit.with_operators(self._drive, block)


def _slopes(samples: Samples, estimate: Floats, nudged: Iterable[Fit], nudge: float) -> Floats:
    """Return how the estimate changes with each nudged number, as (rows, sensors, numbers)."""
    return np.stack([samples.estimate(fit) - estimate for fit in nudged], axis=-1) / nudge


def _with_weights(block: Operators, weights: Floats) -> Operators:
    return replace(block, creep=Creep.model_construct(weights=tuple(weights.tolist())))
