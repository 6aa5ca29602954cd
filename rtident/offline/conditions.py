"""Records with conditions: their effect is found first, and all else is learnt at the reference."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtident.base.block import Block, as_columns
from rtident.base.errors import InputError
from rtident.files.choosing import Columns
from rtident.files.records import open_records
from rtident.files.selection import Selection
from rtident.numerics.conditions import Condition, ConditionLog, Conditions
from rtident.numerics.model import ChainModel
from rtident.numerics.record import Part, Record
from rtident.numerics.refine.batch import condition_effects
from rtident.numerics.regression.excerpts import take_excerpts


def with_condition_columns(
    each: Sequence[list[Record]], paths: Sequence[Path], columns: Columns, rate_hz: float | None,
    selection: Selection, *, is_paired: bool = False, **options: Any,
) -> list[list[Record]]:  # fmt: skip
    """Return each file's records with the conditions that these columns hold."""
    if not columns:
        return list(each)
    if is_paired or any(map(Path.is_dir, paths)):
        raise InputError("conditions must be columns of the file that has the drive and the displacement")
    plain = selection.model_copy(update={"drive_scale": 1.0, "drive_unit": None})
    given = [columns] if isinstance(columns, str | int) else list(columns)
    found: list[list[Record]] = []
    for records, logs in zip(
        each, open_records(paths, [], {"condition": given}, rate_hz, plain, **options), strict=True
    ):
        found.append([])
        for record, log in zip(records, logs, strict=True):
            blocks = list(log.blocks())
            index = np.concatenate([np.arange(block.first_sample, block.end_sample) for block in blocks])
            names = [channel.name for channel in log.axes.drives] if log.axes else map(str, given)
            values = as_columns(np.concatenate([block.drive for block in blocks]))
            found[-1].append(replace(record, conditions=ConditionLog(tuple(names), index, values)))
    return found


def find_conditions(blank: ChainModel, learning: Sequence[Part]) -> Conditions:
    """Return what the conditions do, from a fit that has them beside its records' offsets."""
    logs = [log for part in learning if (log := part.record.conditions)]
    excerpts = take_excerpts(learning, blank.scaling, blank.step_rate_hz)
    tables = [logs[each.record].at(each.first_sample + np.arange(len(each.u))) for each in excerpts.each]
    lows, highs = (
        np.quantile(np.concatenate(tables), [0, 1], axis=0) if tables else np.zeros((2, len(logs[0].names)))
    )
    for name, low, high in zip(logs[0].names, lows, highs, strict=True):
        if not high > low:
            raise InputError(f"the condition {name} stays at {low:g} while the model learns. Leave it out")
    halves = (highs - lows) / 2
    each = [
        replace(own, conditions=(table - lows) / halves - 1)
        for own, table in zip(excerpts.each, tables, strict=True)
    ]
    gains, offsets = condition_effects(blank, replace(excerpts, each=each)) / halves[:, None]
    # The fit's readings are normalised, so its gain acts about the middle of their range.
    offsets = offsets * blank.scaling.measured_half_span - gains * np.mean(
        blank.scaling.measured_ranges, axis=1
    )
    rows = zip(logs[0].names, lows.tolist(), highs.tolist(), gains.tolist(), offsets.tolist(), strict=True)
    return Conditions(
        each=[
            Condition(name=name, trained_range=(low, high), gains=own, offsets=shift)
            for name, low, high, own, shift in rows
        ]
    )


def at_reference(record: Record, conditions: Conditions) -> Record:
    """Return the record as it would have been measured at the conditions' reference values."""
    log = record.conditions
    if not log or len(log.names) != len(conditions.each):
        raise InputError(f"every record and every test needs the same conditions: {conditions.names}")

    def blocks() -> Iterator[Block]:
        for block in record.blocks():
            table = log.at(np.arange(block.first_sample, block.end_sample))
            yield replace(block, measured=conditions.removed(block.measured, table))

    return replace(record, blocks=blocks, conditions=None)
