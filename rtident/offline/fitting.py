"""Stored records, through the same estimators and the same conclusion as a live run."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from rtident.base.block import Event, Floats
from rtident.base.errors import InputError
from rtident.base.progress import Progress, ignore_progress
from rtident.base.readable import Readable
from rtident.base.settings import choices
from rtident.base.settings import validate as validate_settings
from rtident.files.model_file import load_model
from rtident.files.run_folder import RecordedRun, axes_of
from rtident.numerics.adapt.axes_estimator import AnyEstimator, make_estimator
from rtident.numerics.adapt.stored import stored_estimator
from rtident.numerics.axes import Axes
from rtident.numerics.bridging import Piece
from rtident.numerics.conclusion import Findings, ScoredOn, SharedWork, conclude
from rtident.numerics.judge.frequency_response import FrequencyResponse
from rtident.numerics.judge.scoring import ScoredSegment
from rtident.numerics.metrics import Errors
from rtident.numerics.model import DEFAULT_KIND, KINDS, ChainModel, Model
from rtident.numerics.record import END, Part, Record, scaling_of
from rtident.numerics.signals import Units
from rtident.numerics.variety import varied_part
from rtident.offline.conditions import at_reference, find_conditions
from rtident.offline.consistency import common_signals
from rtident.offline.glimpse import Glimpse
from rtident.offline.tracking import Tracking, WindowWatcher
from rtident.rig.models import ModelSettings, starting_model

MAX_RECORDS = 200


@dataclass(frozen=True, repr=False)
class FittedModel(Readable, Findings):
    """One model of a fit, and what is true of it. Errors are in the measured unit.

    model: the `Model` itself.
    frozen: the errors of its `predict`, over all sensors. `FitResult.scored_on` says on which samples.
    frozen_less_offset: the same with each record's mean error taken away.
    frozen_by_sensor: with several axes, the errors of each sensor by its name.
    tracking: the errors of the recursion, while it learnt.
    verdict: None unless there were samples that it had not learnt from.
    characteristics: such as the loop's width and the creep. With several axes, see the verdict's `outputs`.
    modes: the model's resonances.
    mode_figures: for each of them, its `strength`, `frequency_uncertainty_hz` and `damping_uncertainty`.
    periodic_scores: one for each periodic test file.
    decisions: what the batch fit tried, each with its `proposal`, whether it was `taken`, and its gain.
    response: the measured and the modelled frequency response, if the model was judged.
    estimate: of the shape (samples,) or (samples, sensors): the recursion's estimate before each update, and
        the model's prediction on samples that were held back.
    rejected_samples: how many were left out as missing, railed or next to a gap.
    glimpse: some of the scored samples with the model's prediction, for `plot`.
    """

    model: Model
    tracking: Errors
    estimate: Floats
    rejected_samples: int
    response: FrequencyResponse | None = None
    glimpse: ScoredSegment | None = None


@dataclass(frozen=True, repr=False)
class FitResult(Readable):
    """What `fit`, `fit_records` and `fit_file` return. The counts are without any test records.

    models: for each kind or name, a `FittedModel`, with the `model`, its errors and its `verdict`.
    samples, lost_samples: how many there were, and how many were missing in gaps.
    held_back_samples: how many were not learnt from. If any, both errors are scored on these alone.
    rate_hz: the sample rate; None without a clock.
    scored_on: what the frozen errors are over: "validation", "test" or "learning".
    records, test_records: how many there were.
    events: stalls and divergences.
    notes: what was assumed or left out.
    """

    samples: int
    held_back_samples: int
    rate_hz: float | None
    lost_samples: int
    models: dict[str, FittedModel]
    events: list[Event]
    notes: list[str]
    scored_on: ScoredOn = "learning"
    records: int = 1
    test_records: int = 0


@dataclass(frozen=True)
class FitRequest:
    records: Sequence[Record]
    tests: Sequence[Record] = ()
    names: Sequence[str] = ()
    validate: float | None = None
    warm_start: Model | None = None
    settings: dict[str, Any] | None = None

    @property
    def run(self) -> RecordedRun | None:
        """A run that is fitted alone brings its own models, and what was done to them."""
        first, *others = self.records
        return first if isinstance(first, RecordedRun) and not others else None


def run_fit(
    request: FitRequest,
    *,
    keep_estimates: bool = True,
    progress: Progress = ignore_progress,
    watch: WindowWatcher = lambda *_: None,
) -> FitResult:
    """`watch` gets each model's running errors."""
    check_request(request)
    if any(record.conditions for record in [*request.records, *request.tests]):
        return _with_conditions(
            request, partial(run_fit, keep_estimates=keep_estimates, progress=progress, watch=watch)
        )
    records, run = request.records, request.run
    units, axes = common_signals([*records, *request.tests])
    splits = [split_index(record, request.validate) for record in records]
    learning = [Part(record, ((0, split),)) for record, split in zip(records, splits, strict=True)]
    held_back = [
        Part(record, ((split, END),)) for record, split in zip(records, splits, strict=True) if split < END
    ]
    unseen = [*map(Part, request.tests)] or held_back or (run.validation() if run else [])
    notes = _notes_on(request)
    starts = _starting_models(request, units, axes, learning, notes)
    replayed = {name for name, start in starts.items() if run and start is run.start_models.get(name)}
    stored = _stored_models(request, replayed, notes)
    estimators = {
        name: _estimator(name, start, run if name in stored else None) for name, start in starts.items()
    }
    for estimator in () if run else estimators.values():  # a file holds the samples that its user chose
        estimator.learn_from_any_drive()
    tracking = Tracking(records, run.changes if run else [], estimators, keep_estimates, progress, watch)
    learnt_samples, adapted = tracking.follow(learning), tracking.models() | stored
    if held_back:
        tracking.start_afresh()
        tracking.follow(held_back)
    fitted: dict[str, FittedModel] = {}
    shared = SharedWork()
    for name, start in starts.items():
        progress("refining and judging", len(fitted) / len(starts))
        tracker, estimate = tracking.estimators[name], tracking.estimates[name]
        tracked = tracker.scores().tracking
        if name in replayed and tracked.rmse is not None and not adapted[name].trained_samples:
            notes.append(f"{name} learnt nothing after its last reset, so the run left it blank")
        elif tracked.rmse is None or not adapted[name].trained_samples:
            raise InputError("no sample was usable for learning, or none for scoring. Check the two signals")
        warm_start = (
            run.warm_start(name) if run and name in replayed else start if start.trained_samples else None
        )
        learnt = [run.learning(name, splits[0])] if run else learning
        glimpse = Glimpse(unseen or learnt, _estimate_writer(estimate, held_back))
        found = conclude(
            adapted[name], warm_start, learnt, unseen,
            varied=[varied_part(learnt[0])] if run and start.kind == "hysteresis" else (),
            refines=name not in stored, watch=glimpse, shared=shared,
        )  # fmt: skip
        rejected = tracker.rejected_samples if found.rejected_samples is None else found.rejected_samples
        fitted[name] = FittedModel(
            found.model, tracked, np.concatenate(estimate), rejected, found.response, glimpse.segment,
            **vars(found.findings),
        )  # fmt: skip
    progress("refining and judging", 1)
    if unseen and not all(one.verdict for one in fitted.values()):
        notes.append("there are too few usable samples for a verdict")
    samples = sum(record.samples for record in records)
    scored_on: ScoredOn = "test" if request.tests else "validation" if unseen else "learning"
    return FitResult(
        samples, samples - learnt_samples, records[0].clock_hz, sum(tracking.end_samples) - samples, fitted,
        tracking.events, notes, scored_on, len(records), len(request.tests),
    )  # fmt: skip


