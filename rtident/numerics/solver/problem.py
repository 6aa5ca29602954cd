"""A chain, linearised in the numbers of some of its blocks. Each block gives its own unknowns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.solver import bounds, nuisance
from rtident.numerics.solver.actuator_parameters import (
    AmplifierParameters,
    CreepParameters,
    IntegratorParameters,
    WideningParameters,
)
from rtident.numerics.solver.curve_parameters import CurveParameters
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.friction_parameters import FrictionParameters
from rtident.numerics.solver.linearised import Bounds, Linearised, Rows, Unknowns
from rtident.numerics.solver.mode_parameters import ModeParameters
from rtident.numerics.solver.weight_parameters import BasisColumns, WeightParameters


class Parameters(Protocol):
    """One block's numbers. With all of its unknowns at zero, the output would be higher by `mean_output`."""

    groups: list[Unknowns]
    mean_output: Floats

    def applied(self, fit: Fit, values: list[Floats]) -> Fit:
        """Return the fit with the values that were found for each group."""


class Problem:
    """It has the weights of the fit's `drives`, and `with_dynamics` the numbers of all other blocks too.

    `without_surface` solves a drive without its surface. A `prior_std` replaces all priors and bounds.
    """

    def __init__(
        self, columns: BasisColumns, fit: Fit, without_surface: Callable[[Fit, int], Fit], *,
        with_dynamics: bool, prior_std: float | None = None,
    ) -> None:  # fmt: skip
        samples, chain = columns.samples, fit.chain
        self._samples, self._fit = samples, fit
        motion = samples.estimate(fit.with_blocks(curves=None)) if chain.curves else np.empty(0)
        curve_slopes = chain.curves.slopes(motion) if chain.curves else None
        self.weights = {drive: WeightParameters(columns, fit, drive, curve_slopes) for drive in fit.drives}
        self.modes = ModeParameters(samples, fit) if with_dynamics else None
        self.friction = FrictionParameters(samples, fit) if with_dynamics and chain.friction else None
        self.creeps: dict[int, CreepParameters] = {}
        self._blocks: list[Parameters] = [*self.weights.values(), *filter(None, [self.modes, self.friction])]
        if with_dynamics:
            self._blocks += self._actuator_blocks()
            self._blocks += [CurveParameters(chain.curves, motion)] if chain.curves else []
        self._offsets = Unknowns(nuisance.offset_columns(samples), nuisance.OFFSET_STD)
        self._conditions = nuisance.conditions(samples)
        self._of_records = [self._offsets, *nuisance.transients(samples, fit), *self._conditions]

        origin = fit
        for weights in self.weights.values():
            origin = weights.at_origin(origin)
        left = samples.d - samples.estimate(origin)
        is_bounded = not (prior_std or chain.friction)
        self.linearised = Linearised(
            [group for block in self._blocks for group in block.groups] + self._of_records,
            left - sum(block.mean_output for block in self._blocks),
            [self._bounds(drive, left, without_surface) for drive in fit.drives if is_bounded],
            [self._gain_at_rest(self.modes, drive) for drive in fit.drives] if self.modes else [],
            samples.redundancy(fit.drives[0]),
            prior_std,
        )

    def applied(self, values: Floats) -> Fit:
        """Return the fit with these values, and with the residual that the linearisation expects of them."""
        fit, places = self._fit, self.linearised.places
        for block in self._blocks:
            fit = block.applied(fit, [values[places[group]] for group in block.groups])
        offsets = values[places[self._offsets]].reshape(len(fit.chain.offsets), -1).T
        effects = nuisance.condition_effects(
            [values[places[group]] for group in self._conditions], len(offsets.T)
        )
        return replace(
            fit, offsets=offsets, condition_effects=effects, residual=self.linearised.residual(values)
        )

    def checked(self, values: Floats) -> Fit:
        """Like `applied`. Where the output is not linear in the weights, the residual comes from a run."""
        if (fit := self.applied(values)).chain.is_linear_in_weights:
            return fit
        residual = self._samples.d - self._samples.estimate(fit)
        for group in self._of_records:
            residual -= group.output(values[self.linearised.places[group]])
        return replace(fit, residual=residual)

    def _actuator_blocks(self) -> list[Parameters]:
        fit, found = self._fit, list[Parameters]()
        blocks = {drive: fit.chain.operators[drive] for drive in fit.drives}
        if any(block.has_timed_blocks for block in blocks.values()):
            estimate = self._samples.estimate(fit)
            for drive, block in blocks.items():
                found += [AmplifierParameters(self._samples, fit, drive, estimate)] if block.amplifier else []
                found += (
                    [IntegratorParameters(self._samples, fit, drive, estimate)] if block.integrator else []
                )
                found += [WideningParameters(self._samples, fit, drive, estimate)] if block.widening else []
                if block.creep:
                    self.creeps[drive] = CreepParameters(self._samples, fit, drive, estimate)
        return found + list(self.creeps.values())

    def _gain_at_rest(self, modes: ModeParameters, drive: int) -> Rows:
        """The operators and the gains could trade any factor, so each drive keeps one gain as it is."""
        path = drive, self._fit.chain.lead_sensor(drive)
        return modes.gain_at_rest(*path) | (self.friction.gain_at_rest(*path) if self.friction else {})

    def _bounds(self, drive: int, left: Floats, without_surface: Callable[[Fit, int], Fit]) -> Bounds:
        fit, weights, lead = self._fit, self.weights[drive], self._fit.chain.lead_sensor(drive)
        if fit.chain.is_linear_in_weights:  # the origin has none of the drives that are solved for
            own = left - sum(other.present_output for other in self.weights.values() if other is not weights)
        else:
            own = left + weights.present_output
        known = np.isfinite(own[:, lead])
        loops = bounds.loop_bounds(self._samples.u[known, drive], own[known, lead], weights.probe_u)
        if fit.bases[drive].knots and not fit.bases[drive].warm:
            plain = without_surface(fit, drive)
            on_probes = weights.on_probes(plain.chain.operators[drive]) + plain.offsets[:, lead].mean()
            loops = bounds.near_plain_model(loops, on_probes, plain.rms_error(lead))
        on_offsets = np.outer(np.arange(left.shape[1]) == lead, self._offsets.columns.mean(axis=0)).ravel()
        rows = weights.probe_rows | {self._offsets: on_offsets}
        return Bounds(loops.middle - weights.mean_on_probes[:, 0], loops.reach, rows)
