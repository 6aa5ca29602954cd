"""The costs, each as its slope at an error. All have a slope of e near zero, and are LMS at lam = 0.

A new cost is a number, a branch in `slope` and one in `outlier_lam`.
"""

import math

from rtident.numerics.jit import inlined

ISR, LMS, MCC, TANH = range(4)


@inlined
def slope(cost: int, e: float, lam: float) -> float:
    if cost == ISR:
        spread = 1 + (lam * e * e) * (e * e)
        # The root and the division do not wait for each other.
        return math.sqrt(spread) * (e / (spread * spread)) if spread < 1e150 else 0 * e
    if cost == MCC:  # lam is 1 / (2 sigma^2) of the Gaussian kernel
        return e * math.exp(-lam * e * e)
    if cost == TANH and lam > 0:
        return math.tanh(lam * e) / lam
    return e


def outlier_lam(cost: int, lam: float) -> float:
    """The slope dies away where this times e^4 exceeds 1. It is 0 for a cost whose slope never does."""
    return {ISR: lam, MCC: lam * lam}.get(cost, 0.0)