def _with_conditions(request: FitRequest, run: Callable[[FitRequest], FitResult]) -> FitResult:
    records, every = request.records, [*request.records, *request.tests]
    if len({record.conditions and len(record.conditions.names) for record in every}) > 1:
        raise InputError("every record and every test needs the same conditions")
    learning = [Part(record, ((0, split_index(record, request.validate)),)) for record in records]
    request = replace(request, names=request.names or ["hysteresis"])
    blank, *others = _starting_models(request, *common_signals(every), learning, []).values()
    if others or not isinstance(blank, ChainModel):
        raise InputError("only a hysteresis model can learn conditions. Give --model hysteresis alone")
    conditions = find_conditions(blank, learning)
    corrected = [at_reference(record, conditions) for record in every]
    result = run(replace(request, records=corrected[: len(records)], tests=corrected[len(records) :]))
    ((name, fitted),) = result.models.items()
    estimate = fitted.estimate
    if len(estimate):
        indices = [
            [np.arange(block.first_sample, block.end_sample) for block in one.blocks()] for one in records
        ]
        tables = [
            one.conditions.at(np.concatenate(at))
            for one, at in zip(records, indices, strict=True)
            if one.conditions
        ]
        estimate = conditions.applied(estimate, np.concatenate(tables))
    result.models[name] = replace(
        fitted, model=fitted.model.model_copy(update={"conditions": conditions}), estimate=estimate
    )
    result.notes.extend(
        f"the gain changes by {100 * max(condition.gains, key=abs):+.3g} % for a unit of {condition.name}. "
        f"The figures and plots are for {np.mean(condition.trained_range):.4g}"
        for condition in conditions.each
    )
    return result


def _stored_models(request: FitRequest, replayed: set[str], notes: list[str]) -> dict[str, Model]:
    """The final models of a run that this release would learn in another way."""
    if not (run := request.run) or run.is_current or request.validate or request.tests:
        return {}
    names = [
        name for name, start in run.start_models.items() if name in replayed and start.kind == "hysteresis"
    ]
    notes += [
        f"{name} is as an earlier release stored it, and was not recomputed. "
        "--validate or --test learns it anew"
        for name in names
    ]
    return {name: run.stored_model(name) for name in names}


