"""A model: everything needed to predict, or to go on learning."""

import warnings
from typing import Annotated, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PositiveFloat, model_validator

from rtident.base.block import Floats, Range
from rtident.base.errors import InputError
from rtident.base.settings import Section
from rtident.numerics.filters.filter import MAX_ORDER, MAX_TAPS
from rtident.numerics.filters.kinds import PARTS, FilterKind
from rtident.numerics.hysteresis import terms
from rtident.numerics.scaling import Scaling
from rtident.numerics.signals import as_signal

Kind = Literal[FilterKind, "hysteresis"]
KINDS: tuple[str, ...] = get_args(Kind)
DEFAULT_KIND: FilterKind = "efln-isr"
MAX_DELAY_SAMPLES = 500
_RATE_TOLERANCE = 1e-3
_EXTRAPOLATION_MARGIN = 0.05

Taps = Annotated[int, Field(ge=1, le=MAX_TAPS)]
Order = Annotated[int, Field(ge=0, le=MAX_ORDER)]
NotNegative = Annotated[float, Field(ge=0)]


class Structure(Section):
    taps: Taps = 7
    order: Order = 2

    def weight_count(self, kind: FilterKind) -> int:
        return PARTS[kind][0].count_weights(self.taps, self.order)


class Learning(Section):
    mu_w: NotNegative = 0.02
    mu_q: NotNegative = 0.02
    lam: NotNegative = 1.0


class Units(Section):
    """Empty where the source did not say."""

    drive: str = ""
    measured: str = ""


class Memory(Section):
    memory_s: PositiveFloat | None = None  # None forgets nothing


class Dynamics(Section):
    delay_samples: float = Field(0.0, ge=0, le=MAX_DELAY_SAMPLES)
    resonance_hz: PositiveFloat | None = None
    damping_ratio: Annotated[float, Field(ge=1e-4, le=100)] | None = None

    def mode(self, rate_hz: float) -> tuple[float, float] | None:
        """The frequency in cycles per sample, and the damping ratio."""
        if self.resonance_hz is None or self.damping_ratio is None:
            return None
        return self.resonance_hz / rate_hz, self.damping_ratio


class Model(Section):
    """An identified model in physical units. Its fields are those of a model file; each kind adds some."""

    kind: str
    rate_hz: float = Field(gt=0)
    units: Units
    scaling: Scaling
    weights: tuple[float, ...]
    trained_samples: int = Field(0, ge=0)
    trained_range: Range | None = None  # of the drive

    @property
    def drive_range(self) -> Range:
        """The drive values that the model was learnt on."""
        return self.trained_range or self.scaling.drive_range

    def predict(self, drive: ArrayLike, rate_hz: float | None = None) -> Floats:
        """The displacement for a drive, starting from rest at its first value.

        The drive must be sampled at the model's rate; give `rate_hz` to have that checked. It warns of a
        drive outside `drive_range`.
        """
        from rtident.numerics.predictor import Predictor

        if rate_hz is not None:
            check_rate(self, rate_hz)
        drive = as_signal(drive, "drive")
        if outside := count_outside(self, drive):
            warnings.warn(describe_outside(self, outside), stacklevel=2)
        return Predictor(self).process(drive)

    def compensate(self, target: ArrayLike, rate_hz: float | None = None) -> Floats:
        """The drive that gives this displacement, starting from rest at its first value."""
        from rtident.numerics.hysteresis.inverse import check_invertible, compensate_pieces

        if rate_hz is not None:
            check_rate(self, rate_hz)
        pieces = compensate_pieces(check_invertible(self), [as_signal(target, "target")])
        return np.concatenate([np.empty(0), *(drive for _, drive in pieces)])

    def _check_weight_count(self, count: int) -> Self:
        if len(self.weights) != count:
            raise ValueError(f"weights: this structure needs {count}, not {len(self.weights)}")
        return self


class FilterModel(Model):
    kind: FilterKind
    structure: Structure
    learning: Learning
    q: float = 0.0

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        return self._check_weight_count(self.structure.weight_count(self.kind))


class HysteresisModel(Model):
    kind: Literal["hysteresis"]
    dynamics: Dynamics
    learning: Memory

    @model_validator(mode="after")
    def _check_weights_and_mode(self) -> Self:
        mode = self.dynamics.mode(self.rate_hz)
        if mode and not 1e-5 <= mode[0] <= 0.5:
            raise ValueError("dynamics.resonance_hz: must lie from 1e-5 to 0.5 times rate_hz")
        return self._check_weight_count(terms.COUNT)


def count_outside(model: Model, drive: Floats) -> int:
    low, high = model.drive_range
    margin = _EXTRAPOLATION_MARGIN * (high - low)
    return int(np.count_nonzero((drive < low - margin) | (drive > high + margin)))


def describe_outside(model: Model, count: int) -> str:
    low, high = model.drive_range
    return (
        f"{count:,} drive values lie outside {low:.4g} to {high:.4g}, where the model was learnt. "
        "The estimates there, and for a while after, are extrapolated"
    )


def check_rate(model: Model, rate_hz: float) -> None:
    if abs(rate_hz / model.rate_hz - 1) > _RATE_TOLERANCE:
        raise InputError(
            f"the model was learnt at {model.rate_hz:g} Hz and these samples come at {rate_hz:g} Hz. "
            "Its taps count samples, so resample the signal or fit a model at this rate"
        )


def check_units(model: Model, units: Units) -> None:
    for learnt, present in ((model.units.drive, units.drive), (model.units.measured, units.measured)):
        if learnt and present and _spelling(learnt) != _spelling(present):
            raise InputError(
                f"the model was learnt in {learnt!r} and these samples are in {present!r}. Convert them"
            )


def _spelling(unit: str) -> str:
    unit = unit.casefold().replace("μ", "u")
    return {"volt": "v", "volts": "v", "micron": "um", "microns": "um"}.get(unit, unit)
