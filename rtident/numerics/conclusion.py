"""The end of learning, for a file and for a run alike: the final model, and what is true of it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal

from rtident.base.block import as_columns, column
from rtident.numerics.adapt.axes_estimator import followed_through
from rtident.numerics.axes import AnyScaling
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.resonances import Mode
from rtident.numerics.judge.characteristics import characterise
from rtident.numerics.judge.frequency_response import FrequencyResponse, estimate_response
from rtident.numerics.judge.linear_baseline import LinearBaseline, linear_baselines
from rtident.numerics.judge.periods import PeriodicScore
from rtident.numerics.judge.scoring import ScoredSegment, Watcher, error_ratio, score
from rtident.numerics.judge.uncertainty import ModeFigures, Uncertainties
from rtident.numerics.judge.verdict import Learnt, Verdict, judge
from rtident.numerics.metrics import Errors
from rtident.numerics.model import ChainModel, Model, Predictor
from rtident.numerics.model.conversion import direct_modes
from rtident.numerics.model.multi_axis import MultiAxisModel
from rtident.numerics.record import Part
from rtident.numerics.refine.batch import fit_batch
from rtident.numerics.refine.selection import SETTLED, Decision, Selection
from rtident.numerics.regression.excerpts import Excerpts, take_excerpts
from rtident.numerics.variety import varied_part

# What a summary's frozen errors are scored on. "running" is for a run that was not concluded: its errors are
# then those of weights that were fixed up to a second before each sample.
ScoredOn = Literal["learning", "validation", "test", "running"]

_ABSENT_IF_EMPTY = (
    "verdict",
    "frozen_by_sensor",
    "periodic_scores",
    "cross_talk_percent",
    "outputs",
    "decisions",
    "mode_figures",
)
FEWEST_RECENT_SAMPLES = 1 << 14  # on which a model that forgets is judged


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What is true of a final model. Errors are on unseen samples, or else on those that it learnt from."""

    frozen: Errors  # of `model.predict`, over all sensors
    frozen_less_offset: Errors  # with each record's mean error taken away
    verdict: Verdict | None  # if there were samples that it had not learnt from
    characteristics: dict[str, float] = field(default_factory=dict)  # with several axes, see the verdict
    modes: tuple[Mode, ...] = ()
    mode_figures: list[ModeFigures] = field(default_factory=list)  # one for each of the modes
    frozen_by_sensor: dict[str, Errors] = field(default_factory=dict)  # by name; empty with one axis
    periodic_scores: list[PeriodicScore] = field(default_factory=list)  # for each periodic test file
    decisions: list[Decision] = field(default_factory=list)  # of the batch fit, in their order

    def summary(self) -> dict[str, Any]:
        """Return the findings as plain data for JSON, without the keys that do not apply."""

        def applying(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            return {
                k: value for k, value in pairs if k not in _ABSENT_IF_EMPTY or value not in (None, {}, [])
            }

        own = Findings(**{one.name: getattr(self, one.name) for one in fields(Findings)})  # not a subclass's
        return asdict(own, dict_factory=applying) | {"modes": [*map(asdict, self.modes)]}


class _Samples:
    """The learning samples in one scaling. Each thing is made when it is first needed."""

    def __init__(self, parts: Sequence[Part], scaling: AnyScaling, rate_hz: float) -> None:
        self.parts, self._scaling, self._rate_hz = parts, scaling, rate_hz

    @cached_property
    def excerpts(self) -> Excerpts:
        return take_excerpts(self.parts, self._scaling, self._rate_hz)

    @cached_property
    def baselines(self) -> list[LinearBaseline]:
        return linear_baselines(self.excerpts)

    def segments(self, model: Model) -> list[ScoredSegment]:
        """Return the excerpts in physical units, with the model's estimates."""
        segments = []
        for excerpt in self.excerpts.each:
            record = self.parts[excerpt.record].record
            u, d = (signal if record.axes else column(signal, 0) for signal in (excerpt.u, excerpt.d))
            estimate = Predictor(model).process(drive := self._scaling.to_drive(u))
            segments.append(
                ScoredSegment(drive, self._scaling.to_measured(d), estimate, record.period_samples)
            )
        return segments


class SharedWork:
    """One for a whole fit or run. Models with the same samples and scaling then share their work."""

    def __init__(self) -> None:
        self._known: dict[object, _Samples] = {}

    def samples(self, parts: Sequence[Part], model: Model) -> _Samples:
        key = model.scaling, model.step_rate_hz, *((id(part.record), part.spans) for part in parts)
        return self._known.setdefault(key, _Samples(parts, model.scaling, model.step_rate_hz))


@dataclass(frozen=True)
class Conclusion:
    model: Model
    findings: Findings
    rejected_samples: int | None  # None for a model that was not refined: the recursion counts its own
    response: FrequencyResponse | None  # on the learning; None unless it was judged, or this was asked for


def conclude(
    adapted: Model,
    warm_start: Model | None,
    learning: Sequence[Part],
    unseen: Sequence[Part],
    *,
    varied: Sequence[Part] = (),
    refines: bool = True,
    with_response: bool = False,
    watch: Watcher | None = None,
    shared: SharedWork | None = None,
) -> Conclusion:
    """`adapted` is what the recursion made of the `learning`, going on from any `warm_start`.

    `varied` is the learning without its rests and other poor stretches. Those are then learnt from only if
    that leaves the model as good on the rest.
    """
    shared = shared or SharedWork()
    samples = shared.samples(learning, adapted)
    if isinstance(adapted, ChainModel) and not adapted.rate_hz:
        adapted = _without_time(adapted)
    selection = Selection()
    model = _refined(adapted, samples, warm_start, selection) if refines else adapted
    if model is not adapted and (fewer := shared.samples(varied or learning, adapted)) is not samples:
        spared = _refined(adapted, fewer, warm_start, other_selection := Selection())
        if error_ratio(score(model, varied), score(spared, varied)) > 1 / SETTLED:
            model, samples, selection = spared, fewer, other_selection
    sensors = range(len(model.scaling.measured_ranges))
    characteristics, mode_figures = [dict[str, float]() for _ in sensors], []
    if model.kind == "hysteresis" and model.trained_samples and samples.excerpts.each:
        uncertainties = Uncertainties(model._chain(), samples.excerpts)
        characteristics = [characterise(model, uncertainties, sensor) for sensor in sensors]
        mode_figures = uncertainties.mode_figures()
    own_ends = bool(unseen) and unseen[0].record is learning[0].record
    scoring, verdict = score(model, unseen or learning, watch), None
    segments = samples.segments(model) if unseen or with_response else []
    response = estimate_response(segments, model.rate_hz) if model.rate_hz else None
    if unseen and segments and scoring.segments:
        learnt = Learnt(segments, response, samples.baselines, characteristics)
        verdict = judge(model, scoring.segments, learnt, other_records=not own_ends or len(unseen) > 1)

    names = [one.name for one in model.axes.sensors] if isinstance(model, MultiAxisModel) else []
    findings = Findings(
        frozen=scoring.errors,
        frozen_less_offset=scoring.errors_less_offset,
        verdict=verdict,
        characteristics={} if names else characteristics[0],
        modes=model.modes,
        mode_figures=mode_figures,
        frozen_by_sensor=dict(zip(names, scoring.sensor_errors, strict=False)),
        periodic_scores=scoring.periodic if unseen and not own_ends else [],
        decisions=selection.decisions,
    )
    rejected = None
    if model is not adapted:
        rejected = samples.excerpts.rejected_samples + (scoring.rejected_samples if verdict else 0)
    return Conclusion(model, findings, rejected, response)


def _refined(adapted: Model, samples: _Samples, warm_start: Model | None, selection: Selection) -> Model:
    if not isinstance(adapted, ChainModel):
        return adapted
    if not (memory_s := adapted.learning.memory_s):
        return fit_batch(adapted, samples.excerpts, warm_start, selection)
    # A model that forgets describes the actuator as it is at the end. So the batch fit gives the structure
    # from the last varied samples, and the recursion goes on from there.
    last, remembered = samples.parts[-1], max(memory_s * adapted.step_rate_hz, FEWEST_RECENT_SAMPLES)
    excerpts = take_excerpts([varied_part(last).last(remembered)], adapted.scaling, adapted.step_rate_hz)
    if not excerpts.each or (refined := fit_batch(adapted, excerpts, warm_start, selection)) is adapted:
        return adapted
    followed = followed_through(refined, last).model_copy(update={"trained_samples": adapted.trained_samples})
    recent = [last.last(remembered)]
    segments = [score(model, recent).segments for model in (adapted, followed)]
    if not all(segments):
        return adapted
    before, after = (
        as_columns(own[0].measured - own[0].estimate) / adapted.scaling.measured_half_span for own in segments
    )
    return followed if selection.takes("that structure, with forgetting", before, after) else adapted


def _without_time(model: ChainModel) -> ChainModel:
    chain = model._chain()
    operators = [block.without_terms_from(terms.LOG_CREEP) for block in chain.operators]
    modes = replace(
        direct_modes(chain.modes.gains_at_rest[:, None], chain.rate_hz), offsets=chain.modes.offsets
    )
    return model._with_chain(replace(chain, operators=operators, modes=modes), model.trained_samples)
