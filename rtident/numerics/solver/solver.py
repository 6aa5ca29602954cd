"""Fits the numbers of a chain.

The output is linear in the operators' weights, so they are solved anew for each choice of the rest (variable
projection). That rest moves by Levenberg-Marquardt steps. Each block gives its own unknowns.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.regression.residuals import error_ratio
from rtident.numerics.solver import bounds, nuisance
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.friction_parameters import FrictionParameters
from rtident.numerics.solver.linearised import Bounds, Linearised, Unknowns
from rtident.numerics.solver.mode_parameters import ModeParameters
from rtident.numerics.solver.samples import Samples
from rtident.numerics.solver.weight_parameters import BasisColumns, WeightParameters

FULLY_SETTLED = 0.9995  # for a last polish; a search stops far sooner
_LM_DAMPINGS = (0.0, 1e-5, 1e-3, 1e-2, 0.1, 1.0)
_MOST_SPLINES = 3 * 26  # knots, for all drives that are solved together; the work grows with their cube
_ROWS_PER_GAIN = 50  # with fewer, the gains stay as the search for modes has fitted them on more rows


@dataclass(frozen=True)
class Problem:
    """A chain, linearised in the numbers of some of its blocks."""

    fit: Fit
    weights: dict[int, WeightParameters]  # by drive
    modes: ModeParameters | None
    friction: FrictionParameters | None
    of_records: list[Unknowns]  # the offsets first
    linearised: Linearised

    def values_of(self, groups: list[Unknowns], values: Floats) -> list[Floats]:
        return [values[self.linearised.places[group]] for group in groups]

    def applied(self, values: Floats) -> Fit:
        """Return the fit with these values, and with the residual that the linearisation expects of them."""
        fit = self.fit
        for block in filter(None, [*self.weights.values(), self.modes, self.friction]):
            fit = block.applied(fit, self.values_of(block.groups, values))
        offsets = self.values_of(self.of_records, values)[0].reshape(len(fit.chain.offsets), -1).T
        return replace(fit, offsets=offsets, residual=self.linearised.residual(values))


class Solver:
    def __init__(self, samples: Samples) -> None:
        self.samples, self._columns = samples, BasisColumns(samples)
        self._solved: dict[object, Fit] = {}
        self.problem = lru_cache(1)(self._problem)
        self._held_out: dict[Fit, Floats] = {}

    def solve(self, fit: Fit, drive: int | None = None, **changes: Any) -> Fit:
        """Return the fit with the best weights for all drives; or for one, with its basis changed so."""
        if drive is not None:
            return self._solve(fit.with_basis(drive, **changes), (drive,))
        drives = tuple(self.samples.moving_drives)
        if sum(basis.knots for basis in fit.bases) <= _MOST_SPLINES:
            return self._solve(fit, drives)
        for drive in drives * 2:
            fit = self._solve(fit, (drive,))
        return fit

    def polish(self, fit: Fit, drive: int | None = None, steps: int = 4, settled: float = 0.99) -> Fit:
        """Solve for the weights, and move the dynamics until a step leaves this share of the error."""
        fit, least_damping, was_slow = self.solve(fit, drive), 0, False
        for _ in range(steps * self._has_free_dynamics(fit)):
            linearised = (problem := self.problem(fit, True)).linearised
            if error_ratio(linearised.residual(linearised.values), fit.residual) > settled:
                break
            for place in range(least_damping, len(_LM_DAMPINGS)):
                trial = self._checked(problem, linearised.step_within_limits(_LM_DAMPINGS[place]))
                trial = trial if trial.chain.friction else self._solve(trial, fit.drives)
                if (ratio := trial.errors_over(fit)) < 1:
                    break
            else:
                break
            fit, least_damping = trial, max(place - 1, 0)
            if was_slow and ratio > settled:
                break
            was_slow = ratio > settled
        return self._solve(fit, fit.drives) if fit.chain.friction else fit

    def held_out(self, fit: Fit) -> Floats:
        """Return the residual with each fold left out of the weights, and of one step of the dynamics."""
        if not (self._has_free_dynamics(fit) and fit.chain.modes.lags) or fit.chain.friction:
            return fit.held_out
        if fit not in self._held_out:
            self._held_out[fit] = self.problem(fit, True).linearised.held_out()
        return self._held_out[fit]

    def _solve(self, fit: Fit, drives: tuple[int, ...]) -> Fit:
        chain = fit.chain
        given = [
            block for drive, block in enumerate(chain.operators) if drive not in drives or chain.friction
        ]
        if (key := (drives, fit.bases, fit.drifts, chain.modes, chain.friction, *given)) not in self._solved:
            problem = self._problem(replace(fit, drives=drives), False)
            solved, linearised = self._checked(problem, problem.linearised.values), problem.linearised
            # What the linearisation got wrong, it got wrong for each fold too.
            held_out = linearised.held_out() + solved.residual - linearised.residual(linearised.values)
            self._solved[key] = replace(solved, held_out=held_out, log_evidence=linearised.log_evidence())
        return self._solved[key]

    def _has_free_dynamics(self, fit: Fit) -> bool:
        modes = fit.chain.modes
        gains, most = modes.gains[..., 0].size, max(len(self.samples.d) / _ROWS_PER_GAIN, 24)
        return bool(fit.chain.friction) or ((modes.lags or modes.gains.size > 2) and gains <= most)

    def _problem(self, fit: Fit, with_dynamics: bool, prior_std: float | None = None) -> Problem:
        samples, chain, origin = self.samples, fit.chain, fit
        weights = {drive: WeightParameters(self._columns, fit, drive) for drive in fit.drives}
        modes = ModeParameters(samples, fit) if with_dynamics else None
        friction = FrictionParameters(samples, fit) if with_dynamics and chain.friction else None
        for block in weights.values():
            origin = block.at_origin(origin)
        rest = samples.d - samples.estimate(origin)
        targets = rest - sum(block.mean_output for block in weights.values())
        of_records = [
            Unknowns(nuisance.offset_columns(samples), nuisance.OFFSET_STD),
            *nuisance.transients(samples, fit),
        ]
        groups = [group for block in [*weights.values(), modes, friction] if block for group in block.groups]
        loops = []
        for drive, block in weights.items() if not (prior_std or chain.friction) else ():
            alone = rest - sum(other.present_output for other in weights.values() if other is not block)
            loops.append(self._bounds(fit, drive, block, alone, of_records[0]))
        # The operators and the gains could trade any factor, so each drive keeps one gain as it is.
        constraints = [
            modes.gain_at_rest(*path) | (friction.gain_at_rest(*path) if friction else {})
            for path in ((drive, chain.lead_sensor(drive)) for drive in weights)
            if modes
        ]
        redundancy = samples.redundancy(fit.drives[0])
        linearised = Linearised(groups + of_records, targets, loops, constraints, redundancy, prior_std)
        return Problem(fit, weights, modes, friction, of_records, linearised)

    def _bounds(
        self, fit: Fit, drive: int, weights: WeightParameters, d: Floats, offsets: Unknowns
    ) -> Bounds:
        """`d` is what the other drives leave of the measurements."""
        samples, basis, lead = self.samples, fit.bases[drive], fit.chain.lead_sensor(drive)
        known = np.isfinite(d[:, lead])
        loops = bounds.loop_bounds(samples.u[known, drive], d[known, lead], weights.probe_u)
        if basis.knots and not basis.warm:
            plain = self.solve(fit, drive, knots=0)
            on_probes = weights.on_probes(plain.chain.operators[drive]) + plain.offsets[:, lead].mean()
            loops = bounds.near_plain_model(loops, on_probes, plain.rms_error(lead))
        on_offsets = np.outer(np.arange(samples.d.shape[1]) == lead, offsets.columns.mean(axis=0)).ravel()
        return Bounds(
            loops.middle - weights.mean_on_probes[:, 0],
            loops.reach,
            weights.probe_rows | {offsets: on_offsets},
        )

    def _checked(self, problem: Problem, values: Floats) -> Fit:
        """Apply the values. Friction is not linear in the weights, so its residual comes from a run."""
        fit = problem.applied(values)
        if not fit.chain.friction:
            return fit
        residual = self.samples.d - self.samples.estimate(fit)
        for group, own in zip(problem.of_records, problem.values_of(problem.of_records, values), strict=True):
            residual -= group.columns @ own.reshape(residual.shape[1], -1).T
        return replace(fit, residual=residual)
