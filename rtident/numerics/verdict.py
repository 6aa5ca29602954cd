"""How good a frozen model is, and what the excitation can support, in figures and in plain words."""

from collections import deque
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtident.base.block import Action, Block, Change, Floats, Range
from rtident.numerics.baseline import linear_prediction
from rtident.numerics.hysteresis.statics import characterise
from rtident.numerics.model import HysteresisModel, Model, count_outside
from rtident.numerics.scaling import robust_range

_KEPT_SAMPLES = 1 << 19  # of each stretch
_NEVER = 1 << 62
_MIN_SAMPLES = 50
_MIN_VALIDATED_SHARE = 0.02  # of the range that was learnt
_GOOD_SHARE = 0.005  # of the span
_BAND_SHARE = 0.005  # of the drive's power may lie beyond each end of its band
_MIN_BAND_RATIO, _MIN_STROKES, _MIN_STROKE_SIZES, _MIN_SPAN_TO_NOISE = 3, 6, 3, 30


@dataclass(frozen=True)
class Verdict:
    """Errors are RMSE on the validation samples, without the sensor's spikes, in the measured unit."""

    grade: Literal["good", "fair", "poor"]
    frozen_rmse: float
    linear_rmse: float
    noise_rms: float
    span: float
    spikes: int
    drive_range: Range
    band_hz: Range
    characteristics: dict[str, float]  # empty for a kind that has no memory
    warnings: list[str]
    text: list[str]


class Evidence:
    """Keeps the end of the learning and the start of the validation."""

    def __init__(self) -> None:
        self._learning: deque[Floats] = deque()
        self._validation: list[Floats] = []
        self._learning_samples = self._validation_samples = 0

    def add_learning(self, block: Block) -> None:
        self._learning.append(_rows(block))
        self._learning_samples += len(block)
        while self._learning_samples - self._learning[0].shape[1] >= _KEPT_SAMPLES:
            self._learning_samples -= self._learning.popleft().shape[1]

    def add_validation(self, block: Block, estimates: list[Floats]) -> None:
        if self._validation_samples < _KEPT_SAMPLES:
            self._validation.append(np.vstack([_rows(block), *estimates]))
            self._validation_samples += len(block)

    def verdicts(self, models: dict[str, Model]) -> dict[str, Verdict]:
        """The models are in the order of the estimates. Where there is too little to judge, none is given."""
        if not (self._learning and self._validation):
            return {}
        learning = np.concatenate(self._learning, axis=1)[:, -_KEPT_SAMPLES:]
        drive, measured, *estimates = np.concatenate(self._validation, axis=1)[:, :_KEPT_SAMPLES]
        low, high = robust_range(np.append(learning[0], drive)) or (0, 0)
        for signal in (learning[0], drive):  # without its spikes
            signal[(signal < low) | (signal > high)] = np.nan
        if np.isfinite(learning).all(axis=0).sum() < _MIN_SAMPLES:
            return {}
        both = np.concatenate([learning, [drive, measured]], axis=1)
        linear = linear_prediction(both[0], both[1], learning.shape[1])
        usable = np.isfinite(measured) & np.isfinite(drive)
        errors = [measured - estimate for estimate in estimates]
        return {
            name: _judge(
                model, learning[0], drive[kept], measured[kept], error[kept], (measured - linear)[kept]
            )
            for (name, model), error in zip(models.items(), errors, strict=True)
            if (kept := usable & (abs(error) < 1e150)).sum() >= _MIN_SAMPLES
        }


class Stretches:
    """Sorts a run's samples into the learning and the validation of its schedule."""

    def __init__(self, changes: list[Change]) -> None:
        self.evidence = Evidence()
        learn_at, self._validate_at, self._end = 0, _NEVER, _NEVER
        for change in changes:
            if self._validate_at < _NEVER and change.action is not Action.TUNE:
                self.end_at(change.sample)
            elif change.action is Action.RESUME:
                learn_at = change.sample
            elif change.action is Action.VALIDATE:
                self._validate_at = change.sample
        self._learn_at = learn_at if self._validate_at < _NEVER else _NEVER

    def end_at(self, sample: int) -> None:
        self._end = min(self._end, sample)

    def note(self, block: Block, estimates: list[Floats]) -> None:
        if block.end_sample <= self._learn_at:
            return
        learn, validate, end = (
            min(max(min(sample, self._end) - block.first_sample, 0), len(block))
            for sample in (self._learn_at, self._validate_at, self._end)
        )
        if learn < validate:
            self.evidence.add_learning(block.part(learn, validate))
        if validate < end:
            self.evidence.add_validation(block.part(validate, end), [one[validate:end] for one in estimates])


def _rows(block: Block) -> Floats:
    rows = np.array([block.drive, block.measured])
    rows[~(abs(rows) < 1e30)] = rows[1, block.railed] = np.nan  # overload codes too
    return rows


