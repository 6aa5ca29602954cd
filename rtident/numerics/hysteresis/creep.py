"""Creep that acts on the hysteretic motion h. It adds sum_i weights[i] (lag_i(h) - h) to that motion.

The lags have the times of `terms.CREEP_TIMES_S`. The straight part of h uses the drive's own lags, which
know how the record began. The rest has lags of its own, which start at rest.
"""

import math
from typing import Annotated

from pydantic import Field

from rtident.base.block import Floats
from rtident.base.settings import Section
from rtident.numerics.hysteresis import terms
from rtident.numerics.jit import inlined

LARGEST_WEIGHT = 0.15  # so that all of them together leave some of the motion


class Creep(Section):
    """weights: for each lag, the share of a move that comes late."""

    weights: tuple[Annotated[float, Field(ge=0, le=LARGEST_WEIGHT)], ...] = Field(
        min_length=terms.CREEP_COUNT, max_length=terms.CREEP_COUNT
    )


@inlined
def step_creep(
    motion: float, u: float, slope: float, state: Floats, alphas: Floats, weights: Floats
) -> float:
    """Return what creep adds to the motion, of which `slope` times `u` is straight. `terms.step` has run."""
    loops, added = motion - slope * u, 0.0
    move = 0.0 if math.isnan(state[terms.LAST_LOOPS]) else loops - state[terms.LAST_LOOPS]
    state[terms.LAST_LOOPS] = loops
    for i in range(terms.CREEP_COUNT):
        # The tiny offset keeps slow subnormal numbers away.
        behind = (1 - alphas[terms.CREEP_ROW, i]) * (state[terms.LOOP_CREEP + i] - move) + 1e-100
        state[terms.LOOP_CREEP + i] = behind
        added += weights[i] * (behind + slope * (state[terms.DRIVE_CREEP + i] - u))
    return added
