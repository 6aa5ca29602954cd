"""What the kernels do about samples that are not finite."""

import math

from rtident.base.block import Floats
from rtident.numerics.jit import inlined

Q, HELD_INPUT, BLIND_SAMPLES = range(3)  # the entries of a filter's state


@inlined
def admit(u: float, d: float, state: Floats, taps: int) -> tuple[float, float]:
    """The input to use, and the target: NaN if nothing may be learnt from it."""
    if math.isfinite(u):
        state[HELD_INPUT] = u
    else:
        state[BLIND_SAMPLES] = taps  # until the stand-in value has left the delay line
    if state[BLIND_SAMPLES] > 0:
        state[BLIND_SAMPLES] -= 1
        return state[HELD_INPUT], math.nan
    return u, d if math.isfinite(d) else math.nan
