"""Matching a stored model to the rate, the conditions and the units of the samples that it is used on."""

from collections.abc import Sequence
from typing import TypeVar

from rtident.base.errors import InputError
from rtident.numerics.hysteresis.rate import BAND_CYCLES
from rtident.numerics.model.common import Model, check_conditions, check_rate, is_same_rate
from rtident.numerics.signals import Units

_AnyModel = TypeVar("_AnyModel", bound=Model)


def for_samples_at(model: _AnyModel, rate_hz: float | None, notes: list[str]) -> _AnyModel:
    """Return the model for samples at this rate. If it had to be converted, a note says so."""
    if model.kind == "hysteresis" and model.rate_hz and rate_hz and not is_same_rate(rate_hz, model.rate_hz):
        converted = model.at_rate(rate_hz)
        lost_hz = [
            f"{mode.frequency_hz:.4g}" for mode in model.modes if mode.frequency_hz > BAND_CYCLES * rate_hz
        ]
        notes.append(
            f"the model is for {model.rate_hz:g} Hz, and was converted to {rate_hz:g} Hz"
            + f". That rate cannot hold its modes at {', '.join(lost_hz)} Hz" * bool(lost_hz)
        )
        return converted
    check_rate(model, rate_hz)
    return model


def for_constant_conditions(model: _AnyModel, values: Sequence[float] | None) -> _AnyModel:
    """Return a model that needs no conditions, or refuse."""
    check_conditions(model, given=bool(values))
    return model.at_conditions(values) if values else model


def check_units(model: Model, units: Units) -> None:
    if clash := model.units.clash_with(units):
        raise InputError(
            f"the model was learnt in {clash[0]!r} and these samples are in {clash[1]!r}. Convert them"
        )
