"""A fit of records of different rates, as a fit at the highest of them."""

from dataclasses import replace

import numpy as np

from rtident.base.errors import InputError
from rtident.base.progress import Progress
from rtident.numerics.model import ChainModel
from rtident.numerics.record import Part, scaling_of
from rtident.numerics.refine.batch import fit_batch
from rtident.numerics.refine.selection import Selection
from rtident.numerics.regression.chain_errors import residuals_of
from rtident.numerics.regression.excerpts import take_excerpts
from rtident.offline.consistency import common_signals
from rtident.offline.fitting import FitRequest, FitResult, check_request, split_index
from rtident.offline.mixed_rates import Timing, on_fastest_clock
from rtident.rig.models import ModelSettings, starting_model


class OneClock:
    """Its `request` has all records at one rate. It is the given one if they had that already."""

    def __init__(self, request: FitRequest, progress: Progress) -> None:
        check_request(request)
        self.request, self._clocked = request, on_fastest_clock(request.records, request.tests)
        self._learnt = self._clocked[: len(request.records)]
        if self._clocked and any(record.conditions for record in request.records):
            raise InputError("records with conditions must have one rate. Bring them to one with --resample")
        if self._clocked:
            self._timing = self._best_timing(progress)
            records = [one.record(self._timing) for one in self._clocked]
            self.request = replace(
                request, records=records[: len(self._learnt)], tests=records[len(self._learnt) :]
            )

    def in_own_samples(self, result: FitResult) -> FitResult:
        """Return the result of `request`, counting only the samples that the records really have."""
        if not self._clocked:
            return result
        flags = [one.own_samples() for one in self._clocked]
        is_own, fillers = np.concatenate(flags[: len(self._learnt)]), np.count_nonzero(~np.concatenate(flags))
        models = {
            name: replace(
                fitted,
                estimate=fitted.estimate[is_own] if len(fitted.estimate) else fitted.estimate,
                rejected_samples=max(fitted.rejected_samples - int(fillers), 0),
            )
            for name, fitted in result.models.items()
        }
        samples, share = int(is_own.sum()), self.request.validate or 0
        ends = [max(block.end_sample for block in one.own.blocks()) for one in self._learnt]
        rates = ", ".join(
            f"{hz:g}" for hz in sorted({one.own.rate_hz for one in self._clocked if one.ratio > 1})
        )
        note = f"the model is for {result.rate_hz:g} Hz. At {rates} Hz the drive counts as {self._timing}"
        return replace(
            result, samples=samples, held_back_samples=round(samples * share),
            lost_samples=sum(ends) - samples, models=models, notes=[*result.notes, note],
        )  # fmt: skip

    def _best_timing(self, progress: Progress) -> Timing:
        """A drive is held, unless the learning samples clearly say otherwise."""
        best, best_residuals, rate_hz = Timing.HELD, None, self._learnt[0].rate_hz
        units, axes = common_signals([one.own for one in self._clocked])
        for number, timing in enumerate(Timing if any(one.ratio > 1 for one in self._learnt) else ()):
            progress("finding the slower drives' timing", number / len(Timing))
            records = [one.record(timing) for one in self._learnt]
            parts = [Part(record, ((0, split_index(record, self.request.validate)),)) for record in records]
            excerpts = take_excerpts(parts, scaling := scaling_of(parts), rate_hz)
            blank = starting_model(
                "hysteresis", ModelSettings(), rate_hz, units, scaling.model_copy, axes=axes
            )
            assert isinstance(blank, ChainModel)
            residuals = residuals_of(fit_batch(blank, excerpts, None, Selection())._chain(), excerpts)
            if best_residuals is None or Selection().takes(timing, best_residuals, residuals):
                best, best_residuals = timing, residuals
        return best
