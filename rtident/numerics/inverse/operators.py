"""From a wanted stroke to the drive that gives it, through one actuator's slow operators."""

import math

import numpy as np

from rtident.base.block import Floats
from rtident.base.errors import InputError
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.amplifier import amplify
from rtident.numerics.hysteresis.operators import Operators, step_operators
from rtident.numerics.jit import kernel

_RANGE_MARGIN = 0.02
_MAX_BACKWARDS = 0.01  # of all the travel
_SLOPE_STEPS = 20
_TOLERANCE = 1e-6
_MAX_TRIALS = 100
_LONGEST_STEP = 0.03  # of the drive range


def check_monotonic(operators: Operators, drive_name: str | None = None) -> None:
    low, high = operators.drive_range
    turns = low + (high - low) * np.array([0, 1, 0, 0.8, 0.2, 0.6, 0.4])
    ramps = np.interp(np.arange(6 * 500 + 1) / 500, np.arange(7), turns)
    stride, gain = 500 // _SLOPE_STEPS, operators.slow_gain
    rises, steps = np.diff(operators.slow_response(ramps)[::stride]), np.diff(ramps[::stride])
    # A loop may be flat where it saturates. It must not turn back, as a butterfly does.
    backwards = np.maximum(-rises * np.sign(gain * steps), 0)
    if not gain or backwards.sum() > _MAX_BACKWARDS * abs(rises).sum():
        where = f" near a drive of {ramps[::stride][backwards.argmax()]:.4g}" if gain else ""
        where = f" {drive_name!r}" * bool(drive_name) + where
        raise InputError(
            f"the model cannot be inverted: its displacement does not follow the drive{where}. "
            "Learn it on a range where the actuator moves one way, with a rich signal, and read its verdict"
        )


def drive_bounds(operators: Operators) -> tuple[float, float]:
    """A little beyond what was learnt, but never beyond the scaling, which a run sets within its limits."""
    (low, high), (lowest, highest) = operators.drive_range, operators.scaling.drive_range
    margin = _RANGE_MARGIN * (high - low)
    return min(low, max(low - margin, lowest)), max(high, min(high + margin, highest))


def stroke_range(operators: Operators) -> tuple[float, float]:
    """The lowest and highest output on a slow loop over the range that was learnt."""
    low, high = operators.drive_range
    loop = operators.slow_response(np.interp(np.arange(1500), [0, 500, 1000, 1500], [low, high, low, high]))
    return float(loop[500:].min()), float(loop[500:].max())


def drive_at_rest(operators: Operators, stroke: float) -> float:
    """The drive at which the operators rest at this output, or the nearest in their range."""
    (low, high), slow = drive_bounds(operators), operators.without_terms_from(terms.FAST)
    sign = math.copysign(1, operators.slow_gain)
    for _ in range(40):
        middle = (low + high) / 2
        below = sign * (slow.run_from_rest(slow.scaling.normalise_drive(np.array([middle])))[0] - stroke) < 0
        low, high = (middle, high) if below else (low, middle)
    return low


class InverseOperators:
    """Searches for the drive sample by sample, and so keeps the operators' memory."""

    def __init__(self, operators: Operators, lead_in: Floats) -> None:
        """`lead_in` is the drive so far, from rest at its first value."""
        self.shortfall = 0.0  # the furthest that a stroke has been out of reach, normalised
        self._slow, self._bounds = operators.without_terms_from(terms.FAST), drive_bounds(operators)
        self._sign, u = math.copysign(1, operators.slow_gain), operators.scaling.normalise_drive(lead_in)
        self._state, u = operators.state_at_rest(u[0]), operators.amplified(u)
        self._u, self._amplifier = (
            u[-1],
            np.array(operators.amplifier_steps),
        )
        self.lead_in_strokes = self._slow.run(u, self._state)

    def drive_for(self, strokes: Floats) -> Floats:
        scaling = self._slow.scaling
        u, (low, high) = np.empty(len(strokes)), map(scaling.normalise_drive, self._bounds)
        if len(u):
            shortfall = _solve(
                strokes, self._sign, u, self._u, low, high, self._amplifier, self._state, *self._slow.arrays
            )
            before = np.append(self._u, u[:-1])
            self.shortfall, self._u = max(self.shortfall, shortfall), u[-1]
            u += (u - before) * (1 / self._amplifier[0] - 1)  # what the amplifier must be given for that
        return np.clip(scaling.to_drive(u), *self._bounds)


@kernel
def _solve(
    target: Floats, sign: float, u: Floats, last: float, lowest: float, highest: float, amplifier: Floats,
    state: Floats, shares: Floats, weights: Floats, curves: Floats, ends: Floats, options: Floats,
) -> float:  # fmt: skip
    """Fill `u` with the amplifier's outputs, by secant steps inside a shrinking bracket.

    Return the largest shortfall at an end of the range.
    """
    trial, row = np.empty(terms.STATES), np.empty(terms.COUNT)
    shortfall, slope, move = 0.0, 2.0, 0.0
    for i in range(len(target)):
        below, above, earlier, earlier_error = -math.inf, math.inf, math.nan, math.nan
        low, high = (
            amplify(lowest, last, amplifier[0], amplifier[1]),
            amplify(highest, last, amplifier[0], amplifier[1]),
        )
        x = min(max(last + move * (abs(move) < _LONGEST_STEP), low), high)  # a jump does not go on
        for attempt in range(_MAX_TRIALS):
            for j in range(terms.STATES):
                trial[j] = state[j]
            error = sign * (step_operators(x, trial, shares, weights, curves, ends, options, row) - target[i])
            if (x == high and error < 0) or (x == low and error > 0):
                # A slewing amplifier only comes late. The rounds make up for that, or report the miss.
                if abs(x - last) < 0.999 * amplifier[1]:
                    shortfall = max(shortfall, abs(error))
                break
            if abs(error) < _TOLERANCE or attempt == _MAX_TRIALS - 1:
                break
            below, above = (x, above) if error < 0 else (below, x)
            secant = (error - earlier_error) / (x - earlier)
            slope = secant if secant > 0 else slope
            earlier = x
            earlier_error = error
            # Where the loop is flat a secant leads far away, past the nearest drive that will do.
            x = min(max(x - min(max(error / slope, -_LONGEST_STEP), _LONGEST_STEP), low), high)
            if not below < x < above or (attempt % 3 == 2 and above - below < _LONGEST_STEP * 2):
                x = (max(below, low) + min(above, high)) / 2
        for j in range(terms.STATES):
            state[j] = trial[j]
        u[i], move, last = x, x - last, x
    return shortfall
