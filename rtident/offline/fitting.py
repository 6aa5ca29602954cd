"""Stored samples, through the same estimators and metrics as a live run."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtident.base.block import Block, Event, Floats
from rtident.base.errors import InputError
from rtident.base.progress import Progress, ignore_progress
from rtident.base.settings import choices
from rtident.base.settings import validate as validate_settings
from rtident.files.record import Record, check_rate_hz, split_at_gaps
from rtident.files.selection import Selection
from rtident.files.source import Column
from rtident.files.sources import open_record
from rtident.numerics.estimator import Estimator, Window
from rtident.numerics.metrics import Errors
from rtident.numerics.model import DEFAULT_KIND, KINDS, Model, Units
from rtident.numerics.signals import as_signal
from rtident.numerics.verdict import Stretches, Verdict
from rtident.rig.models import ModelSettings, starting_model


@dataclass(frozen=True)
class FittedModel:
    model: Model
    tracking: Errors
    frozen: Errors
    estimate: Floats  # one per sample: before its update while learning, frozen afterwards
    rejected_samples: int
    verdict: Verdict | None  # if there was a validation


@dataclass(frozen=True)
class FitResult:
    samples: int
    held_back_samples: int  # if any, both errors are scored on these alone
    rate_hz: float
    lost_samples: int
    models: dict[str, FittedModel]
    events: list[Event]  # stalls and divergences
    notes: list[str]  # what the reader assumed or left out


def fit(
    drive: ArrayLike,
    measured: ArrayLike,
    rate_hz: float,
    *,
    models: Sequence[str] = (),
    validate: float | None = None,
    warm_start: Model | None = None,
    settings: dict[str, Any] | None = None,
) -> FitResult:
    """Learn a model from arrays in physical units.

    `models` names the kinds to learn. `validate` is the share at the end that the model does not learn from.
    `settings` has the keys of a rig file's model.
    """
    drive, measured = as_signal(drive, "drive"), as_signal(measured, "measured")
    if len(drive) != len(measured):
        raise InputError(
            f"drive has {len(drive)} samples and measured {len(measured)}; they must be equally long"
        )
    index, railed = np.arange(len(drive)), np.zeros(len(drive), np.bool_)
    record = Record(
        len(drive), check_rate_hz(rate_hz), Units(), lambda: split_at_gaps(index, drive, measured, railed)
    )
    return fit_record(record, models, validate, warm_start, settings)


def fit_file(
    path: str | PathLike[str],
    *,
    drive: Column | None = None,
    measured: Column | None = None,
    rate_hz: float | None = None,
    models: Sequence[str] = (),
    validate: float | None = None,
    warm_start: Model | None = None,
    settings: dict[str, Any] | None = None,
    **reading: Any,
) -> FitResult:
    """Like `fit`, for a file of any format or a run folder, which brings its own models and settings.

    Further keywords say how to read it: start_s, end_s, drive_scale, drive_unit, measured_scale,
    measured_unit, time, sheet and decimal.
    """
    record = open_record(
        Path(path), {"drive": drive, "measured": measured}, rate_hz, validate_settings(Selection, reading)
    )
    return fit_record(record, models, validate, warm_start, settings)


def fit_record(
    record: Record,
    names: Sequence[str],
    validate: float | None,
    warm_start: Model | None,
    settings: dict[str, Any] | None = None,
    *,
    keep_estimates: bool = True,
    progress: Progress = ignore_progress,
    watch: Callable[[Block, list[Floats], dict[str, list[Window]]], None] = lambda *_: None,
) -> FitResult:
    """`watch` gets each block, with the estimates and the windows that it completed."""
    learn_samples = learn_samples_of(record.samples, validate)
    starts = _starting_models(record, names, learn_samples, warm_start, settings)
    fits = [_Fit(name, model, record, keep_estimates) for name, model in starts.items()]
    stretches = Stretches(record.changes)
    done = end_sample = 0
    for block in record.blocks():
        split = min(max(learn_samples - done, 0), len(block))
        for part in filter(len, (block.part(0, split), block.part(split))):
            estimates = [one.process(part, done, held_back=done >= learn_samples) for one in fits]
            watch(part, estimates, {name: one.windows for name, one in zip(starts, fits, strict=True)})
            if not validate:
                stretches.note(part, estimates)
            elif done < learn_samples:
                stretches.evidence.add_learning(part)
            else:
                stretches.evidence.add_validation(part, estimates)
            done += len(part)
        end_sample = block.end_sample
        progress("fitting", done / record.samples)
    fitted = {name: one.result(end_sample) for name, one in zip(starts, fits, strict=True)}
    for name, verdict in stretches.evidence.verdicts({name: f.model for name, f in fitted.items()}).items():
        fitted[name] = replace(fitted[name], verdict=verdict)
    unjudged = bool(validate) and not all(one.verdict for one in fitted.values())
    notes = record.notes + ["there are too few usable samples for a verdict"] * unjudged
    events = [event for one in fits for event in one.events]
    return FitResult(done, done - learn_samples, record.rate_hz, end_sample - done, fitted, events, notes)


class _Fit:
    """One model's way through a record.

    On held-back samples a frozen copy is scored while the original goes on tracking, so that the two errors
    describe the same samples.
    """

    def __init__(self, name: str, start: Model, record: Record, keep_estimates: bool) -> None:
        self.events: list[Event] = []
        self.windows: list[Window] = []  # of the latest block
        self._tracker = Estimator(name, start)
        for change in record.changes:
            self._tracker.plan(change)
        self._held: Estimator | None = None
        self._estimate = np.empty(record.samples if keep_estimates else 0)

    def process(self, block: Block, position: int, *, held_back: bool) -> Floats:
        if held_back and not self._held:
            self._held = self._tracker.split_for_validation()
        outcome = self._tracker.process(block)
        self.events += outcome.events
        self.windows = outcome.windows
        estimate = self._held.process(block).estimate if self._held else outcome.estimate
        if len(self._estimate):
            self._estimate[position : position + len(block)] = estimate
        return estimate

    def result(self, end_sample: int) -> FittedModel:
        self._tracker.catch_up(end_sample)
        tracker, final = self._tracker, self._held or self._tracker
        model, tracking = final.model(), tracker.scores().tracking
        if tracking.rmse is None or not model.trained_samples:
            raise InputError("no sample was usable for learning, or none for scoring. Check the columns")
        return FittedModel(
            model, tracking, final.scores().frozen, self._estimate, tracker.rejected_samples, None
        )


def fit_summary(result: FitResult) -> dict[str, Any]:
    models = {
        name: {
            "tracking": asdict(m.tracking),
            "frozen": asdict(m.frozen),
            "rejected_samples": m.rejected_samples,
        }
        | ({"verdict": asdict(m.verdict)} if m.verdict else {})
        for name, m in result.models.items()
    }
    units = next(iter(result.models.values())).model.units.model_dump()
    counts = {"samples": result.samples, "rate_hz": result.rate_hz, "lost_samples": result.lost_samples}
    return counts | {"held_back_samples": result.held_back_samples, "units": units, "models": models}


def learn_samples_of(samples: int, validate: float | None) -> int:
    if not samples:
        raise InputError("the record holds no samples")
    if not validate:
        return samples
    if not 0 < validate < 1:
        raise InputError(f"validate must be a share between 0 and 1, such as 0.4, not {validate:g}")
    if not 0 < (learn_samples := round(samples * (1 - validate))) < samples:
        raise InputError(f"{samples} samples are too few to hold back a share of {validate:g}")
    return learn_samples


def _starting_models(
    record: Record,
    names: Sequence[str],
    learn_samples: int,
    warm_start: Model | None,
    settings: dict[str, Any] | None,
) -> dict[str, Model]:
    if not isinstance(warm_start, Model | None):
        raise InputError("warm_start must be a Model. Read a model file with rtident.load_model")
    recorded, names = record.start_models, [names] if isinstance(names, str) else names
    valid = list(dict.fromkeys([*recorded, *KINDS]))
    changes = validate_settings(ModelSettings, settings or {}, key="settings")
    starts = {}
    for name in names or recorded or [changes.kind or (warm_start.kind if warm_start else DEFAULT_KIND)]:
        if name not in valid:
            raise InputError(f"there is no model {name!r}. {choices(name, valid)}")
        if name in recorded and not (warm_start or settings):
            starts[name] = recorded[name]
        else:
            kind = recorded[name].kind if name in recorded else name
            starts[name] = starting_model(
                kind, changes, record.rate_hz, record.units, lambda: record.scaling(learn_samples), warm_start
            )
    return starts
