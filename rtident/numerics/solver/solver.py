"""Fits the numbers of a chain, one drive at a time.

The output is linear in a drive's weights, so they are solved anew for each choice of the rest (variable
projection). That rest moves by Levenberg-Marquardt steps. Each block gives its own unknowns.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Protocol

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

_SETTLED = 0.99  # a step that leaves more of the error is not worth its time
_LM_DAMPINGS = (0.0, 1e-5, 1e-3, 1e-2, 0.1, 1.0)
_ROWS_PER_GAIN = 50  # with fewer, the gains stay as the search for modes has fitted them on more rows


class Parameters(Protocol):
    """One block's numbers."""

    groups: list[Unknowns]

    def applied(self, fit: Fit, values: list[Floats]) -> Fit:
        """Return the fit with the values that were found for each group."""


@dataclass(frozen=True)
class Problem:
    """A chain, linearised in the numbers of some of its blocks. The weights come first."""

    fit: Fit
    blocks: list[Any]
    of_records: list[Unknowns]  # the offsets first
    linearised: Linearised

    def values_of(self, groups: list[Unknowns], values: Floats) -> list[Floats]:
        return [values[self.linearised.places[group]] for group in groups]

    def applied(self, values: Floats) -> Fit:
        """Return the fit with these values, and with the residual that the linearisation expects of them."""
        fit = self.fit
        for block in self.blocks:
            fit = block.applied(fit, self.values_of(block.groups, values))
        offsets = self.values_of(self.of_records, values)[0].reshape(len(fit.chain.offsets), -1).T
        return replace(fit, offsets=offsets, residual=self.linearised.residual(values))


class Solver:
    def __init__(self, samples: Samples) -> None:
        self.samples, self._columns = samples, BasisColumns(samples)
        self._solved: dict[object, Fit] = {}
        self.problem = lru_cache(2)(self._problem)

    def solve(self, fit: Fit, drive: int, **changes: Any) -> Fit:
        """Return the fit with the best weights for one drive, after these changes to its basis."""
        fit = replace(fit.with_basis(drive, **changes), drive=drive)
        chain = fit.chain
        given = [block for place, block in enumerate(chain.operators) if place != drive or chain.friction]
        if (key := (drive, fit.bases, fit.drifts, chain.modes, chain.friction, *given)) not in self._solved:
            problem = self._problem(fit, drive, False)
            solved, linearised = self._checked(problem, problem.linearised.values), problem.linearised
            # What the linearisation got wrong, it got wrong for each fold too.
            held_out = linearised.held_out() + solved.residual - linearised.residual(linearised.values)
            self._solved[key] = replace(solved, held_out=held_out, log_evidence=linearised.log_evidence())
        return self._solved[key]

    def polish(self, fit: Fit, drive: int, steps: int = 4) -> Fit:
        """Solve for a drive's weights, and move the dynamics for as long as that helps."""
        fit, least_damping, was_slow = self.solve(fit, drive), 0, False
        for _ in range(steps * self._has_free_dynamics(fit)):
            problem = self.problem(fit, drive, True)
            if error_ratio(problem.linearised.residual(problem.linearised.values), fit.residual) > _SETTLED:
                break
            for place in range(least_damping, len(_LM_DAMPINGS)):
                trial = self._checked(problem, problem.linearised.step_within_limits(_LM_DAMPINGS[place]))
                trial = trial if trial.chain.friction else self.solve(trial, drive)
                if (ratio := trial.errors_over(fit)) < 1:
                    break
            else:
                break
            fit, least_damping = trial, max(place - 1, 0)
            if was_slow and ratio > _SETTLED:
                break
            was_slow = ratio > _SETTLED
        return self.solve(fit, drive)

    def held_out(self, fit: Fit) -> Floats:
        """Return the residual with each fold left out of the weights, and of one step of the dynamics."""
        if not (self._has_free_dynamics(fit) and fit.chain.modes.lags) or fit.chain.friction:
            return fit.held_out
        return self.problem(fit, fit.drive, True).linearised.held_out()

    def _has_free_dynamics(self, fit: Fit) -> bool:
        modes = fit.chain.modes
        gains = 2 * len(modes.gains) * modes.gains.shape[1] * len(fit.bases)
        return (modes.lags or len(modes.offsets) > 1) and gains <= max(
            len(self.samples.d) / _ROWS_PER_GAIN, 24
        )

    def _problem(self, fit: Fit, drive: int, with_dynamics: bool, prior_std: float | None = None) -> Problem:
        samples, weights = self.samples, WeightParameters(self._columns, fit, drive)
        blocks: list[Parameters] = [weights]
        if with_dynamics:
            blocks.append(ModeParameters(samples, fit, drive))
            blocks += [FrictionParameters(samples, fit, drive)] if fit.chain.friction else []
        targets = samples.d - samples.estimate(weights.origin)
        loops = None if prior_std else self._bounds(fit, drive, weights, targets)
        records = nuisance.offset_columns(samples)
        on_bounds = np.outer(
            np.arange(targets.shape[1]) == fit.chain.lead_sensor(drive), records.mean(axis=0)
        )
        of_records = [
            Unknowns(records, nuisance.OFFSET_STD, on_bounds=on_bounds.reshape(1, -1)),
            *nuisance.transients(samples, fit),
        ]
        groups = [group for block in blocks for group in block.groups] + of_records
        linearised = Linearised(
            groups, targets - weights.mean_output, loops, samples.redundancy(drive), prior_std
        )
        return Problem(fit, blocks, of_records, linearised)

    def _bounds(self, fit: Fit, drive: int, weights: WeightParameters, targets: Floats) -> Bounds | None:
        basis, lead = fit.bases[drive], fit.chain.lead_sensor(drive)
        if fit.chain.friction or not (known := np.isfinite(targets[:, lead])).any():
            return None
        loops = bounds.loop_bounds(self.samples.u[known, drive], targets[known, lead], weights.probe_u)
        if basis.knots and not basis.warm:
            plain = self.solve(fit, drive, knots=0)
            on_probes = weights.on_probes(plain.chain.operators[drive]) + plain.offsets[:, lead].mean()
            loops = bounds.near_plain_model(loops, on_probes, plain.rms_error(lead))
        return replace(loops, middle=loops.middle - weights.mean_on_probes[:, 0])

    def _checked(self, problem: Problem, values: Floats) -> Fit:
        """Apply the values. Friction is not linear in the weights, so its residual comes from a run."""
        fit = problem.applied(values)
        if not fit.chain.friction:
            return fit
        residual = self.samples.d - self.samples.estimate(fit)
        for group, own in zip(problem.of_records, problem.values_of(problem.of_records, values), strict=True):
            residual -= group.columns @ own.reshape(residual.shape[1], -1).T
        return replace(fit, residual=residual)
