"""Opening a path as a record."""

from pathlib import Path

import numpy as np

from rtident.base.errors import InputError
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
    if path.is_dir():
        return _open_run(path, columns, rate_hz)
    with open_table(path, decimal) as table:
        indices = []
        for role, wanted in columns.items():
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
            timebase = read_timebase(table.columns[time_index], times)
            if timebase is None:
                table.notes.append("the time column is not evenly spaced and was ignored")
        rate_hz = _choose_rate(rate_hz, timebase, default_rate_hz, table.notes)
        for index, signal in zip(indices, signals, strict=True):
            if not np.isfinite(signal).any():
                raise InputError(f"column {index + 1} holds no number. Choose another")
    drive, count = signals[0], len(signals[0])
    measured = signals[1] if len(signals) > 1 else np.full(count, np.nan)
    sample_index = timebase.sample_index if timebase else np.arange(count)
    units = Units(**{role: table.columns[i].unit for role, i in zip(columns, indices, strict=True)})
    railed = np.zeros(count, np.bool_)
    return Record(
        count, rate_hz, units, lambda: split_at_gaps(sample_index, drive, measured, railed), table.notes
    )


def _choose_rate(
    stated: float | None, timebase: Timebase | None, default: float | None, notes: list[str]
) -> float:
    found = timebase.rate_hz if timebase else None
    if stated and found and abs(stated / found - 1) > 0.01:
        notes.append(f"the time column suggests {found:g} Hz; the stated {stated:g} Hz is used")
    if not (rate_hz := stated or found or default):
        raise InputError(
            "the sample rate is unknown, as there is no evenly spaced time column with a clear unit. "
            "Give it with --rate (`rate_hz` in a rig file)"
        )
    return check_rate_hz(rate_hz)


def _open_run(path: Path, columns: dict[str, Column | None], rate_hz: float | None) -> Record:
    from rtident.files.run_folder import open_run

    record = open_run(path)
    for number, (role, wanted) in enumerate(columns.items(), 1):
        if wanted is not None and str(wanted) not in (role, str(number)):
            raise InputError(f"{path} is a run folder, whose {role} channel is fixed. Leave out --{role}")
    if rate_hz and abs(rate_hz / record.rate_hz - 1) > 1e-6:
        raise InputError(f"{path} was recorded at {record.rate_hz:g} Hz, not {rate_hz:g}. Leave out the rate")
    return record
