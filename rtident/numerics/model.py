"""A model: everything needed to predict, or to go on learning."""

from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from rtident.base.block import Floats
from rtident.base.errors import InputError
from rtident.base.settings import Section
from rtident.numerics.efln import MAX_ORDER, MAX_TAPS, EflnIsr, as_signal
from rtident.numerics.scaling import Scaling

Kind = Literal["efln-isr"]
DEFAULT_KIND: Kind = "efln-isr"
_RATE_TOLERANCE = 1e-3

Taps = Annotated[int, Field(ge=1, le=MAX_TAPS)]
Order = Annotated[int, Field(ge=0, le=MAX_ORDER)]
NotNegative = Annotated[float, Field(ge=0)]


class Structure(Section):
    taps: Taps = 7
    order: Order = 2

    @property
    def weight_count(self) -> int:
        return self.taps * (2 * self.order + 1)


class Learning(Section):
    mu_w: NotNegative = 0.02
    mu_q: NotNegative = 0.02
    lam: NotNegative = 1.0


class Units(Section):
    """Empty where the source did not say."""

    drive: str = ""
    measured: str = ""


class Model(Section):
    """An identified model in physical units. Its fields are those of a model file."""

    kind: Kind
    rate_hz: float = Field(gt=0)
    units: Units
    scaling: Scaling
    structure: Structure
    learning: Learning
    weights: tuple[float, ...]
    q: float
    trained_samples: int = Field(ge=0)

    @model_validator(mode="after")
    def _check_weight_count(self) -> Self:
        if len(self.weights) != self.structure.weight_count:
            raise ValueError(
                f"weights: this structure needs {self.structure.weight_count}, not {len(self.weights)}"
            )
        return self

    def predict(self, drive: ArrayLike) -> Floats:
        """The displacement for a drive sampled at `rate_hz`, starting from rest at its first value."""
        return Predictor(self).process(as_signal(drive, "drive"))


def blank_model(
    rate_hz: float, units: Units, scaling: Scaling, structure: Structure, learning: Learning, q: float = 0.0
) -> Model:
    return Model(
        kind=DEFAULT_KIND, rate_hz=rate_hz, units=units, scaling=scaling, structure=structure,
        learning=learning, weights=(0.0,) * structure.weight_count, q=q, trained_samples=0,
    )  # fmt: skip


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


def build_filter(model: Model, *, learning: bool) -> EflnIsr:
    steps = model.learning if learning else Learning(mu_w=0, mu_q=0)
    efln = EflnIsr(model.structure.taps, model.structure.order, steps.mu_w, steps.mu_q, steps.lam, model.q)
    efln.weights = model.weights
    return efln


def rest_at_first(efln: EflnIsr, u: Floats, *, known: bool = True) -> bool:
    """Fill the delay line with the first usable input; False if there is none yet."""
    usable = np.flatnonzero(np.isfinite(u))
    if len(usable):
        efln._rest_at(float(u[usable[0]]), known=known)
    return bool(len(usable))


class Predictor:
    """A model with learning off, fed piece by piece."""

    def __init__(self, model: Model) -> None:
        self._scaling = model.scaling
        self._filter = build_filter(model, learning=False)
        self._started = False

    def process(self, drive: Floats, *, after_gap: bool = False) -> Floats:
        u, d = self._scaling.normalise(drive, np.zeros(len(drive)), np.zeros(len(drive), np.bool_))
        if after_gap or not self._started:
            self._started = rest_at_first(self._filter, u)
        return self._scaling.to_measured(self._filter._run(u, d)[0])
