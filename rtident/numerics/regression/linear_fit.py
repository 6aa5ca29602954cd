"""A linear model with a delay and shared modes, as the search holds it and as a model stores it."""

from dataclasses import dataclass

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.hysteresis import sections
from rtident.numerics.hysteresis.modes import Amplitudes, Modes
from rtident.numerics.regression.residuals import NEGLIGIBLE_ERROR, rms_without_outliers


@dataclass(frozen=True)
class LinearFit:
    """There is one level, or several from small to large where the modes change with amplitude."""

    delay: int
    poles: Floats  # (levels, modes, 2): log frequency and log damping
    gains: Floats  # (levels, 2, drives, 1 + modes, sensors): gains and step gains, the direct path first
    offsets: Floats
    residual: Floats  # (rows, sensors)

    @property
    def mode_count(self) -> int:
        return self.poles.shape[1]

    @property
    def error_sizes(self) -> Floats:
        """For each sensor."""
        return np.hypot([rms_without_outliers(residual) for residual in self.residual.T], NEGLIGIBLE_ERROR)

    def modes(self, rate_hz: float, amplitudes: Amplitudes | None = None) -> Modes:
        """Several levels need the `amplitudes` that they belong to."""
        order = np.argsort(self.poles[..., 0].mean(axis=0))
        direct = np.full((len(self.poles), 1, 2), np.nan)
        poles = np.concatenate([direct, np.exp(self.poles[:, order]) * [rate_hz, 1]], axis=1)
        gains = np.ascontiguousarray(self.gains.transpose(0, 3, 2, 1, 4)[:, [0, *order + 1]])
        return Modes(rate_hz, self.delay, poles, gains, self.offsets, amplitudes)


def log_poles(modes: Modes) -> Floats:
    """Return the poles of the branches that are modes, as a `LinearFit` has them."""
    return np.log(modes.poles[:, np.isfinite(modes.poles[0, :, 0])] / [modes.rate_hz, 1])


def feedback_of(poles: Floats) -> Floats:
    """For poles that are given by their logarithms."""
    return sections.feedback_of(np.exp(poles[..., 0]), np.exp(poles[..., 1]))
