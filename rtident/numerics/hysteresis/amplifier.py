"""The amplifier, ahead of the hysteresis: a first-order lag whose speed is limited."""

import math

import numpy as np
from pydantic import Field

from rtident.base.block import Floats, Spectra
from rtident.base.settings import Section
from rtident.numerics.jit import inlined, kernel


class Amplifier(Section):
    """bandwidth_hz: where its gain has fallen by 3 dB.
    slew_limit_per_s: its highest speed, in the drive's unit per second.
    """

    bandwidth_hz: float = Field(gt=0, le=1e12)
    slew_limit_per_s: float = Field(gt=0, le=1e30)

    def steps(self, rate_hz: float, drive_span: float) -> tuple[float, float]:
        """Return the share of its way that it covers in a sample, and its longest normalised move."""
        alpha = -math.expm1(-2 * math.pi * self.bandwidth_hz / rate_hz)
        return alpha, self.slew_limit_per_s / drive_span / rate_hz

    def response(self, frequency_hz: Floats, rate_hz: float) -> Spectra:
        """Return that for small signals."""
        alpha, _ = self.steps(rate_hz, 1.0)
        delay: Spectra = np.exp(-2j * np.pi * frequency_hz / rate_hz)
        return np.divide(alpha, 1 - (1 - alpha) * delay, dtype=np.complex128)


@inlined
def amplify(u: float, last: float, alpha: float, longest_move: float) -> float:
    """Return its next output. With a `last` of NaN it is at rest."""
    return u if math.isnan(last) else last + min(max(alpha * (u - last), -longest_move), longest_move)


@kernel
def run_amplifier(u: Floats, alpha: float, longest_move: float) -> Floats:
    """From rest."""
    out, last = np.empty(len(u)), math.nan
    for i in range(len(u)):
        out[i] = last = amplify(u[i], last, alpha, longest_move)
    return out
