"""A model run over whole records through its own prediction, with its errors on the samples to be scored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtident.base.block import Flags, Floats, as_columns, column
from rtident.numerics.bridging import Piece, unbroken_pieces
from rtident.numerics.judge.periods import PeriodErrors, PeriodicScore, noise_between_periods
from rtident.numerics.metrics import Errors
from rtident.numerics.model import Model, Predictor
from rtident.numerics.record import Part

_KEPT_SAMPLES = 1 << 19  # for a verdict; the errors are over all samples
_LEAD_IN_SAMPLES = 1 << 14
_USUAL = 0.8  # a quantile of the errors that outliers do not reach

Watcher = Callable[[int, Piece, Floats], None]  # gets the record's place, each piece, and its estimates


@dataclass(frozen=True)
class ScoredSegment:
    """Consecutive samples of one record, with a model's estimates. Unscored ones lead in, to settle on.

    Each signal has the shape (samples,), or (samples, channels).
    """

    drive: Floats
    measured: Floats  # NaN where it is not scored
    estimate: Floats
    period_samples: int | None = None  # if the drive is known to repeat, and had done so for long

    def of_sensor(self, sensor: int) -> "ScoredSegment":
        return replace(self, measured=column(self.measured, sensor), estimate=column(self.estimate, sensor))


@dataclass(frozen=True)
class Scoring:
    errors: Errors  # over all sensors
    errors_less_offset: Errors  # with each record's mean error taken away
    sensor_errors: list[Errors]
    segments: list[ScoredSegment]
    offsets: list[Floats]  # the mean error of each record, in the shape of one measured sample
    rejected_samples: int  # of those that were to be scored, for the sensor that lacks most
    periodic: list[PeriodicScore]  # for each file whose records are marked as periodic


class _Sums:
    """Running sums of one sensor's errors in one record. `squares` are about the mean."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = self.squares = self.measured_squares = 0.0
        self.low, self.high = np.inf, -np.inf

    def add(self, measured: Floats, estimate: Floats) -> None:
        scored = np.isfinite(measured)
        measured, error = measured[scored], (measured - estimate)[scored]
        if count := len(error):
            shift, total = error.mean() - self.mean, self.count + count
            self.squares += count * error.var() + shift**2 * self.count * count / total
            self.count, self.mean = total, self.mean + shift * count / total
            self.measured_squares += float(measured @ measured)
            self.low, self.high = min(self.low, error.min()), max(self.high, error.max())


class SegmentKeeper:
    """Keeps a record's first scored samples, and a lead-in before them. The records share a fixed room."""

    def __init__(self, records: int) -> None:
        self._room, self._begun = _KEPT_SAMPLES // records, False
        self._pieces: list[tuple[Floats, ...]] = []

    def add(self, drive: Floats, measured: Floats, estimate: Floats) -> None:
        if self._room <= 0:
            return
        self._pieces.append((drive, measured, estimate))
        if self._begun:
            self._room -= len(drive)
            return
        scored = any_scored(measured)
        self._begun = bool(scored.any())
        wanted = _LEAD_IN_SAMPLES + (len(scored) - int(scored.argmax())) * self._begun
        self._pieces = [tuple(signal[-wanted:] for signal in self._joined())]

    def segment(self, period_samples: int | None) -> ScoredSegment | None:
        if not self._begun:
            return None
        drive, measured, estimate = self._joined()
        stop = np.flatnonzero(any_scored(measured))[-1] + 1
        return ScoredSegment(drive[:stop], measured[:stop], estimate[:stop], period_samples)

    def _joined(self) -> list[Floats]:
        return [np.concatenate(signal) for signal in zip(*self._pieces, strict=True)]


