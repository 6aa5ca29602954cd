"""Values that no identified model has, and that would make one hang or mislead."""

from collections.abc import Iterator
from typing import Any

from rtident.base.errors import InputError
from rtident.numerics.model import Model
from rtident.numerics.record import OVERLOAD
from rtident.numerics.scaling import MAX_INPUT
from rtident.numerics.signals import check_rate_hz

_LARGEST_NUMBER = 1e12  # normalised
_NARROWEST_SPAN = 1e-100
_PHYSICAL = {
    "scaling",
    "trained_range",
    "drive_range",
    "turns",
    "rate_hz",
    "tap_rate_hz",
    "trained_samples",
    "learning",
    "amplifier",
    "conditions",
}
_DRIVE_VALUES = ("trained_range", "drive_range", "turns")


def check_limits(model: Model) -> None:
    if model.rate_hz is not None:
        check_rate_hz(model.rate_hz)
    content, scaling = model.model_dump(), model.scaling
    for low, high in (*scaling.drive_ranges, *scaling.measured_ranges):
        if max(abs(low), abs(high)) >= OVERLOAD or high - low < _NARROWEST_SPAN:
            raise InputError(f"scaling: no signal spans {low:g} to {high:g}")
    parts = content.get("actuators") or content.get("filters") or [content]
    for number, part in enumerate(parts):
        _check_drive_values(part, part.get("scaling", {}).get("drive_range") or scaling.drive_ranges[number])
    # One of the paper's filters is stored as it is even while it diverges.
    for key, value in _normalised_numbers(content, "") if model.kind == "hysteresis" else ():
        if abs(value) > _LARGEST_NUMBER:
            raise InputError(f"{key}: {value:g} is far beyond what any actuator has")


def _check_drive_values(part: dict[str, Any], scaled: tuple[float, float]) -> None:
    ends, (low, high) = part["trained_range"], scaled
    if ends and ends[0] > ends[1]:
        raise InputError("trained_range: must be [low, high]")
    tables = part, part.get("surface") or {}, part.get("start") or {}
    for key, table in zip(_DRIVE_VALUES, tables, strict=True):
        for value in table.get(key) or ():
            if abs(value - (low + high) / 2) > (MAX_INPUT + 1) * (high - low):
                raise InputError(f"{key}: {value:g} lies far outside the scaling of {low:g} to {high:g}")


def _normalised_numbers(content: Any, key: str) -> Iterator[tuple[str, float]]:
    if isinstance(content, dict):
        for name in sorted(content.keys() - _PHYSICAL):
            yield from _normalised_numbers(content[name], f"{key}.{name}".lstrip("."))
    elif isinstance(content, tuple):
        for item in content:
            yield from _normalised_numbers(item, key)
    elif isinstance(content, float):
        yield key, content
