"""The weights of one drive's operators as unknowns. Their columns are the basis, as the sensors see it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rtident.base.block import Flags, Floats, column
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.amplifier import Amplifier, run_amplifier
from rtident.numerics.hysteresis.creep import Creep
from rtident.numerics.hysteresis.modes import Modes, amplitude_shares
from rtident.numerics.hysteresis.operators import Operators
from rtident.numerics.hysteresis.start import Start
from rtident.numerics.hysteresis.surface import CURVES, Surface
from rtident.numerics.hysteresis.widening import Widening, run_widening
from rtident.numerics.regression.excerpts import Excerpt
from rtident.numerics.solver.bounds import probe_basis
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.friction_parameters import load_slopes
from rtident.numerics.solver.kernels import basis_chunks, filter_columns
from rtident.numerics.solver.linearised import Rows, Unknowns
from rtident.numerics.solver.priors import groups_of
from rtident.numerics.solver.samples import Samples


class BasisKey(NamedTuple):
    """All that a drive's basis depends on."""

    drive: int
    starts: tuple[Start, ...]
    knots: int
    ends: tuple[float, float]  # of the surface, normalised
    amplifier: Amplifier | None
    widening: Widening | None
    creep: Creep | None


class BasisColumns:
    """Passes a drive's basis through the modes. It keeps the last results, which other priors can use."""

    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self.through_modes = lru_cache(len(samples.ends) + 1)(self._through_modes)

    def chunks(
        self, excerpt: Excerpt, key: BasisKey, wanted: Flags | None = None
    ) -> Iterator[tuple[int, Floats]]:
        excerpts, u = self.samples.excerpts, column(excerpt.u, key.drive)
        if key.amplifier:
            u = run_amplifier(
                u, *key.amplifier.steps(excerpts.rate_hz, np.ptp(excerpts.scaling.drive_ranges[key.drive]))
            )
        if key.widening:
            u, _ = run_widening(u, key.widening.numbers(excerpts.rate_hz))
        state = self.samples.state_before(excerpt, key.drive, key.starts)
        alphas, creep = (
            terms.step_shares(excerpts.rate_hz, start_fades=False),
            np.array(key.creep.weights if key.creep else ()),
        )
        return basis_chunks(
            u, state, alphas, key.knots, np.array(key.ends), None if key.creep else wanted, creep
        )

    def _through_modes(self, modes: Modes, key: BasisKey) -> Floats:
        samples, gains = self.samples, np.ascontiguousarray(modes.gains[:, :, key.drive])
        out, done = np.zeros((*samples.d.shape, terms.COUNT + CURVES * key.knots)), 0
        for excerpt, rows_at in zip(samples.each, samples.rows_at, strict=True):
            at, wanted = np.maximum(rows_at - modes.delay_samples, 0), np.full(len(excerpt.u), modes.rings)
            wanted[at] = wanted[np.maximum(at - 1, 0)] = True  # without a mode, two samples make a row
            amplitudes = np.roll(amplitude_shares(excerpt.u, modes.amplitudes), -modes.delay_samples)
            for first, chunk in self.chunks(excerpt, key, wanted):
                if not first:
                    state = np.tile(chunk[0], (2, gains.shape[1], 1))
                low, high = np.searchsorted(at, [first, first + len(chunk)])
                filter_columns(
                    chunk, wanted[first:], amplitudes[first:], modes.feedback, gains, state,
                    at[low:high] - first, out[done + low : done + high],
                )  # fmt: skip
            done += len(at)
        return out


