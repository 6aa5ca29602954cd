"""Loops that depend on the rate. The hysteresis sees the drive held back, by more the faster it moves:

    seen = u - shift_per_decade * log10(speed / middle speed) * direction

The direction goes from -1 to 1 over twice the `turn` after a reversal. The speed is a mean over travel and
not over time, so a drive that stops leaves the output where it is.
"""

import math

import numpy as np
from pydantic import Field

from rtident.base.block import Floats
from rtident.base.settings import Ends, Section
from rtident.numerics.hysteresis import terms
from rtident.numerics.jit import inlined, kernel

AVERAGED_TRAVEL = 0.03
SHIFT, TURN, HALF_DECADES, LOG_REFERENCE = range(4)  # of the kernels' numbers


class Widening(Section):
    """shift_per_decade, turn: as shares of the drive's scaled range.
    log_speeds: log10 of the speeds, in ranges a second, beyond which the shift stays as it is.
    """

    shift_per_decade: float = Field(ge=-1, le=1)
    turn: float = Field(ge=1e-4, le=10)
    log_speeds: Ends

    def numbers(self, rate_hz: float) -> Floats:
        low, high = self.log_speeds
        return np.array(
            [self.shift_per_decade, self.turn, (high - low) / 2, (low + high) / 2 - math.log10(rate_hz)]
        )


@inlined
def widen(u: float, state: Floats, numbers: Floats) -> float:
    """Return what the hysteresis sees. The state has a quiet drive, a play, a dwell and a speed."""
    at = terms.WIDENING
    if math.isnan(state[at]):
        state[at], state[at + 1], state[at + 2], state[at + 3] = u, u, 0.0, 0.0
    smooth = min(max(state[at], u - terms.DEAD_BAND), u + terms.DEAD_BAND)
    travel, state[at] = abs(smooth - state[at]), smooth
    state[at + 1] = min(max(state[at + 1], u - numbers[TURN]), u + numbers[TURN])
    state[at + 2] += 1  # so a drive that is held for several samples has the speed of its steps
    if travel:
        decades = math.log10(travel / state[at + 2]) - numbers[LOG_REFERENCE]
        decades = min(max(decades, -numbers[HALF_DECADES]), numbers[HALF_DECADES])
        state[at + 3] += (decades - state[at + 3]) * min(travel / AVERAGED_TRAVEL, 1.0)
        state[at + 2] = 0.0
    return u - numbers[SHIFT] * state[at + 3] * (u - state[at + 1]) / numbers[TURN]


@kernel
def run_widening(u: Floats, numbers: Floats) -> tuple[Floats, Floats]:
    """From rest. Return what the hysteresis sees, and the decades of speed above the reference."""
    seen, decades, state = np.empty(len(u)), np.empty(len(u)), np.full(terms.STATES, np.nan)
    for i in range(len(u)):
        seen[i] = widen(u[i], state, numbers)
        decades[i] = state[terms.WIDENING + 3]
    return seen, decades
