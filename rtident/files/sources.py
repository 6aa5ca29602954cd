"""Opening a path as a record."""

from pathlib import Path

import numpy as np

from rtident.base.block import Floats
from rtident.base.errors import InputError
from rtident.files.layout import Column as TableColumn
from rtident.files.numbers import DecimalMark
from rtident.files.record import Record, check_rate_hz, split_at_gaps
from rtident.files.table import Progress, ignore_progress, open_table
from rtident.files.timebase import Timebase, find_time_column, read_timebase
from rtident.numerics.model import Units

Column = str | int


def open_record(
    path: Path,
    columns: dict[str, Column | None],
    rate_hz: float | None,
    *,
    decimal: DecimalMark | None = None,
    default_rate_hz: float | None = None,
    progress: Progress = ignore_progress,
) -> Record:
    """Open a run folder or a text table. `columns` has the key "drive", and "measured" if that is needed."""
    if rate_hz is not None:
        check_rate_hz(rate_hz)
    if decimal not in (None, "point", "comma"):
        raise InputError(f'decimal must be "point" or "comma", not {decimal!r}')
    if path.is_dir():
        return _open_run(path, columns, rate_hz)
    with open_table(path, decimal) as table:
        indices = []
        for role, wanted in columns.items():
            if wanted is None and len(table.columns) == len(columns) == 1:
                wanted = 1
            if wanted is None:
                raise InputError(f"say which column holds the {role} signal, by name or number (--{role})")
            indices.append(table.find(wanted))
        if len(set(indices)) < len(indices):
            raise InputError(
                f"the drive and the measured signal are both column {indices[0] + 1}. Change one"
            )
        time_index = find_time_column(table.columns)
        if time_index is None or time_index in indices:
            signals, timebase = table.read(indices, progress), None
        else:
            *signals, times = table.read([*indices, time_index], progress)
            timebase = _trusted_timebase(table.columns[time_index], times, rate_hz, table.notes)
        rate_hz = rate_hz or (timebase and timebase.rate_hz) or default_rate_hz
        if not rate_hz:
            cause = "no column gives the time" if time_index is None else "the time column has no clear unit"
            cause = (
                "the time column has empty cells or uneven steps"
                if time_index is not None and not timebase
                else cause
            )
            raise InputError(
                f"the sample rate is unknown, as {cause}. Give it with --rate (`rate_hz` in a rig file)"
            )
        rate_hz = check_rate_hz(rate_hz)
        for index, signal in zip(indices, signals, strict=True):
            if not np.isfinite(signal).any():
                raise InputError(f"column {index + 1} holds no number. Choose another")
    drive, count = signals[0], len(signals[0])
    measured = signals[1] if len(signals) > 1 else np.full(count, np.nan)
    sample_index = timebase.sample_index if timebase else np.arange(count)
    units = Units(
        **{role: table.columns[i].unit for role, i in zip(("drive", "measured"), indices, strict=False)}
    )
    railed = np.zeros(count, np.bool_)
    return Record(
        count, rate_hz, units, lambda: split_at_gaps(sample_index, drive, measured, railed), table.notes
    )


def _trusted_timebase(
    column: TableColumn, times: Floats, stated_hz: float | None, notes: list[str]
) -> Timebase | None:
    if not (timebase := read_timebase(column, times)):
        notes.append(f"the column {column.title!r} is not evenly spaced and was ignored")
        return None
    if stated_hz and timebase.rate_hz and abs(stated_hz / timebase.rate_hz - 1) > 0.01:
        notes.append(
            f"the column {column.title!r} suggests {timebase.rate_hz:g} Hz and was ignored for the stated "
            "rate"
        )
        return None
    if timebase.rate_hz and not (stated_hz or column.unit):
        notes.append(
            f"the column {column.title!r} is taken to be in seconds, which gives {timebase.rate_hz:g} Hz"
        )
    if missing := int(timebase.sample_index[-1]) + 1 - len(times):
        notes.append(f"by the column {column.title!r}, {missing:,} rows are missing")
    return timebase


def _open_run(path: Path, columns: dict[str, Column | None], rate_hz: float | None) -> Record:
    from rtident.files.run_folder import open_run

    if "target" in columns:
        raise InputError(f"{path} is a folder. Give a file with the wanted displacement")
    record = open_run(path)
    for number, (role, wanted) in enumerate(columns.items(), 1):
        if wanted is not None and str(wanted) not in (role, str(number)):
            raise InputError(f"{path} is a run folder, whose {role} channel is fixed. Leave out --{role}")
    if rate_hz and abs(rate_hz / record.rate_hz - 1) > 1e-6:
        raise InputError(f"{path} was recorded at {record.rate_hz:g} Hz, not {rate_hz:g}. Leave out the rate")
    return record
