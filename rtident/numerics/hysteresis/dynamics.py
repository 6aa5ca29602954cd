"""The linear part that follows the operators: a delay and one mode."""

import cmath
import math

import numpy as np

from rtident.base.block import Floats


def discretise(delay_samples: float, mode: tuple[float, float] | None) -> tuple[int, Floats]:
    """The whole samples of delay, and a section with a gain of 1 at rest that does all else.

    `mode` is the frequency in cycles per sample and the damping ratio. The section multiplies the input, the
    input before, the output before and the one before that.
    """
    whole = math.floor(delay_samples)
    fraction, first, second = delay_samples - whole, 0.0, 0.0
    if mode:
        angle, damping = 2 * math.pi * mode[0], mode[1]
        root = cmath.sqrt(damping * damping - 1)
        first = (cmath.exp(angle * (root - damping)) + cmath.exp(-angle * (root + damping))).real
        second = -math.exp(-2 * damping * angle)
    gain = 1 - first - second
    return whole, np.array([gain * (1 - fraction), gain * fraction, first, second])


def section_response(section: Floats, delay: Floats) -> Floats:
    """At the frequencies where one sample's delay is the factor `delay`."""
    return (section[0] + section[1] * delay) / (1 - (section[2] + section[3] * delay) * delay)