def score(model: Model, parts: Sequence[Part], watch: Watcher | None = None) -> Scoring:
    """Score a model. Each record is predicted from its first sample, as `Model.predict` would."""
    memory, sample_shape = model._memory_samples(), np.shape(model.scaling.measured_half_span)
    sensors = range(len(model.scaling.measured_ranges))
    sums, segments, offered = [[_Sums() for _ in sensors] for _ in parts], [], 0
    files: dict[str, PeriodErrors] = {}
    for number, part in enumerate(parts):
        record = part.record
        predictor, keeper = Predictor(model), SegmentKeeper(len(parts))
        periods = files.setdefault(record.name, PeriodErrors()) if record.period_samples else None
        for piece in unbroken_pieces(record, model.scaling):
            estimate, wanted = (
                predictor.process(piece.played_drive),
                part.contains(piece.index) & piece.stored,
            )
            unsure = _lengthened(piece.doubtful | ~any_scored(estimate), memory)
            usable = (wanted & ~unsure) & (abs(piece.measured - estimate) < 1e100).T
            measured = np.where(usable.T, piece.measured, np.nan)
            offered += int(wanted.sum())
            keeper.add(piece.drive, measured, estimate)
            for sensor, tally in enumerate(sums[number]):
                tally.add(column(measured, sensor), column(estimate, sensor))
            if periods and record.period_samples:
                periods.add(number, record.period_samples, piece.index, measured - estimate)
            if watch:
                watch(number, piece, estimate)
        if segment := keeper.segment(record.period_samples):
            segments.append(segment)
            if periods:
                periods.noises += [repeat_noise_rms(segment.of_sensor(sensor)) for sensor in sensors]
    every = [total for record_sums in sums for total in record_sums]
    return Scoring(
        errors=_errors(every, 0),
        errors_less_offset=_errors(every, 1),
        sensor_errors=[_errors([record_sums[sensor] for record_sums in sums], 0) for sensor in sensors],
        segments=segments,
        offsets=[np.reshape([total.mean for total in record_sums], sample_shape) for record_sums in sums],
        rejected_samples=offered - min(sum(tally[sensor].count for tally in sums) for sensor in sensors),
        periodic=[found for name, periods in files.items() if (found := periods.score(name))],
    )


def error_ratio(scoring: Scoring, other: Scoring, *, less_offset: bool = False) -> float:
    """The usual size of its errors over the other's, as the geometric mean over the sensors."""

    def sizes(segments: list[ScoredSegment]) -> list[float]:
        columns = np.concatenate([as_columns(segment.measured - segment.estimate) for segment in segments]).T
        errors = [error[np.isfinite(error)] for error in columns]
        return [np.quantile(abs(e - less_offset * np.median(e)), _USUAL) if len(e) else 0.0 for e in errors]

    if not (scoring.segments and other.segments):
        return 1.0
    pairs = zip(sizes(scoring.segments), sizes(other.segments), strict=True)
    ratios = [size / other_size for size, other_size in pairs if size and other_size]
    return float(np.exp(np.mean(np.log(ratios)))) if ratios else 1.0


def repeat_noise_rms(segment: ScoredSegment) -> float | None:
    """Return one sensor's noise from what differs between periods; None unless the drive repeats."""
    signals = segment.measured, segment.measured - segment.estimate
    return noise_between_periods(segment.drive, signals, segment.period_samples)


def any_scored(signal: Floats) -> Flags:
    """For each sample, whether any channel has a value."""
    return np.logical_or.reduce(as_columns(np.isfinite(signal)), axis=1)


def _lengthened(flags: Flags, samples: int) -> Flags:
    """Extend each true flag over this many samples after it."""
    if not (samples and flags.any()):
        return flags
    places = np.arange(len(flags))
    return places - np.maximum.accumulate(np.where(flags, places, -samples - 1)) <= samples


def _errors(sums: list[_Sums], offset_share: float) -> Errors:
    if not (sums := [total for total in sums if total.count]):
        return Errors(None, None, None)
    squares = sum(total.squares + total.count * ((1 - offset_share) * total.mean) ** 2 for total in sums)
    measured_squares = sum(total.measured_squares for total in sums)
    return Errors(
        float(np.sqrt(squares / sum(total.count for total in sums))),
        float(100 * np.sqrt(squares / measured_squares)) if measured_squares > 1e-200 else None,
        float(max(abs(end - offset_share * total.mean) for total in sums for end in (total.low, total.high))),
    )
