"""Model files: JSON with a format version."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from rtident.base.errors import InputError
from rtident.base.settings import choices, validate
from rtident.files.atomic import check_output, user_output
from rtident.files.decoding import read_stored_json
from rtident.files.model_limits import check_limits
from rtident.numerics.hysteresis.start import Start
from rtident.numerics.model import KINDS, FilterModel, HysteresisModel, Model, OneAxisModel
from rtident.numerics.model.drive_blocks import DriveBlocks
from rtident.numerics.model.dynamics import MAX_DELAY_SAMPLES
from rtident.numerics.model.multi_axis import CoupledModel, PairedFilters

_FORMAT = "rtident-model"
_VERSION = 3
_ONLY_IN_3 = {"tap_rate_hz", *DriveBlocks.model_fields, "steady_loop", "sensor_curves", "conditions"}
_MAX_BYTES = 4 << 20


def model_content(model: Model) -> dict[str, Any]:
    """A model is written in the lowest version that holds it, so that older readers take it too."""
    content, plain = model.model_dump(), model.rate_hz is not None and isinstance(model, OneAxisModel)
    dynamics = content.get("coupling") or content.get("dynamics") or {}
    if (
        any(_ONLY_IN_3 & {*part, *part.get("start", ())} for part in [content, *content.get("actuators", ())])
        or "friction" in dynamics
        or "large_signal" in content.get("dynamics", ())
        or dynamics.get("delay_samples", 0) > MAX_DELAY_SAMPLES
    ):
        return {"format": _FORMAT, "format_version": 3, **content}
    if isinstance(model, HysteresisModel):
        plain = plain and not (model.surface or model.dynamics.branches or model.start != Start())
        if plain:
            del content["surface"], content["start"], content["dynamics"]["branches"]
    return {"format": _FORMAT, "format_version": 1 if plain else 2, **content}


def model_bytes(model: Model) -> bytes:
    return json.dumps(model_content(model), indent=1, allow_nan=False).encode() + b"\n"


def check_model_output(path: Path) -> None:
    check_output(path, "a model file", lambda head: _FORMAT.encode() in head)


def save_model(model: Model, path: str | PathLike[str]) -> None:
    """Write `model` to a JSON file at `path`. It may replace another model file, but no other file."""
    if not isinstance(model, Model):
        names = list(getattr(model, "models", None) or ["hysteresis"])
        raise InputError(
            f"save_model takes a Model, not a {type(model).__name__}. "
            f'A fit has its model at result.models["{names[-1]}"].model'
        )
    check_model_output(Path(path))
    with user_output(Path(path)) as file:
        file.write(model_bytes(model))


def load_model(path: str | PathLike[str]) -> Model:
    """Return the `Model` in the file at `path`: a model file, or a saved payload of the `model` topic.

    A file that cannot be used raises `InputError`.
    """
    content, _ = read_stored_json(Path(path), _FORMAT, _VERSION, _MAX_BYTES)
    content.pop("timestamp", None)
    if (kind := content.get("kind")) not in KINDS:
        raise InputError(
            f"{path} holds a model of the unknown kind {kind!r:.40}. {choices(kind, list(KINDS))}"
        )
    one_axis, several = (
        (HysteresisModel, CoupledModel) if kind == "hysteresis" else (FilterModel, PairedFilters)
    )
    try:
        check_limits(model := validate(several if "axes" in content else one_axis, content))
    except InputError as error:
        raise InputError(f"{path} is a damaged model file:\n{error}") from None
    return model