class WeightParameters:
    """The weights are the prior's mean, and each group's root times its unknowns.

    They are linearised at `at_origin`. The prior's mean would raise the output by `mean_output` from there.
    """

    def __init__(self, columns: BasisColumns, fit: Fit, drive: int, curve_slopes: Floats | None) -> None:
        samples, basis, block = columns.samples, fit.bases[drive], fit.chain.operators[drive]
        self._drive, self._basis, self._learnt_ends = drive, basis, samples.ends[drive]
        self._ends = basis.warm.arrays[3] if basis.warm and basis.warm.surface else self._learnt_ends
        width = terms.COUNT + CURVES * basis.knots
        key = BasisKey(
            drive,
            basis.starts,
            basis.knots,
            tuple(self._ends.tolist()),
            block.amplifier,
            block.widening,
            block.creep,
        )
        self._priors = groups_of(
            basis, float(np.ptp(self._ends)), creeps=samples.excerpts.has_clock and not block.creep
        )
        self._mean = _coefficients(basis.warm, width) if basis.warm else np.zeros(width)
        self._mean[terms.START] = 0  # a record's offset stands for it

        # Where the output is linear in them, the weights can be linearised at zero, which needs no run.
        friction, self._is_linear = fit.chain.friction, fit.chain.is_linear_in_weights
        self._present = present = np.zeros(width) if self._is_linear else _coefficients(block, width)
        through_modes = columns.through_modes(fit.chain.frictionless_modes, key)
        self.present_output = through_modes @ _coefficients(block, width)
        slopes = self._per_unknown(through_modes, present)
        if friction:
            shapes = np.column_stack(self._per_unknown(np.eye(width), present))
            changes = [
                np.concatenate([chunk @ shapes for _, chunk in columns.chunks(each, key)])
                for each in samples.each
            ]
            added = load_slopes(
                samples, self.at_origin(fit), [friction.drive_gains[drive] * each for each in changes]
            )
            edges = np.cumsum([part.shape[-1] for part in slopes])[:-1]
            slopes = [own + more for own, more in zip(slopes, np.split(added, edges, axis=-1), strict=True)]
        if curve_slopes is not None:
            slopes = [curve_slopes @ own for own in slopes]
        self.mean_output = slopes[-1][..., 0]

        lead_gain = fit.chain.modes.gains_at_rest[drive, fit.chain.lead_sensor(drive)]
        probes = probe_basis(block, basis.starts[0], self._learnt_ends, basis.knots, self._ends)
        self.probe_u, self._probes = probes[:, terms.LINEAR], lead_gain * probes
        *on_probes, self.mean_on_probes = self._per_unknown(self._probes, np.zeros(width))
        self.groups = [
            Unknowns(own, prior.prior_std) for prior, own in zip(self._priors, slopes, strict=False)
        ]
        self.probe_rows: Rows = dict(zip(self.groups, on_probes, strict=True))

    def at_origin(self, fit: Fit) -> Fit:
        if not self._is_linear:
            return self._with_coefficients(fit, self._present)
        block = replace(fit.chain.operators[self._drive], weights=np.zeros(terms.COUNT), surface=None)
        return fit.with_operators(self._drive, block)

    def on_probes(self, block: Operators) -> Floats:
        """Return what the terms of these operators give the lead sensor on the rows of the bounds."""
        return self._probes[:, : terms.COUNT] @ block.weights

    def gradients(self, gradient: Floats) -> list[Floats]:
        """Turn a figure's gradient by the terms' weights into one for each group."""
        padded = np.pad(gradient, (0, len(self._mean) - len(gradient)))
        return self._per_unknown(padded, self._mean)[:-1]

    def applied(self, fit: Fit, values: list[Floats]) -> Fit:
        coefficients = self._mean.copy()
        for prior, own in zip(self._priors, values, strict=True):
            coefficients[prior.places] += prior.root @ own
        return self._with_coefficients(fit, coefficients)

    def _per_unknown(self, table: Floats, present: Floats) -> list[Floats]:
        """From a column for each coefficient to each group's columns, and last one for the mean."""
        rows = table.reshape(-1, table.shape[-1])
        parts = [rows[:, prior.places] @ prior.root for prior in self._priors]
        parts.append(rows @ (self._mean - present)[:, None])
        return [part.reshape(*table.shape[:-1], -1) for part in parts]

    def _with_coefficients(self, fit: Fit, coefficients: Floats) -> Fit:
        block, (weights, curves) = fit.chain.operators[self._drive], np.split(coefficients, [terms.COUNT])
        surface = None
        if self._basis.knots:
            knots_range = block.scaling.to_drive(self._ends).tolist()
            surface = Surface(drive_range=knots_range, curves=curves.reshape(CURVES, -1).tolist())
        low, high = block.scaling.to_drive(self._learnt_ends).tolist()
        start = max(
            self._basis.starts, key=lambda own: (self._basis.starts.count(own), np.ptp(own.turns or [0]))
        )
        block = replace(block, weights=weights, surface=surface, start=start, drive_range=(low, high))
        return fit.with_operators(self._drive, block)


def _coefficients(block: Operators, width: int) -> Floats:
    """Return the weights and the curves in a row. A surface of another size counts as none."""
    row = np.append(block.weights, block.arrays[2])
    return row if len(row) == width else np.pad(block.weights, (0, width - terms.COUNT))
