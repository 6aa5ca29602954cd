"""How good a model is on samples that it has not learnt from: for each output, and over all of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np

from rtident.base.block import Range, column
from rtident.base.readable import Readable
from rtident.numerics.judge import causes, wording
from rtident.numerics.judge.comparison import Grade, SegmentErrors, SensorFigures
from rtident.numerics.judge.coverage import Coverage, coverage_of
from rtident.numerics.judge.cross_talk import CrossTalk, cross_talk
from rtident.numerics.judge.frequency_response import FrequencyResponse
from rtident.numerics.judge.linear_baseline import LinearBaseline
from rtident.numerics.judge.resonances import ErrorPeaks, ExcitedBand, error_peaks, excited_band_of
from rtident.numerics.judge.scoring import ScoredSegment, repeat_noise_rms
from rtident.numerics.model import Model, Predictor
from rtident.numerics.model.multi_axis import MultiAxisModel

_MIN_SAMPLES, _MIN_SEGMENT_SAMPLES = 20, 5


@dataclass(frozen=True, repr=False)
class Verdict(Readable):
    """A model's grade and the figures behind it.

    grade: "good", "fair" or "poor".
    frozen_rmse, linear_rmse: the error of the model and of the best linear model, in the measured unit, on
        samples that were not learnt from, without the sensor's spikes.
    frozen_rmse_less_offset, linear_rmse_less_offset: the same with each record's mean error taken away.
    noise_rms, span: the sensor's noise, and the span of those samples, in the measured unit.
    spikes: how many samples were left out as spikes.
    drive_range: that the learning went up and down in, in the drive's unit.
    band_hz: the frequencies that it covered; None without a clock.
    characteristics: such as the loop's width and the creep; empty for a kind that has no memory.
    cross_talk_percent: of the strongest other drive; None with one drive.
    warnings, text: the reservations, and all of it in words, as lists of lines.
    outputs: with several axes, a verdict for each sensor by its name. The overall one then has their worst
        grade, the RMS of their errors and noises, and their largest span, ranges and cross-talk.
    """

    grade: Grade
    frozen_rmse: float
    linear_rmse: float
    noise_rms: float
    span: float
    spikes: int
    drive_range: Range
    band_hz: Range | None
    characteristics: dict[str, float]
    warnings: list[str]
    text: list[str]
    frozen_rmse_less_offset: float = 0.0
    linear_rmse_less_offset: float = 0.0
    cross_talk_percent: float | None = (
        None  # of the strongest other drive; None with one drive, or if unknown
    )
    outputs: dict[str, "Verdict"] = field(default_factory=dict)


@dataclass(frozen=True)
class Learnt:
    """What the judge knows of the learning."""

    segments: Sequence[ScoredSegment]
    response: FrequencyResponse | None  # on those segments
    baselines: Sequence[LinearBaseline]
    characteristics: Sequence[dict[str, float]]  # for each sensor


@dataclass(frozen=True)
class _Output:
    sensor: int
    figures: SensorFigures
    segments: list[ScoredSegment]  # of this sensor, without its spikes


def judge(
    model: Model, segments: Sequence[ScoredSegment], learnt: Learnt, *, other_records: bool
) -> Verdict | None:
    """Grade a model on unseen segments; None if they are too few. `other_records` may each have an offset."""
    if not (outputs := _compare(segments, learnt, other_records)):
        return None
    coverage = coverage_of(model, learnt.segments, segments)
    if not isinstance(model, MultiAxisModel):
        verdict, remarks = _verdict_on(outputs[0], model, learnt, coverage, None)
        return replace(verdict, text=verdict.text + remarks + wording.warned(verdict.warnings))

    talks = _cross_talks(model, learnt.baselines, outputs, coverage)
    verdicts, lines, shared = {}, [], []
    for output in outputs:
        verdict, remarks = _verdict_on(output, model, learnt, coverage, talks[output.sensor])
        name = model.axes.sensors[output.sensor].name
        verdicts[name] = replace(verdict, text=verdict.text + remarks + wording.warned(verdict.warnings))
        lines.append(f"{name}: {' '.join(verdict.text)}")
        shared.append((name, remarks, verdict.warnings))
    warnings = wording.merged({name: sensor_warnings for name, _, sensor_warnings in shared})
    unjudged = [channel.name for channel in model.axes.sensors if channel.name not in verdicts]
    warnings += [f"{name}: There are too few usable samples to judge it." for name in unjudged]
    overall = _overall(verdicts, "poor" if unjudged else "good")
    grades = {name: verdict.grade for name, verdict in verdicts.items()} | dict.fromkeys(
        unjudged, "not judged"
    )
    text = [wording.overall(overall.grade, grades), *lines]
    text += wording.merged({name: remarks for name, remarks, _ in shared}) + wording.warned(warnings)
    return replace(overall, warnings=warnings, text=text)


def _compare(segments: Sequence[ScoredSegment], learnt: Learnt, other_records: bool) -> list[_Output]:
    """Compare the model with the baselines, for each sensor that has enough samples."""
    responses = [[baseline(segment.drive) for baseline in learnt.baselines] for segment in segments]
    longest, outputs = max(learnt.segments, key=lambda segment: len(segment.drive)), []
    for sensor in range(len(learnt.characteristics)):
        learnt_noise, compared, samples = repeat_noise_rms(longest.of_sensor(sensor)), [], 0
        for segment, linears in zip(segments, responses, strict=True):
            of_sensor = segment.of_sensor(sensor)
            if (scored := np.isfinite(of_sensor.measured).sum()) >= _MIN_SEGMENT_SAMPLES:
                compared.append(
                    SegmentErrors(of_sensor, [column(linear, sensor) for linear in linears], learnt_noise)
                )
                samples += scored
        if samples >= _MIN_SAMPLES:
            figures = SensorFigures(compared, other_records=other_records)
            outputs.append(_Output(sensor, figures, [errors.without_spikes for errors in compared]))
    return outputs


def _cross_talks(
    model: MultiAxisModel, baselines: Sequence[LinearBaseline], outputs: list[_Output], coverage: Coverage
) -> Sequence[CrossTalk | None]:
    if len(model.axes.drives) == 1 or coverage.guessed_drives:
        return [None] * len(model.axes.sensors)
    if model.kind == "hysteresis":
        return cross_talk(model, lambda drive: Predictor(model).process(drive))
    # The paper's filters have none themselves, so it is that of the best linear model.
    return cross_talk(model, baselines[max(output.figures.best_baseline for output in outputs)])


def _verdict_on(
    output: _Output, model: Model, learnt: Learnt, coverage: Coverage, talk: CrossTalk | None
) -> tuple[Verdict, list[str]]:
    """Return one sensor's verdict, whose text has only the figures, and the remarks that follow them."""
    sensor, figures = output.sensor, output.figures
    drive, units = 0, model.units
    if isinstance(model, MultiAxisModel):
        units = model.axes.units_of(sensor, drive := model.axes.paired_drives[sensor])
    warnings, shows_nothing = list(coverage.warnings), coverage.at_rest or not figures.level.above_noise
    if shows_nothing and not coverage.at_rest:
        warnings.append("The displacement is hardly above the noise. Drive harder, or check the sensor.")
    grade = "poor" if shows_nothing else figures.grade(warned=bool(warnings))
    covered, band, quoted = coverage.ranges[drive], coverage.bands_hz[drive], learnt.characteristics[sensor]
    if not (figures.level.above_noise or coverage.at_rest):  # they would be ratios of noise
        quoted, talk = {}, None
    if drive in coverage.guessed_drives:
        quoted = {}
    text = wording.summary(grade, figures, units, covered, band)
    text += wording.describe(units, quoted, mode_count=len(model.modes))
    text += wording.worst_record(figures.records)
    text += [wording.cross_talk(talk)] if talk else []

    explains = not (figures.precise or shows_nothing)
    peaks = ErrorPeaks([], [])
    if explains and model.rate_hz:
        peaks = error_peaks(output.segments, model.modes, model.rate_hz)
    lowest_hz = min((limits_hz[0] for limits_hz in coverage.bands_hz if limits_hz), default=0.0)
    excited_band = (
        excited_band_of(learnt.response, lowest_hz, model.modes, sensor, drive)
        if learnt.response
        else ExcitedBand()
    )
    remarks = wording.resonances(model, peaks, excited_band)
    if explains:
        learning = [segment.of_sensor(sensor) for segment in learnt.segments]
        remarks.append(causes.likely_cause(figures, model, coverage, peaks, excited_band, learning))
    elif grade == "poor" and model.kind != "hysteresis":
        remarks.append(causes.USE_HYSTERESIS)
    verdict = Verdict(
        grade, figures.frozen, figures.linear, figures.noise, figures.span, figures.spikes, covered, band,
        quoted, warnings, text, figures.frozen_less_offset, figures.linear_less_offset,
        talk.percent if talk else None,
    )  # fmt: skip
    return verdict, remarks


