"""A frozen model as C99. The templates beside this file repeat the kernels, and the tests compare the two."""

import re
from pathlib import Path

import numpy as np

from rtident.base.errors import InputError
from rtident.export.c_hysteresis import hysteresis_values
from rtident.export.c_inverse import inverse_values
from rtident.export.c_text import Values, braces, comment, lines, nested, number, numbers, render, table
from rtident.files.atomic import check_output, user_output
from rtident.numerics.conditions import LARGEST_CHANGE
from rtident.numerics.filters.filter import Sovf
from rtident.numerics.filters.kinds import PARTS
from rtident.numerics.model import FilterModel, Model, conditions_of
from rtident.numerics.model.multi_axis import MultiAxisModel, PairedFilters

_MARK = b"/* Written by rtident export."
_WILD_RANGES = 1.0  # beyond the scaled range, the learnt range and zero


def write_c(model: Model, path: Path) -> list[Path]:
    """Write the source and a header beside it. The file's name becomes the prefix of the identifiers."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,39}", path.stem):
        raise InputError(
            f"{path.stem!r} cannot name C functions. Use up to 40 ASCII letters, digits, '_' and '-', a "
            "letter first"
        )
    values = _frame_values(model, path.stem) | inverse_values(model) | _condition_values(model, path.stem)
    if isinstance(model, FilterModel | PairedFilters):
        values |= _filter_values(model)
        parts = ["filters.c"]
    else:
        values |= hysteresis_values(model._chain())
        parts = (
            ["hysteresis.c", "spring.c", "dynamics.c"] if values["spring"] else ["hysteresis.c", "dynamics.c"]
        )
    values["parts"] = [*parts, "inverse.c"] if values["inverse"] else parts
    outputs = {path.with_suffix(".h"): render("frame.h", values), path: render("frame.c", values)}
    for target in outputs:
        check_output(target, "an earlier export", lambda head: head.startswith(_MARK))
    for target, text in outputs.items():
        with user_output(target) as file:
            file.write(text.encode("ascii"))
    return list(outputs)


def _frame_values(model: Model, stem: str) -> Values:
    drives, sensors = np.array(model.scaling.drive_ranges), np.array(model.scaling.measured_ranges)
    several = isinstance(model, MultiAxisModel)
    lows, highs = (
        nested(ends) if several else f"({number(ends[0])})" for ends in np.transpose(model.drive_ranges)
    )
    usual = np.vstack([drives.T, np.transpose(model.drive_ranges), np.zeros(len(drives))])
    inputs = (usual - drives[:, 0]) / np.ptp(drives, axis=1) - 0.5
    return {
        "one_axis": not several,
        "stem": stem,
        "name": stem.replace("-", "_"),
        "NAME": stem.replace("-", "_").upper(),
        "kind": model.kind,
        "channels": _describe_channels(model),
        "rate_hz": number(model.rate_hz or 0.0),
        "when": "at this rate" if model.rate_hz else "once for each point: the model has no clock",
        "drives": len(drives),
        "sensors": len(sensors),
        "learnt_lows": lows,
        "learnt_highs": highs,
        "drive_lows": numbers(drives[:, 0]),
        "drive_spans": numbers(np.ptp(drives, axis=1)),
        "measured_lows": numbers(sensors[:, 0]),
        "measured_half_spans": numbers(np.ptp(sensors, axis=1) / 2),
        "lowest_inputs": numbers(inputs.min(axis=0) - _WILD_RANGES),
        "highest_inputs": numbers(inputs.max(axis=0) + _WILD_RANGES),
    }


def _condition_values(model: Model, stem: str) -> Values:
    """With conditions, each function that takes or gives a displacement takes them too."""
    if not (needed := conditions_of(model)):
        return {"conditions": 0, "takes": ""}
    return {
        "conditions": len(needed.each),
        "takes": f", const {stem.replace('-', '_')}_real conditions[{len(needed.each)}]",
        "condition_references": numbers([np.mean(condition.trained_range) for condition in needed.each]),
        "condition_gains": numbers([condition.gains for condition in needed.each]),
        "condition_offsets": numbers([condition.offsets for condition in needed.each]),
        "largest_change": number(LARGEST_CHANGE),
    }


def _describe_channels(model: Model) -> str:
    units = [("The drive", model.units.drive), ("The displacement", model.units.measured)]
    if isinstance(model, MultiAxisModel):
        sides = ("drive", model.axes.drives), ("displacement", model.axes.sensors)
        units = [
            (f"{side}[{place}], {comment(one.name)},", one.unit)
            for side, channels in sides
            for place, one in enumerate(channels)
        ]
    described = [f"   {what} is in {comment(unit) or 'unstated units'}." for what, unit in units]
    for place, condition in enumerate(needed.each if (needed := conditions_of(model)) else ()):
        described.append(f"   conditions[{place}] is {comment(condition.name)}.")
    return "\n".join(described)


def _filter_values(model: FilterModel | PairedFilters) -> Values:
    filters, drives = (
        ([model], [0]) if isinstance(model, FilterModel) else (model.filters, model.axes.paired_drives)
    )
    family, rows = PARTS[model.kind][0], []
    for sensor, (one, drive) in enumerate(zip(filters, drives, strict=True)):
        # A filter that has recovered from a stall has a scaling of its own.
        shared, own = model.scaling.of(sensor, drive), one.scaling
        input_gain = np.ptp(shared.drive_range) / np.ptp(own.drive_range)
        output_gain = own.measured_half_span / shared.measured_half_span
        output_offset = (
            np.mean(own.measured_range) - np.mean(shared.measured_range)
        ) / shared.measured_half_span
        reals = (
            one.q * family.has_q,
            input_gain,
            own.normalise_drive(shared.to_drive(0)),
            output_gain,
            output_offset,
        )
        rows.append(
            braces([drive, one.structure.taps, one.structure.order, *map(number, reals), f"weights{sensor}"])
        )
    return {
        "efln": family is not Sovf,
        "most_taps": max(one.structure.taps for one in filters),
        "tables": "\n".join(table(f"weights{sensor}", one.weights) for sensor, one in enumerate(filters)),
        "filters": lines(rows),
    }
