"""Choosing the format by the name of the output."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtident.base.errors import InputError
from rtident.base.progress import Progress
from rtident.export import c_source, matlab, runs
from rtident.files.model_file import load_model, save_model
from rtident.files.records import open_records
from rtident.files.selection import Selection
from rtident.numerics.model import Model, for_constant_conditions, for_samples_at
from rtident.numerics.signals import check_rate_hz


class Changes(NamedTuple):
    """What is done to a model before it is written."""

    rate_hz: float | None = None
    conditions: Sequence[float] = ()
    calibrations: Sequence[Path] = ()  # one for each sensor


def export_file(
    source: Path, out: Path, changes: Changes, progress: Progress
) -> tuple[list[Path], list[str]]:
    """Return the files written, and notes for the user."""
    if source.is_dir():
        return _export_run(source, out, changes, progress), []
    writers = {".c": c_source.write_c, ".mat": matlab.write_model, ".json": _write_model_file}
    if not (write := writers.get(out.suffix.lower())):
        raise InputError(f"for a model, --out must end in .c, .mat or .json, which {out.name!r} does not")
    model, notes = load_model(source), list[str]()
    if out.exists() and out.samefile(source):
        raise InputError(f"{out} is the input as well. Choose another name for --out")
    if (rate_hz := changes.rate_hz) is not None:
        model = for_samples_at(model, check_rate_hz(rate_hz), notes).at_rate(rate_hz)
    if changes.conditions or write is matlab.write_model:  # whose linear model needs them constant
        model = for_constant_conditions(model, changes.conditions)
    if len(changes.calibrations) not in (0, sensors := len(model.scaling.measured_ranges)):
        raise InputError(f"the model has {sensors} sensors. Give --calibration once for each, in their order")
    for sensor, path in enumerate(changes.calibrations):
        ((table,),) = open_records([path], [], {"drive": 1, "measured": 2}, None, Selection(), clock=False)
        readings, references = np.concatenate(
            [[block.drive, block.measured] for block in table.blocks()], axis=1
        )
        model = model.calibrated(readings, references, sensor)
    return write(model, out), notes


def _export_run(folder: Path, out: Path, changes: Changes, progress: Progress) -> list[Path]:
    example = folder / "models" / "NAME" / "latest.json"
    for flag, change in zip(("--rate", "--at-condition", "--calibration"), changes, strict=True):
        if change not in (None, ()):
            raise InputError(f"{flag} converts a model, and not a run's samples. Give a model: {example}")
    if not (write := {".csv": runs.write_csv, ".mat": runs.write_matlab}.get(out.suffix.lower())):
        raise InputError(f"for a run, --out must end in .csv or .mat. For C, give a model: {example}")
    return write(folder, out, progress)


def _write_model_file(model: Model, path: Path) -> list[Path]:
    save_model(model, path)
    return [path]
