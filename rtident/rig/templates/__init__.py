"""The commented rig files that `rtident init` writes."""

import json
import re
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

from rtident.base.block import MAX_CHANNELS
from rtident.base.errors import InputError, describe_os_error
from rtident.base.names import check_name
from rtident.base.settings import choices

# A template is its parts, in order.
_PARTS = {
    "sim": ("sim", "excitation", "schedule", "service"),
    "sim-stage": ("sim-stage", "excitation", "schedule", "service"),
    "replay": ("replay", "service"),
    **{
        driver: (driver, "output", "first-signal", "schedule", "sensor", "service")
        for driver in ("ni", "serial")
    },
    "visa": ("visa", "output", "first-tones", "sensor", "service"),
    **{driver: (driver, "input", "sensor", "service") for driver in ("dataq", "text")},
}
_SEVERAL_CHANNELS = ("sim", "sim-stage", "ni", "replay")
_USUAL_AXES = ("x", "y", "z", "u", "v", "w", "a", "b")


def template(driver: str, name: str, axes: Sequence[str] = ()) -> str:
    """The text of a rig file, with a table for each of these axes if there are several."""
    if driver not in _PARTS:
        raise InputError(f"--driver: there is no template for {driver!r}. {choices(driver, list(_PARTS))}")
    parts = [_read(part) for part in _PARTS[driver]]
    if len(axes) > 1:
        if driver not in _SEVERAL_CHANNELS:
            raise InputError(f"--axes: {driver} has one channel. Use {' or '.join(_SEVERAL_CHANNELS)}")
        parts[0] = _with_channel_lists(parts[0], len(axes))
        if driver != "replay":  # which takes its axes from its file
            parts.insert(-1, _read("axes") + "\n".join(f"[axes.{_as_key(axis)}]\n" for axis in axes))
    return f'name = "{check_name(name)}"  # topics are under rtident/<name>/\n' + "\n".join(parts)


def axis_names(text: str) -> list[str]:
    """From a number of axes, or their names with commas between them."""
    is_number = re.fullmatch("[0-9]{1,9}", text)
    names = [] if is_number else [check_name(name.strip()) for name in text.split(",")]
    count = int(text) if is_number else len(names)
    if not 1 <= count <= MAX_CHANNELS:
        raise InputError(f"--axes: a rig has 1 to {MAX_CHANNELS} axes, not {count}")
    if len({name.casefold() for name in names}) < len(names):
        raise InputError("--axes: two axes have the same name")
    return names or list(_USUAL_AXES[:count])


def demo_rig(*, two_axes: bool = False) -> str:
    return _read("demo-two-axes" if two_axes else "demo")


def _as_key(name: str) -> str:
    return name if re.fullmatch("[A-Za-z0-9_-]+", name) else f'"{name}"'


def _with_channel_lists(text: str, count: int) -> str:
    """Put a list, with an entry for each axis, in the place of each single channel or column."""
    first, second = range(count), range(count, 2 * count)
    lists: dict[str, list[str] | list[int]] = {
        "output_channel": [f"Dev1/ao{number}" for number in first],
        "sensor_channel": [f"Dev1/ai{number}" for number in first],
        "# monitor_channel": [f"Dev1/ai{number}" for number in second],
        "drive": [number + 1 for number in first],
        "measured": [number + 1 for number in second],
    }
    for key, entries in lists.items():
        text = re.sub(rf"(?m)^{key} = \S+", f"{key} = {json.dumps(entries)}", text)
    return text


def _read(part: str) -> str:
    return files(__name__).joinpath(f"{part}.toml").read_text("utf-8")


def write_template(path: Path, driver: str, axes: Sequence[str] = ()) -> None:
    try:
        name = check_name(path.stem)
    except InputError:
        name = "rig"
    text = template(driver, name, axes)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists and is left alone. Choose another name") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {describe_os_error(error)}") from None
