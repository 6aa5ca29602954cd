"""The public functions that learn models from arrays and files."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtident.base.block import MAX_CHANNELS
from rtident.base.errors import InputError, in_python_terms, python_errors
from rtident.base.progress_bar import progress_bar
from rtident.base.settings import validate as validate_settings
from rtident.files.choosing import Columns
from rtident.files.records import open_records
from rtident.files.selection import Selection
from rtident.files.sides import Side, make_records
from rtident.numerics.conditions import ConditionLog
from rtident.numerics.model import Model
from rtident.numerics.record import Record
from rtident.numerics.signals import Units, as_channels, check_rate_hz
from rtident.offline.conditions import with_condition_columns
from rtident.offline.fitting import FitRequest, FitResult, run_fit
from rtident.offline.one_clock import OneClock

Pairs = Sequence[tuple[ArrayLike, ArrayLike]]
Paths = str | PathLike[str] | Sequence[str | PathLike[str]]


def fit(
    drive: ArrayLike,
    measured: ArrayLike,
    rate_hz: float | None,
    *,
    models: Sequence[str] = (),
    validate: float | None = None,
    test: Pairs = (),
    warm_start: Model | None = None,
    settings: dict[str, Any] | None = None,
    drive_unit: str = "",
    measured_unit: str = "",
    conditions: ArrayLike | None = None,
) -> FitResult:
    """Learn models of an actuator or a stage from one record.

    drive, measured: equally long lists or arrays, in any units. NaN marks a missing value. The shape is
        (samples,), or with several axes (samples, channels), up to 8 of each. Two further axes may count
        realisations, each of which is a record, and periods of a drive that repeats.
    rate_hz: the sample rate; or None for points that were measured one by one, with no clock.
    models: the kinds to learn, such as ["hysteresis"]. The default is "efln-isr".
    validate: the share at the end that is not learnt from, but judged on, such as 0.3.
    test: instead, other (drive, measured) records to judge on.
    warm_start: a model to go on from.
    settings: the keys of a model in a rig file, such as {"mu_w": 0.01}.
    drive_unit, measured_unit: names for the units, which the model keeps.
    conditions: such as a temperature or a load, which scale the gain: (samples,) or (samples, conditions).
        The model is then "hysteresis", and needs them to run. With `test`, use `fit_records`.

    The result's `models` has an entry for each kind, with the `model` itself, its `frozen` and `tracking`
    errors, and with `validate` or `test` a `verdict`. Bad input raises `InputError`.
    """
    with python_errors():
        rate_hz = None if rate_hz is None else check_rate_hz(rate_hz)
    return fit_records(
        [(drive, measured)], rate_hz, models=models, validate=validate, test=test, warm_start=warm_start,
        settings=settings, drive_unit=drive_unit, measured_unit=measured_unit,
        conditions=None if conditions is None else [conditions],
    )  # fmt: skip


def fit_records(
    records: Pairs,
    rate_hz: float | Sequence[float] | None,
    *,
    models: Sequence[str] = (),
    validate: float | None = None,
    test: Pairs = (),
    warm_start: Model | None = None,
    settings: dict[str, Any] | None = None,
    drive_unit: str = "",
    measured_unit: str = "",
    conditions: Sequence[ArrayLike] | None = None,
) -> FitResult:
    """Learn models of an actuator from several records, each with its own sensor offset and start.

    records: a list of (drive, measured) pairs. `validate` holds back the end of each.
    rate_hz: one rate for all, or a list with one for each record. The model is for the highest, and so are
        any `test` records unless the list goes on with a rate for each of those.
    conditions: a list, with those of each record and then of each test. A constant will do for a record.

    The other arguments and the result are those of `fit`.
    """
    with python_errors():
        stated = validate_settings(Selection, {"drive_unit": drive_unit, "measured_unit": measured_unit})
        units = Units(drive=stated.drive_unit or "", measured=stated.measured_unit or "")
        records, test = _pairs(records, "records"), _pairs(test, "test")
        rates_hz = _rates_hz(rate_hz, len(records), len(test))
        learnt = _records(records, "records", rates_hz[: len(records)], units)
        tested = _records(test, "test", rates_hz[len(records) :], units)
        if conditions is not None:
            every = _with_conditions([*learnt, *tested], conditions)
            learnt, tested = every[: len(learnt)], every[len(learnt) :]
        return fit_request(FitRequest(learnt, tested, models, validate, warm_start, settings))


def fit_file(
    path: Paths,
    *,
    drive: Columns = None,
    measured: Columns = None,
    rate_hz: float | None = None,
    models: Sequence[str] = (),
    validate: float | None = None,
    test: Paths = (),
    measured_file: Paths = (),
    clock: bool = True,
    warm_start: Model | None = None,
    settings: dict[str, Any] | None = None,
    conditions: Columns = None,
    **reading: Any,
) -> FitResult:
    """Learn models of an actuator from files of any format, or from a run folder.

    path: a file, or a list of files with records of one actuator. A run folder brings its own models.
    drive, measured: each a channel's name or its column number from 1; with several axes a list of
        them, or the name of an array. A file that holds only one of the two needs none.
    rate_hz: the sample rate, if the file does not give it.
    test: one or more other files to judge on.
    measured_file: where the measured signal is instead; one for each file, and then for each test file.
    conditions: the columns of any, such as a temperature.
    clock: False for points that were measured one by one.
    reading: start_s, end_s, drive_scale, drive_unit, measured_scale, measured_unit, time, sheet, decimal,
        realisation and resample_hz, as the command's options.

    The other arguments and the result are those of `fit`.
    """
    with python_errors():
        paths, tests, responses = map(_paths, (path, test, measured_file))
        columns, selection = {"drive": drive, "measured": measured}, validate_settings(Selection, reading)
        each = open_records(paths + tests, responses, columns, rate_hz, selection, clock=bool(clock))
        each = with_condition_columns(
            each, paths + tests, conditions, rate_hz, selection, is_paired=bool(responses), clock=bool(clock)
        )
        learnt, tested = [*chain(*each[: len(paths)])], [*chain(*each[len(paths) :])]
        return fit_request(FitRequest(learnt, tested, models, validate, warm_start, settings))


def fit_request(request: FitRequest) -> FitResult:
    with progress_bar() as progress:
        clock = OneClock(request, progress)
        result = clock.in_own_samples(run_fit(clock.request, progress=progress))
    result.notes[:] = map(in_python_terms, result.notes)
    return result


def _paths(given: Any) -> list[Path]:
    try:
        return [Path(one) for one in ([given] if isinstance(given, str | PathLike) else given)]
    except TypeError:
        raise InputError(f"a file must be given as a path or a list of paths, not {given!r:.40}") from None


def _pairs(pairs: Any, argument: str) -> Pairs:
    try:
        return [(drive, measured) for drive, measured in pairs]
    except (TypeError, ValueError):
        raise InputError(f"{argument} must be a list of pairs, as in [(drive, measured)]") from None


def _rates_hz(given: Any, records: int, tests: int) -> Sequence[float | None]:
    """One for each record, and then for each test."""
    if not isinstance(given, list | tuple | np.ndarray) or (
        isinstance(given, np.ndarray) and given.size == 1
    ):
        return [None if given is None else check_rate_hz(given)] * (records + tests)
    if len(given) not in (records, records + tests):
        raise InputError(
            f"rate_hz has {len(given):,} values for {records} records. Give one number, or one for each "
            "record. For a time vector t, that is 1 / (t[1] - t[0])"
        )
    rates_hz = [*map(check_rate_hz, given)]
    return rates_hz + [max(rates_hz, default=1.0)] * (records + tests - len(rates_hz))


def _records(pairs: Pairs, argument: str, rates_hz: Sequence[float | None], units: Units) -> list[Record]:
    records = []
    for number, ((drive, measured), rate_hz) in enumerate(zip(pairs, rates_hz, strict=True)):
        name = f"{argument}[{number}]" if len(pairs) > 1 or argument == "test" else ""
        try:
            sides = _side(drive, "drive", units.drive), _side(measured, "measured", units.measured)
            records += make_records(*sides, rate_hz, name)
        except InputError as error:
            raise InputError(f"{name}: " * bool(name) + str(error)) from None
    return records


def _with_conditions(records: list[Record], conditions: Sequence[ArrayLike]) -> list[Record]:
    if not isinstance(conditions, list | tuple) or len(conditions) != len(records):
        raise InputError(
            f"each of the {len(records)} records and tests needs conditions. Give fit_records a list of them"
        )
    found = []
    for record, values in zip(records, conditions, strict=True):
        titles = [title for title in getattr(values, "columns", ()) if isinstance(title, str)]
        is_constant = np.ndim(values) <= 1 and np.size(values) <= MAX_CHANNELS < record.samples
        table = as_channels(np.tile(values, (record.samples, 1)) if is_constant else values, "conditions")
        if len(table) != record.samples:
            raise InputError(
                f"conditions has {len(table):,} samples and the record {record.samples:,}. Give as many"
            )
        names = (
            titles if len(titles) == table.shape[1] else [f"condition{n + 1}" for n in range(table.shape[1])]
        )
        found.append(replace(record, conditions=ConditionLog(tuple(names), np.arange(len(table)), table)))
    return found


def _side(values: Any, role: str, unit: str) -> Side:
    """From an array of (samples, channels, realisations, periods), whose last axes may be left out."""
    shape: tuple[int, ...] = getattr(values, "shape", ())
    periods = 1
    if len(shape) <= 2:
        table = as_channels(values, role)[None]
    elif len(shape) <= 4 and all(shape) and shape[0] == max(shape) and shape[1] <= MAX_CHANNELS:
        channels, realisations, periods = shape[1], shape[2], math.prod(shape[3:])
        in_a_row = np.asanyarray(values).reshape(*shape[:3], periods).transpose(2, 3, 0, 1)
        table = as_channels(in_a_row.reshape(-1, channels), role, channels).reshape(
            realisations, -1, channels
        )
    else:
        raise InputError(
            f"{role} must have the shape (samples, 1 to {MAX_CHANNELS} channels, realisations, periods), "
            f"not {shape}"
        )
    titles = [title for title in getattr(values, "columns", ()) if isinstance(title, str)]  # of a data frame
    channels = table.shape[2]
    return Side(table, titles if len(titles) == channels else [""] * channels, [unit] * channels, periods)