def _overall(outputs: dict[str, Verdict], at_best: Grade) -> Verdict:
    """Pool the sensors' verdicts into one, as yet without words."""
    verdicts = list(outputs.values())

    def rms(key: str) -> float:
        return float(np.sqrt(np.mean([getattr(segment, key) ** 2 for segment in verdicts])))

    def widest(ranges: list[Range]) -> Range:
        return min(low for low, _ in ranges), max(high for _, high in ranges)

    bands = [verdict.band_hz for verdict in verdicts if verdict.band_hz]
    talks = [verdict.cross_talk_percent for verdict in verdicts if verdict.cross_talk_percent is not None]
    return Verdict(
        grade=max([at_best, *(verdict.grade for verdict in verdicts)], key=get_args(Grade).index),
        frozen_rmse=rms("frozen_rmse"),
        linear_rmse=rms("linear_rmse"),
        noise_rms=rms("noise_rms"),
        span=max(verdict.span for verdict in verdicts),
        spikes=sum(verdict.spikes for verdict in verdicts),
        drive_range=widest([verdict.drive_range for verdict in verdicts]),
        band_hz=widest(bands) if bands else None,
        characteristics={},
        warnings=[],
        text=[],
        frozen_rmse_less_offset=rms("frozen_rmse_less_offset"),
        linear_rmse_less_offset=rms("linear_rmse_less_offset"),
        cross_talk_percent=max(talks, default=None),
        outputs=outputs,
    )