def _estimator(name: str, start: Model, stored_in: RecordedRun | None) -> AnyEstimator:
    if not stored_in:
        return make_estimator(name, start)
    return stored_estimator(
        name, start, [stored_in.stored_estimates(name) for _ in start.scaling.measured_ranges]
    )


def _estimate_writer(
    estimates: list[Floats], held_back: Sequence[Part]
) -> Callable[[int, Piece, Floats], None]:
    """Puts the final model's prediction in the place of the recursion's, on the held-back samples."""
    positions = [0] * len(held_back)

    def write(number: int, piece: Piece, predicted: Floats) -> None:
        if held_back and len(estimates[number]):
            places = positions[number] + np.arange(piece.stored.sum())
            inside = held_back[number].contains(piece.index[piece.stored])
            estimates[number][places[inside]] = predicted[piece.stored][inside]
            positions[number] += len(places)

    return write


def fit_summary(result: FitResult) -> dict[str, Any]:
    models = {
        name: {"tracking": asdict(one.tracking), "rejected_samples": one.rejected_samples} | one.summary()
        for name, one in result.models.items()
    }
    keys = ("samples", "rate_hz", "lost_samples", "held_back_samples", "scored_on", "records", "test_records")
    model = next(iter(result.models.values())).model
    summary = {key: getattr(result, key) for key in keys} | {
        "units": model.units.model_dump(),
        "models": models,
    }
    return summary | ({"axes": axes.model_dump()} if (axes := axes_of(model)) else {})


def split_index(record: Record, validate: float | None) -> int:
    """The index of the first sample that is held back."""
    if validate is None or (isinstance(validate, Real) and not validate):
        return END
    if not (isinstance(validate, Real) and 0 < validate < 1):
        raise InputError(f"validate must be a share between 0 and 1, such as 0.4, not {validate!r:.40}")
    if not 0 < (learn_samples := round(record.samples * (1 - validate))) < record.samples:
        raise InputError(f"{record.samples} samples are too few to hold back a share of {validate:g}")
    return record.index_of(learn_samples)


def check_request(request: FitRequest) -> None:
    count = len(request.records) + len(request.tests)
    if not request.records or count > MAX_RECORDS:
        raise InputError(f"a fit takes from 1 to {MAX_RECORDS} records, not {count * bool(request.records)}")
    if request.tests and request.validate:
        raise InputError("a model is judged on one or the other, so leave out --validate or --test")


def _notes_on(request: FitRequest) -> list[str]:
    """A note that holds for every file is given once."""
    every = [*request.records, *request.tests]
    names = {one.name for one in every}
    sources: dict[str, list[str]] = {}
    for record in every:
        for note in record.notes:
            sources.setdefault(note, []).append(record.name)
    notes = []
    for note, its_names in sources.items():
        notes += [note] if set(its_names) == names else [f"{name}: {note}" for name in its_names]
    learnt_names = {Path(one.name).resolve() for one in request.records if one.name}
    notes += [
        f"{name} is learnt from as well, so it is no test of unseen samples"
        for name in dict.fromkeys(one.name for one in request.tests)
        if Path(name).resolve() in learnt_names
    ]
    if request.validate and any(one.period_samples for one in request.records):
        notes.append("the drive repeats, so the samples that are held back show no new drive. --test does")
    return notes


def _starting_models(
    request: FitRequest, units: Units, axes: Axes | None, learning: list[Part], notes: list[str]
) -> dict[str, Model]:
    warm_start, names = (
        request.warm_start,
        [request.names] if isinstance(request.names, str) else request.names,
    )
    if not isinstance(warm_start, Model | None):
        raise InputError("warm_start must be a Model. Read a model file with rtident.load_model")
    recorded = request.run.start_models if request.run else {}
    valid = list(dict.fromkeys([*recorded, *KINDS]))
    changes = validate_settings(ModelSettings, request.settings or {}, key="settings")
    warm_start = warm_start or (load_model(changes.warm_start) if changes.warm_start else None)
    asked_kind = changes.kind or (warm_start.kind if warm_start else None)
    scaling = next((model.scaling for model in recorded.values()), None)
    starts = {}
    for name in names or ([asked_kind] if asked_kind else recorded or [DEFAULT_KIND]):
        if name not in valid:
            raise InputError(f"there is no model {name!r}. {choices(name, valid)}")
        kind = recorded[name].kind if name in recorded else name
        if changes.kind not in (None, kind):
            raise InputError(
                f"the model {name} is asked for, but settings.kind is {changes.kind}. Leave one out"
            )
        if name in recorded and not (warm_start or request.settings):
            starts[name] = recorded[name]
        else:
            starts[name] = starting_model(
                kind, changes, request.records[0].clock_hz, units, lambda: scaling or scaling_of(learning),
                warm_start, notes, axes,
            )  # fmt: skip
    return starts
