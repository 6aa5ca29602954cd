"""The commented rig files that `rtident init` writes."""

from importlib.resources import files
from pathlib import Path

from rtident.base.errors import InputError, describe_os_error
from rtident.base.names import check_name
from rtident.base.settings import choices

# A template is its parts, in order.
_PARTS = {
    "sim": ("sim", "excitation", "schedule", "service"),
    "replay": ("replay", "service"),
    **{
        driver: (driver, "output", "first-signal", "schedule", "sensor", "service")
        for driver in ("ni", "serial")
    },
    "visa": ("visa", "output", "first-tones", "sensor", "service"),
    **{driver: (driver, "input", "sensor", "service") for driver in ("dataq", "text")},
}


def template(driver: str, name: str) -> str:
    if driver not in _PARTS:
        raise InputError(f"--driver: there is no template for {driver!r}. {choices(driver, list(_PARTS))}")
    parts = map(_read, _PARTS[driver])
    return f'name = "{check_name(name)}"  # topics are under rtident/<name>/\n' + "\n".join(parts)


def demo_rig() -> str:
    return _read("demo")


def _read(part: str) -> str:
    return files(__name__).joinpath(f"{part}.toml").read_text("utf-8")


def write_template(path: Path, driver: str) -> None:
    try:
        name = check_name(path.stem)
    except InputError:
        name = "rig"
    text = template(driver, name)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists and is left alone. Choose another name") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {describe_os_error(error)}") from None
