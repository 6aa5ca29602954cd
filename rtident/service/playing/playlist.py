"""What the drives play over a run, and when: the rig file's signals at the device's rate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from rtident.base.block import Range
from rtident.base.errors import InputError
from rtident.driver import DeviceInfo, WaveformDriver
from rtident.files.model_file import load_model
from rtident.numerics.axes import Axes
from rtident.numerics.model import Model, check_invertible, check_rate, check_units, for_constant_conditions
from rtident.numerics.signals import Units
from rtident.output.program import Turn
from rtident.output.shapes import Excitation
from rtident.output.waveforms import Waveform, Waveforms, constant, in_role
from rtident.rig.axes import Axis
from rtident.rig.load import Rig
from rtident.rig.schedule import default_validation

if TYPE_CHECKING:
    from rtident.service.playing.resonance_survey import ResonanceSurvey


@dataclass(frozen=True)
class Playlist:
    turns: list[Turn]  # the first is at sample 0
    from_start: Callable[[], Waveforms | None]  # the excitation once more, for the command `start`
    survey: "ResonanceSurvey | None" = None
    ends_on_validation: bool = False

    @property
    def notes(self) -> list[str]:
        return list(
            dict.fromkeys(note for turn in self.turns for one in turn.waveforms for note in one.notes)
        )

    @property
    def excitation(self) -> Waveforms:
        """As it was asked for."""
        return next(turn.waveforms for turn in self.turns if turn.waveforms[0].role == "excitation")

    def range_v(self, drive: int) -> Range:
        waveforms = [turn.waveforms[drive] for turn in self.turns]
        return min(one.low_v for one in waveforms), max(one.high_v for one in waveforms)


def make_playlist(rig: Rig, device: DeviceInfo, units: Units, samples: int | None) -> Playlist | None:
    """None for a rig without an output. Every waveform has been held against its drive's limits."""
    if not rig.excitations:
        return None
    waveforms = waveforms_of(rig.excited, rig.excitations, device.rate_hz)
    if stated := rig.settings.compensation:
        try:
            model = for_constant_conditions(load_model(stated.model), stated.conditions)
            drives = compensated(rig, model, waveforms, device.rate_hz, units, samples, learn=stated.learn)
        except InputError as error:
            raise InputError(f"compensation: {error}") from None
        return Playlist([Turn(0, drives())], drives)
    check_limits(rig, waveforms)
    if rig.settings.schedule and samples and not isinstance(rig.driver, WaveformDriver):
        return scheduled(rig, waveforms, device, samples)
    return Playlist([Turn(0, waveforms)], lambda: waveforms)


def waveforms_of(axes: Sequence[Axis], excitations: Sequence[Excitation], rate_hz: float) -> Waveforms:
    waveforms = []
    for axis, excitation in zip(axes, excitations, strict=True):
        with axis.named_in_errors():
            waveforms.append(excitation.waveform(rate_hz))
    return tuple(waveforms)


def check_limits(rig: Rig, waveforms: Sequence[Waveform | None]) -> None:
    """Refuse waveforms that a limiter would have to distort, and name the axis."""
    for axis, limits, waveform in zip(rig.drives, rig.request.drive_limits, waveforms, strict=True):
        if waveform:
            with axis.named_in_errors():
                limits.check(waveform)


def compensated(
    rig: Rig,
    model: Model,
    targets: Waveforms,
    rate_hz: float,
    units: Units,
    samples: int | None,
    *,
    learn: bool,
) -> Callable[[], Waveforms]:
    """What makes the drives for these targets. They have state, so each playing needs its own."""
    from rtident.output.compensation import Compensation

    check_rate(check_invertible(model), rate_hz)
    check_units(model, units)
    _check_order(model._chain().axes, rig.request.axes)
    model = model.model_copy(update={"rate_hz": rate_hz})
    compensation = Compensation(model, targets, rig.request.drive_limits, samples, learn=learn)
    check_limits(rig, compensation.waveforms())
    return compensation.waveforms


def _check_order(learnt: Axes | None, present: Axes | None) -> None:
    """The model's columns are taken in order, so the same names in another order would cross the axes."""
    if not (learnt and present):
        return
    for sides in ((learnt.drives, present.drives), (learnt.sensors, present.sensors)):
        in_model, in_rig = ([one.name for one in side] for side in sides)
        if in_model != in_rig and sorted(in_model) == sorted(in_rig):
            raise InputError(
                f"the model has the axes in the order {', '.join(in_model)}, and the rig in the order "
                f"{', '.join(in_rig)}. Identify this rig, and use that model"
            )


def scheduled(rig: Rig, learning: Waveforms, device: DeviceInfo, samples: int) -> Playlist:
    """The rig's schedule for this learning signal, in a run of this many samples."""
    schedule = rig.settings.schedule
    assert schedule
    survey_at, learn_at, validate_at, end = schedule.turns(samples, device.rate_hz)
    if any(one.samples is not None and one.samples < validate_at - learn_at for one in learning):
        raise InputError(
            "schedule: the excitation ends before the learning does. Set excitation.repeat = true"
        )
    validation = in_role(_validation(rig, learning, device.rate_hz), "validation")
    # To be learnt from, any signal will do, so the look may shape even a file's.
    learning, validation = (
        tuple(replace(one, is_exact=False) for one in each) for each in (learning, validation)
    )
    learn, validate = Turn(learn_at, learning), Turn(validate_at, validation)
    settling = [Turn(0, tuple(constant(one.middle_v, "settling") for one in learning))] if survey_at else []
    if not schedule.look_s:
        turns, survey = [*settling, learn, validate], None
    else:
        from rtident.service.playing.resonance_survey import ResonanceSurvey  # which imports SciPy

        survey = ResonanceSurvey(rig, device, survey_at, learn, validate, end, samples)
        learn = replace(learn, revised=survey.shaped_learning)
        validate = replace(validate, revised=survey.shaped_validation)
        turns = [*settling, Turn(survey_at, survey.waveforms), learn, validate]

    def from_start() -> Waveforms | None:
        return None if survey and rig.scripted and not survey.result else learning

    turns += [replace(learn, sample=end)] * schedule.learn_on
    return Playlist(turns, from_start, survey, ends_on_validation=not schedule.learn_on)


def _validation(rig: Rig, learning: Waveforms, rate_hz: float) -> Waveforms:
    try:
        waveforms = list(default_validation(learning, rate_hz))
        for axis, stated in zip(rig.drives, rig.validations, strict=True):
            if stated:
                with axis.named_in_errors():
                    waveforms[axis.drive] = stated.waveform(rate_hz)
        check_limits(rig, waveforms)
    except InputError as error:
        raise InputError(f"schedule.validation: {error}") from None
    return tuple(waveforms)
