"""The rows that a fit uses, and what a chain makes of them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from rtident.base.block import Floats, column
from rtident.numerics.excitation import strokes
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.operators import Operators
from rtident.numerics.hysteresis.start import Start
from rtident.numerics.regression.excerpts import Excerpt, Excerpts, learnt_places
from rtident.numerics.regression.residuals import clipped, white_part
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.kernels import basis_chunks

_RUN_IN_SAMPLES = 2000  # of an excerpt from the middle of a record, for the dynamics to settle
_SITUATIONS_PER_RANGE = 20
_MIN_DRIFT_ROWS = 40
_STILL = 1e-3  # normalised: a drive that moves less shows nothing


class Samples:
    """Up to `max_rows` of the excerpts' usable samples, in order of record and time."""

    def __init__(self, excerpts: Excerpts, max_rows: int) -> None:
        self.excerpts, self.each = excerpts, list(map(clipped, excerpts.each))
        usable = [learnt_places(excerpt.d) for excerpt in self.each]
        learnt = np.concatenate([excerpt.u[at] for excerpt, at in zip(self.each, usable, strict=True)])
        self.ends = np.column_stack([learnt.min(axis=0), learnt.max(axis=0)])  # of each drive
        self.moving_drives: list[int] = np.flatnonzero(np.ptp(self.ends, axis=1) > _STILL).tolist()
        for number, excerpt in enumerate(self.each):
            if excerpt.state is not None:
                usable[number] = usable[number][usable[number] >= min(_RUN_IN_SAMPLES, len(excerpt.d) // 8)]
        # At random, or a periodic drive might be seen at a few phases only.
        share, rng = max_rows / max(sum(map(len, usable)), 1), np.random.default_rng(0)
        self.is_complete = share >= 1  # so neighbouring rows are neighbouring samples
        self.rows_at = [at[rng.random(len(at)) < max(share, 50 / max(len(at), 1))] for at in usable]
        self.u, self.d = (self.at_rows([getattr(excerpt, name) for excerpt in self.each]) for name in "ud")
        pairs = list(zip(self.each, self.rows_at, strict=True))
        self.conditions = self.at_rows([excerpt.condition_columns for excerpt in self.each])
        self.record = np.concatenate([np.full(len(at), excerpt.record) for excerpt, at in pairs])
        self.time_s = np.concatenate([excerpt.first_sample + at for excerpt, at in pairs]) / excerpts.rate_hz
        self.record_count = 1 + max(excerpt.record for excerpt in self.each)
        self.stroke_count = max(
            sum(len(strokes(excerpt.u[-(1 << 16) :, drive])) + 1 for excerpt in self.each)
            for drive in range(len(self.ends))
        )
        self.operator_output = lru_cache(2 * len(self.ends) + 2)(self._operator_output)
        self.redundancy = lru_cache(None)(self._redundancy)

    def at_rows(self, signals: Sequence[Floats]) -> Floats:
        """Return the rows of signals that span one excerpt each."""
        return np.concatenate([signal[at] for signal, at in zip(signals, self.rows_at, strict=True)])

    def state_before(self, excerpt: Excerpt, drive: int, starts: Sequence[Start]) -> Floats:
        if excerpt.state is not None:
            return excerpt.state[drive].copy()
        return starts[excerpt.record].state(excerpt.u[0, drive], self.excerpts.scaling.of(0, drive))

    def operator_outputs(self, fit: Fit) -> list[Floats]:
        """Return what goes into the dynamics, as (samples, drives) for each whole excerpt."""
        blocks = enumerate(zip(fit.chain.operators, fit.bases, strict=True))
        silent = [np.zeros(len(excerpt.u)) for excerpt in self.each]
        outputs = [
            self.operator_output(drive, block, basis.starts) if block.moves else silent
            for drive, (block, basis) in blocks
        ]
        return [np.column_stack(columns) for columns in zip(*outputs, strict=True)]

    def estimate(self, fit: Fit) -> Floats:
        """Return the chain's output at the rows."""
        if not (any(block.moves for block in fit.chain.operators)) and fit.chain.is_linear_in_weights:
            return np.broadcast_to(fit.chain.offsets, self.d.shape)
        chain, pairs = fit.chain, zip(self.each, self.operator_outputs(fit), strict=True)
        return self.at_rows(
            [chain.run_dynamics(excerpt.u, v, chain.dynamics_at_rest(v[0])) for excerpt, v in pairs]
        )

    def without_drift(self, fit: Fit) -> list[Excerpt]:
        """Return the excerpts less a smooth curve through what the fit has put down to each record."""
        ends = np.cumsum([len(at) for at in self.rows_at])[:-1]
        nuisance, each = np.split(self.d - self.estimate(fit) - fit.residual, ends), []
        for excerpt, at, table in zip(self.each, self.rows_at, nuisance, strict=True):
            d, places = excerpt.d.copy(), np.linspace(-1, 1, len(excerpt.d))
            for own, values in zip(d.T, table.T, strict=True):
                if (known := np.isfinite(values)).sum() > _MIN_DRIFT_ROWS:
                    shapes = np.vander(places[at][known], 3)
                    curve = np.polyval(np.linalg.lstsq(shapes, values[known])[0], places)
                    own -= curve - curve[at[known][-1]]
            each.append(replace(excerpt, d=d))
        return each

    def noise(self, fit: Fit) -> Floats:
        """Return each sensor's noise, from its error on the excerpt in which it has most samples."""
        outputs, noises = self.operator_outputs(fit), np.empty(self.d.shape[1])
        fullest = np.argmax([np.isfinite(excerpt.d).sum(axis=0) for excerpt in self.each], axis=0)
        for place in np.unique(fullest):
            excerpt, v = self.each[place], outputs[place]
            errors = excerpt.d - fit.chain.run_dynamics(excerpt.u, v, fit.chain.dynamics_at_rest(v[0]))
            noises[fullest == place] = [*map(white_part, errors.T[fullest == place])]
        return noises

    def _operator_output(self, drive: int, block: Operators, starts: tuple[Start, ...]) -> list[Floats]:
        return [
            block.run(column(excerpt.u, drive), self.state_before(excerpt, drive, starts))
            for excerpt in self.each
        ]

    def _redundancy(self, drive: int) -> tuple[float, float]:
        """Return how many rows there are for each stroke of a drive, and for each different situation.

        Situations differ clearly in the drive, in where it came from, or in its speed.
        """
        span, travel, rows = np.ptp(self.ends[drive]) or 1, 1e-9, []
        alphas = terms.step_shares(self.excerpts.rate_hz, start_fades=False)
        for excerpt, at in zip(self.each, self.rows_at, strict=True):
            u, state = (
                column(excerpt.u, drive),
                self.state_before(excerpt, drive, [Start()] * self.record_count),
            )
            travel += abs(np.diff(u[learnt_places(excerpt.d)])).sum()
            for first, chunk in basis_chunks(u, state, alphas):
                rows.append(chunk[at[(at >= first) & (at < first + len(chunk))] - first])
        table = np.concatenate(rows)
        places = table[:, [terms.LINEAR, terms.STOPS + 3, terms.STOPS + 6]] * _SITUATIONS_PER_RANGE / span
        speeds = np.log2(abs(table[:, terms.FAST + 1]) + 1e-3) * self.excerpts.has_clock
        situations = len(np.unique(np.rint(np.column_stack([places, speeds])), axis=0))
        return len(self.d) * span / travel, len(self.d) / situations