def _judge(
    model: Model, learnt_drive: Floats, drive: Floats, measured: Floats, error: Floats, linear_error: Floats
) -> Verdict:
    # What a model misses changes little from one sample to the next; noise does not.
    noise = float(np.median(abs(np.diff(error, 2)))) / (0.6745 * np.sqrt(6))
    low, high = robust_range(measured) or (0, 0)
    smooth = np.median(sliding_window_view(np.pad(error, 2, "reflect"), 5), axis=1)
    spiked = abs(error - smooth) > max(8 * noise, 0.01 * (high - low))
    frozen, linear = (float(np.sqrt(np.mean(e[~spiked] ** 2))) for e in (error, linear_error))
    learnt_drive = learnt_drive[np.isfinite(learnt_drive)]
    band_hz = _band_hz(learnt_drive, model.rate_hz)
    warnings = _warnings(model, learnt_drive, drive, band_hz)
    if drowned := np.ptp(drive) < _MIN_VALIDATED_SHARE * np.ptp(learnt_drive):
        warnings.append(
            "The drive hardly moves in the validation, which so shows nothing. Hold back another part."
        )
    elif drowned := high - low <= _MIN_SPAN_TO_NOISE * noise:
        warnings.append("The displacement is hardly above the noise. Drive harder, or check the sensor.")
    precise = frozen <= max(_GOOD_SHARE * (high - low), 2 * noise) and frozen < 1.05 * linear and not drowned
    useful = precise or (frozen < 0.8 * linear and not drowned)
    figures = Verdict(
        "good" if precise and not warnings else "fair" if useful else "poor",
        frozen, linear, float(noise), high - low, int(spiked.sum()), model.drive_range, band_hz,
        asdict(characterise(model)) if isinstance(model, HysteresisModel) else {}, warnings, [],
    )  # fmt: skip
    figures.text.extend(_words(figures, model))
    return figures


def _band_hz(drive: Floats, rate_hz: float) -> Range:
    power = np.cumsum(abs(np.fft.rfft((drive - drive.mean()) * np.hanning(len(drive)))) ** 2)
    low, high = np.searchsorted(power, [_BAND_SHARE * power[-1], (1 - _BAND_SHARE) * power[-1]])
    return float(max(low, 1) * rate_hz / len(drive)), float(max(high, 1) * rate_hz / len(drive))


def _strokes(drive: Floats) -> Floats:
    """The distances between reversals, as shares of the range. Wiggles under a twentieth do not count."""
    levels = np.rint(20 * (drive - drive.min()) / (np.ptp(drive) or 1))
    levels = levels[np.append(True, np.diff(levels) != 0)]
    turns = levels[1:-1][np.diff(np.sign(np.diff(levels))) != 0]
    strokes, extreme, start = [], turns[:1].sum(), turns[:1].sum()
    for level in turns.tolist():
        if (level - extreme) * (extreme - start) > 0:
            extreme = level
        elif abs(level - extreme) > 1:
            strokes.append(abs(extreme - start) / 20)
            start, extreme = extreme, level
    return np.array(strokes[1:])


def _warnings(model: Model, learnt_drive: Floats, drive: Floats, band_hz: Range) -> list[str]:
    warnings, strokes = [], _strokes(learnt_drive)
    remedy = 'Learn on a signal such as kind = "rich".'
    if len(strokes) < _MIN_STROKES:
        warnings.append(f"The drive reversed only {len(strokes)} times, too few to learn from. {remedy}")
    elif (
        np.bincount(np.rint(strokes * 8).astype(np.intp)) > max(1, 0.01 * len(strokes))
    ).sum() < _MIN_STROKE_SIZES:
        warnings.append(f"The loops were all of about one size, so inner loops are a guess. {remedy}")
    if band_hz[1] < _MIN_BAND_RATIO * band_hz[0]:
        warnings.append(
            f"The drive had about one frequency, so hysteresis, creep and lag may be mixed up. {remedy}"
        )
    if count_outside(model, drive):
        warnings.append(
            "The validation left the drive range that was learnt. Learn on all that you will use."
        )
    return warnings


def _words(verdict: Verdict, model: Model) -> list[str]:
    unit, drive_unit = (f" {name}".rstrip() for name in (model.units.measured, model.units.drive))
    ratio = verdict.linear_rmse / (verdict.frozen_rmse or np.inf)
    against = f"{min(ratio, 9999):.1f} times better than" if ratio > 1.05 else "no better than"
    (low, high), (low_hz, high_hz) = verdict.drive_range, verdict.band_hz
    lines = [
        f"The model is {verdict.grade}. With learning off it predicts unseen samples within "
        f"{verdict.frozen_rmse:.3g}{unit} RMS, {100 * verdict.frozen_rmse / (verdict.span or np.inf):.2g} "
        f"% of their span. That is {against} a linear filter ({verdict.linear_rmse:.3g}{unit}); the noise "
        "floor is "
        f"{verdict.noise_rms:.2g}{unit}." + f" Spikes left out: {verdict.spikes:,}." * bool(verdict.spikes),
        f"It covers a drive of {low:.4g} to {high:.4g}{drive_unit}, from {low_hz:.3g} to {high_hz:.3g} Hz.",
    ]
    if quoted := verdict.characteristics:
        per = f"{unit}/{drive_unit.strip()}" if unit and drive_unit else ""
        lines.append(
            f"Gain {quoted['gain']:.4g}{per} and loop width {quoted['loop_width_percent']:.1f} % at 1 Hz; "
            f"creep {quoted['creep_percent_per_decade']:.1f} % a decade."
        )
    elif verdict.grade != "good":
        lines.append("This kind tracks but keeps no memory of the loop. For a model to keep, use hysteresis.")
    return lines + [f"Warning: {warning}" for warning in verdict.warnings]
