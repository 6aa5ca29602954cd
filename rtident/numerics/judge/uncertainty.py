"""How uncertain a model's figures are.

That comes from a Gauss-Newton step with hardly any prior, over one drive's weights, all other blocks, and any
offset and drift. So it is large wherever something else would explain the samples as well.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.hysteresis.resonances import resonances
from rtident.numerics.regression.excerpts import Excerpts
from rtident.numerics.solver.fit import fit_around
from rtident.numerics.solver.linearised import Unknowns
from rtident.numerics.solver.problem import Problem
from rtident.numerics.solver.samples import Samples
from rtident.numerics.solver.solver import Solver

_ROWS, _MIN_ROWS_PER_GAIN = 6000, 30
_DEVIATIONS = 2.5  # standard ones, in an uncertainty
_WIDE_PRIOR_STD = 30.0  # of a weight, which leaves it to the data
LEAST_FREQUENCY_SHARE, _LEAST_DAMPING_SHARE = 0.001, 0.03  # for what the model's form gets wrong


@dataclass(frozen=True)
class ModeFigures:
    """What the records show of one of the model's `modes`.

    strength: its share of a drive's motion at rest, on the path where that is most. It can be negative.
    frequency_uncertainty_hz, damping_uncertainty: None for a mode that changes with the amplitude.
    """

    strength: float
    frequency_uncertainty_hz: float | None = None
    damping_uncertainty: float | None = None


class Uncertainties:
    def __init__(self, chain: Chain, excerpts: Excerpts) -> None:
        self.chain, self.samples = chain.with_unit_gains(), Samples(excerpts, _ROWS)
        self.problem = cache(self._problem)
        # The figures are those of operators before linear dynamics.
        has_rows = len(self.samples.d) >= _MIN_ROWS_PER_GAIN * max(chain.modes.gains[..., 0].size, 7)
        self.are_known = has_rows and not (chain.friction or chain.modes.amplitudes)

    def of(self, drive: int, gradients: dict[Unknowns, Floats], present: float = 0.0) -> float:
        """Return how far a figure would move from the `present` one without priors, and its scatter."""
        linearised = self.problem(drive).linearised
        gradient = np.zeros(len(linearised.values))
        for group, own in gradients.items():
            gradient[linearised.places[group]] = own
        scatter = np.sqrt(abs(gradient @ linearised.covariance @ gradient))
        return float(abs(gradient @ linearised.values - present) + _DEVIATIONS * scatter)

    def of_pole(self, drive: int, branch: int) -> Floats:
        """Return those of a branch's frequency and damping ratio."""
        modes, pole = self.problem(drive).modes, self.chain.modes.poles[0, branch]
        assert modes
        shares = [
            self.of(drive, {modes.poles: np.outer(modes.moving == branch, row).ravel()}) for row in np.eye(2)
        ]
        return pole * np.hypot(shares, [LEAST_FREQUENCY_SHARE, _LEAST_DAMPING_SHARE])

    def mode_figures(self) -> list[ModeFigures]:
        modes, figures = self.chain.modes.at_usual_amplitude(), []
        for mode in resonances(modes):
            branch = int(np.nanargmin(abs(modes.poles[0, :, 0] - mode.frequency_hz)))
            own = modes.gains[0, branch, :, 0]
            drive, sensor = map(int, np.unravel_index(abs(own).argmax(), own.shape))
            is_known = self.are_known and drive in self.samples.moving_drives
            figures.append(
                ModeFigures(
                    float(own[drive, sensor]), *self.of_pole(drive, branch).tolist() if is_known else ()
                )
            )
        return figures

    def _problem(self, drive: int) -> Problem:
        modes = self.chain.modes
        # A model with no lag may be hiding one.
        gains = modes.gains if modes.lags else modes.gains - 1e-9 * modes.gains[..., ::-1, :]
        fit = fit_around(replace(self.chain, modes=replace(modes, gains=gains)), self.samples.record_count)
        return Solver(self.samples).problem(
            replace(fit, drives=(drive,)), with_dynamics=True, prior_std=_WIDE_PRIOR_STD
        )
