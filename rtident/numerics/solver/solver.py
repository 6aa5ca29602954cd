"""Fits the numbers of a chain.

The output is linear in the operators' weights, or nearly so. They are solved anew for each choice of the rest
(variable projection), and that rest moves by Levenberg-Marquardt steps.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from rtident.base.block import Floats
from rtident.numerics.regression.residuals import error_ratio
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.problem import Problem
from rtident.numerics.solver.samples import Samples
from rtident.numerics.solver.weight_parameters import BasisColumns

FULLY_SETTLED = 0.9995  # for a last polish; a search stops far sooner
_LM_DAMPINGS = (0.0, 1e-5, 1e-3, 1e-2, 0.1, 1.0)
_MOST_KNOTS = 3 * 26  # of all drives that are solved together; the work grows with their cube
_ROWS_PER_GAIN = 50  # with fewer, the gains stay as the search for modes has fitted them on more rows


class Solver:
    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self._columns = BasisColumns(samples)
        self._solved: dict[object, Fit] = {}
        self._held_out: dict[Fit, Floats] = {}
        self.whole_problem = lru_cache(1)(partial(self.problem, with_dynamics=True))

    def problem(self, fit: Fit, *, with_dynamics: bool, prior_std: float | None = None) -> Problem:
        without_surface = partial(self.solve, knots=0)
        return Problem(self._columns, fit, without_surface, with_dynamics=with_dynamics, prior_std=prior_std)

    def solve(self, fit: Fit, drive: int | None = None, **changes: Any) -> Fit:
        """Return the fit with the best weights for all drives; or for one, with its basis changed so."""
        if drive is not None:
            return self._solve(fit.with_basis(drive, **changes), (drive,))
        drives = tuple(self.samples.moving_drives)
        if sum(basis.knots for basis in fit.bases) <= _MOST_KNOTS:
            return self._solve(fit, drives)
        for drive in drives * 2:
            fit = self._solve(fit, (drive,))
        return fit

    def polish(self, fit: Fit, drive: int | None = None, steps: int = 4, settled: float = 0.99) -> Fit:
        """Solve for the weights, and move the other blocks until a step leaves this share of the error."""
        first = fit = self.solve(fit, drive)
        least_damping, was_slow, is_linear = 0, False, fit.chain.is_linear_in_weights
        for _ in range(steps * self._has_more_to_fit(fit)):
            linearised = (problem := self.whole_problem(fit)).linearised
            if error_ratio(linearised.residual(linearised.values), fit.residual) > settled:
                break
            for place in range(least_damping, len(_LM_DAMPINGS)):
                trial = problem.checked(linearised.step_within_limits(_LM_DAMPINGS[place]))
                trial = self._solve(trial, fit.drives) if is_linear else trial
                if (ratio := trial.errors_over(fit)) < 1:
                    break
            else:
                break
            fit, least_damping = trial, max(place - 1, 0)
            if was_slow and ratio > settled:
                break
            was_slow = ratio > settled
        return fit if is_linear or fit is first else self._solve(fit, fit.drives)

    def held_out(self, fit: Fit) -> Floats:
        """Return the residual with each fold left out of the weights, and of one step of the other blocks."""
        if not self._has_more_to_fit(fit) or fit.chain.friction:
            return fit.held_out
        if fit not in self._held_out:
            self._held_out[fit] = self.whole_problem(fit).linearised.held_out()
        return self._held_out[fit]

    def _solve(self, fit: Fit, drives: tuple[int, ...]) -> Fit:
        if (key := _key(fit, drives)) not in self._solved:
            linearised = (
                problem := self.problem(replace(fit, drives=drives), with_dynamics=False)
            ).linearised
            solved = problem.checked(linearised.values)
            # What the linearisation got wrong, it got wrong for each fold too.
            held_out = linearised.held_out() + solved.residual - linearised.residual(linearised.values)
            self._solved[key] = replace(solved, held_out=held_out, log_evidence=linearised.log_evidence())
            self._solved[_key(self._solved[key], drives)] = self._solved[key]  # it is its own solution
        return self._solved[key]

    def _has_more_to_fit(self, fit: Fit) -> bool:
        """Whether it has numbers beside the weights, and enough rows for them."""
        modes, most_gains = fit.chain.modes, max(len(self.samples.d) / _ROWS_PER_GAIN, 24)
        has_more = modes.lags or modes.gains.size > 2 or any(b.has_timed_blocks for b in fit.chain.operators)
        return not fit.chain.is_linear_in_weights or (has_more and modes.gains[..., 0].size <= most_gains)


def _key(fit: Fit, drives: tuple[int, ...]) -> object:
    """All that the solution for these drives depends on."""
    chain = fit.chain
    given = [
        block.timed_blocks if drive in drives and chain.is_linear_in_weights else block
        for drive, block in enumerate(chain.operators)
    ]
    return drives, fit.bases, fit.drifts, chain.modes, chain.friction, chain.curves, *given
