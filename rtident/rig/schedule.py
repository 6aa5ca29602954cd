"""The tables that say what a run does: `[schedule]`, `[compensation]` and `[commands]`."""

import math
from typing import Any

from pydantic import Field

from rtident.base.block import Action, Change
from rtident.base.settings import RigPath, Section
from rtident.output.independence import factor_apart
from rtident.output.shapes import Multitone
from rtident.output.waveforms import Waveforms

_VALIDATION_TONES = (7, 19, 53)  # in these ratios
_LARGEST_SHARE = 0.6  # of a run that learns on after its schedule


class CommandSettings(Section):
    enabled: bool | None = None  # by default, only where no hardware is attached
    wait_for_start: bool = False


class CompensationSettings(Section):
    model: RigPath
    learn: bool = False
    conditions: tuple[float, ...] | None = None  # constants, for a model that needs some


class Schedule(Section):
    settle_s: float = Field(1, ge=0, le=1e8)
    look_s: float = Field(0, ge=0, le=1e8)
    learn_s: float = Field(6, gt=0, le=1e8)
    validate_s: float = Field(3, gt=0, le=1e8)
    validation: dict[str, Any] | None = None  # an excitation
    learn_on: bool = False  # after the validation, for the rest of the run

    @property
    def duration_s(self) -> float:
        return self.settle_s + self.look_s + self.learn_s + self.validate_s

    def turns(self, samples: int, rate_hz: float) -> tuple[int, int, int, int]:
        """Where the look, the learning and the validation begin, and where that ends.

        They are stretched to a run of this many samples. With `learn_on` they are only ever squeezed.
        """
        per_s, learn_from_s = samples / self.duration_s, self.settle_s + self.look_s
        if self.learn_on:
            per_s = min(rate_hz, _LARGEST_SHARE * per_s)
        return (
            round(self.settle_s * per_s),
            round(learn_from_s * per_s),
            round((learn_from_s + self.learn_s) * per_s),
            round(self.duration_s * per_s),
        )

    def changes(self, samples: int, rate_hz: float, *, looks: bool = False) -> list[Change]:
        """The models learn during the look too: it shows them the modes that are later avoided."""
        look_at, learn_at, validate_at, end = self.turns(samples, rate_hz)
        changes = [Change(0, Action.SETTLE, "settling")] if look_at else []
        if looks:
            changes.append(Change(look_at, Action.RESUME, "looking at small amplitude"))
            changes.append(Change(learn_at, Action.EXCITE, "learning"))
        elif look_at:
            changes.append(Change(look_at, Action.RESUME, "learning"))
        changes.append(Change(validate_at, Action.VALIDATE, "the models are frozen, and validation begins"))
        return changes + [Change(end, Action.RESUME, "learning")] * self.learn_on


def default_validation(learning: Waveforms, rate_hz: float) -> Waveforms:
    """For each drive, three other tones over the same range, well within its learning signal's slew."""
    waveforms, taken_hz = [], list[float]()
    for one in learning:
        amplitude_v = (one.high_v - one.low_v) / 2
        mean_hz = 0.6 * one.slew_v_per_s / (math.tau * amplitude_v) if amplitude_v else 1.0
        step_hz = min(max(mean_hz, 1e-3), rate_hz / 20) * len(_VALIDATION_TONES) / sum(_VALIDATION_TONES)
        step_hz *= factor_apart([step_hz * tone for tone in _VALIDATION_TONES], taken_hz)
        tones_hz = tuple(step_hz * tone for tone in _VALIDATION_TONES)
        taken_hz += tones_hz
        signal = Multitone(
            kind="multitone",
            offset_v=one.low_v + amplitude_v,
            amplitude_v=amplitude_v,
            frequencies_hz=tones_hz,
        )
        waveforms.append(signal.waveform(rate_hz))
    return tuple(waveforms)
