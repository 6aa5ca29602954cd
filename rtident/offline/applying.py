"""A saved model applied to a file, forwards or backwards."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from rtident.base.block import Block, Floats, as_columns
from rtident.base.errors import InputError
from rtident.base.progress import Progress
from rtident.files.atomic import check_output, user_output
from rtident.numerics.axes import Channel
from rtident.numerics.bridging import unbroken_pieces
from rtident.numerics.inverse.compensator import compensate_pieces
from rtident.numerics.model import (
    Model,
    Predictor,
    check_history,
    conditions_of,
    count_outside,
    describe_beyond_band,
    describe_outside,
    is_same_rate,
)
from rtident.numerics.model.multi_axis import MultiAxisModel
from rtident.numerics.record import Indices, Record
from rtident.numerics.signals import Units

# What a table holds after the sample and the time: the signal that was given, and the one that was found.
Roles = tuple[str, str]
PREDICTION_ROLES, COMPENSATION_ROLES = ("drive", "estimate"), ("target", "drive")
_Rows = tuple[int, Indices, Floats, Floats]  # the record's place, the samples, and the two signals
_MAX_HISTORY_SAMPLES = 1 << 24  # it is held in memory


def check_table_output(path: Path, sources: Sequence[Path | None], roles: Roles) -> None:
    def is_ours(head: bytes) -> bool:
        titles = next(csv.reader([head.decode(errors="replace").replace("\r", "\n").split("\n")[0]]), [])
        found = {title.partition("_")[0] for title in titles[2:]} - {"realisation"}
        return titles[:2] == ["sample", "time_s"] and found == set(roles) and titles[2].startswith(roles[0])

    if path.exists() and any(source and source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"{path} is the input as well. Choose another name for --out")
    check_output(path, "an earlier result of this command", is_ours, head_bytes=1 << 14)


def _channels(model: Model, role: str) -> Sequence[Channel]:
    if isinstance(model, MultiAxisModel):
        return model.axes.drives if role == "drive" else model.axes.sensors
    return [Channel(name=role, unit=model.units.drive if role == "drive" else model.units.measured)]


def input_names(model: Model, role: str) -> list[str]:
    return [one.name for one in _channels(model, role)]


def check_signals(model: Model, record: Record, role: str) -> None:
    """The record holds the signals of this role as its drives."""
    wanted = _channels(model, role)
    given = record.axes.drives if record.axes else [Channel(name=role, unit=record.units.drive)]
    wanted_names, given_names = [one.name for one in wanted], [one.name for one in given]
    if len(given) != len(wanted):
        needed = f"{len(wanted)} {role} signals ({', '.join(wanted_names)})" if wanted[1:] else f"one {role}"
        raise InputError(f"the model takes {needed}, not {len(given)}. Give --{role} once for each")
    if given_names != wanted_names and set(given_names) == set(wanted_names):
        record.notes.append(
            f"the {role} signals are taken in the order {', '.join(given_names)}, but the model's are "
            f"{', '.join(wanted_names)}"
        )
    for own, other in zip(wanted, given, strict=True):
        if clash := Units(drive=own.unit).clash_with(Units(drive=other.unit)):
            raise InputError(
                f"the model was learnt in {clash[0]!r} and these samples are in {clash[1]!r}. Convert them"
            )


def _shaped_for(model: Model, signal: Floats) -> Floats:
    return as_columns(signal) if isinstance(model, MultiAxisModel) else signal


def check_condition_logs(model: Model, records: Sequence[Record]) -> None:
    """The records hold the conditions that the model needs. A note says where they leave its range."""
    for record in records if (needed := conditions_of(model)) else ():
        assert needed
        assert record.conditions
        if len(record.conditions.names) != len(needed.each):
            raise InputError(f"the model takes the conditions {needed.names}. Give --condition once for each")
        records[0].notes.extend(needed.describe_outside(record.conditions.at(record.conditions.index)))


def read_history(model: Model, records: Sequence[Record]) -> Floats:
    """Return the drive that a file holds, for the model to go on from."""
    if len(records) > 1:
        raise InputError("the history has several realisations, and only one can have come before")
    check_signals(model, record := records[0], "drive")
    if record.samples > _MAX_HISTORY_SAMPLES:
        raise InputError(
            f"the history has {record.samples:,} samples, and the limit is {_MAX_HISTORY_SAMPLES:,}. "
            "Give its end"
        )
    if record.clock_hz and model.rate_hz and not is_same_rate(record.rate_hz, model.rate_hz):
        raise InputError(
            f"the history comes at {record.rate_hz:g} Hz and what follows it at {model.rate_hz:g} Hz. "
            "Give both at one rate, or --resample"
        )
    pieces = [_shaped_for(model, drive) for drive in _unbroken(record.blocks(), "history")]
    return check_history(model, np.concatenate(pieces))


def _band_notes(model: Model, records: Sequence[Record]) -> list[str]:
    notes = (describe_beyond_band(model, block.drive) for record in records for block in record.blocks())
    return [*islice(filter(None, notes), 1)] if getattr(model, "tap_rate_hz", None) else []


def write_prediction(
    model: Model, records: Sequence[Record], history: Floats | None, path: Path, progress: Progress
) -> list[str]:
    """Write the CSV; return notes for the user."""
    outside = unusable = 0

    def parts() -> Iterator[_Rows]:
        nonlocal outside, unusable
        for number, record in enumerate(records):
            predictor = Predictor(model, history)
            for piece in unbroken_pieces(record, model.scaling):
                estimate = predictor.process(_shaped_for(model, piece.played_drive))[piece.stored]
                given = piece.given_drive[piece.stored]
                if record.conditions and (needed := conditions_of(model)):
                    estimate = needed.applied(estimate, record.conditions.at(piece.index[piece.stored]))
                estimate[~np.isfinite(estimate)] = np.nan
                outside += count_outside(model, given)
                unusable += int(np.isnan(estimate).sum())
                yield number, piece.index[piece.stored], given, estimate

    _write_table(path, _titles(model, PREDICTION_ROLES), parts(), records, progress)
    notes = records[0].notes + _band_notes(model, records)
    if any(one.period_samples for one in records):
        notes.append("the drive repeats, so the model was run in on one period of it")
    if outside:
        notes.append(describe_outside(model, outside))
    if unusable:
        notes.append(
            f"{unusable:,} estimates are empty, because the drive was unusable or the model overflowed"
        )
    return notes


def write_compensation(
    model: Model, records: Sequence[Record], history: Floats | None, path: Path, progress: Progress
) -> list[str]:
    """The records hold the targets as their drives. Nothing is written if any of it is out of reach."""
    drives = _channels(model, "drive")
    low, high, step = np.full(len(drives), np.inf), np.full(len(drives), -np.inf), np.zeros(len(drives))

    def parts() -> Iterator[_Rows]:
        for number, record in enumerate(records):
            done, last = 0, np.empty((0, len(drives)))
            targets = (_shaped_for(model, one) for one in _unbroken(record.blocks(), "target"))
            log, needed = record.conditions, conditions_of(model)
            if log and needed:
                pieces = zip(targets, record.blocks(), strict=True)
                targets = (
                    needed.removed(one, log.at(np.arange(b.first_sample, b.end_sample))) for one, b in pieces
                )
            for target, found in compensate_pieces(model._chain(), targets, history):
                if log and needed:
                    target = needed.applied(target, log.at(done + np.arange(len(target))))
                drive = as_columns(found)
                low[:], high[:] = np.minimum(low, drive.min(axis=0)), np.maximum(high, drive.max(axis=0))
                step[:] = np.maximum(step, abs(np.diff(drive, axis=0, prepend=last)).max(axis=0, initial=0))
                yield number, done + np.arange(len(target)), target, drive
                done, last = done + len(target), drive[-1:]

    _write_table(path, _titles(model, COMPENSATION_ROLES), parts(), records, progress)
    notes = records[0].notes + _band_notes(model, records)
    for place, channel in enumerate(drives):
        unit, name = f" {channel.unit}".rstrip(), f" {channel.name}" * (len(drives) > 1)
        need = f"the drive{name} spans {low[place]:.4g} to {high[place]:.4g}{unit}"
        notes.append(
            need + f", at up to {step[place] * records[0].rate_hz:,.0f}{unit}/s" * records[0].has_clock
        )
    return notes


def _unbroken(blocks: Iterable[Block], role: str) -> Iterator[Floats]:
    next_sample = 0
    for block in blocks:
        if block.first_sample != next_sample:
            raise InputError(f"the {role} has a gap at sample {next_sample:,}. Fill it in")
        next_sample = block.end_sample
        yield block.drive


def _titles(model: Model, roles: Roles) -> list[str]:
    """The role comes first, so that a spreadsheet takes no name for a formula."""
    if not isinstance(model, MultiAxisModel):
        return list(roles)
    return [f"{role}_{' '.join(name.split())}" for role in roles for name in input_names(model, role)]


def _write_table(
    path: Path, titles: list[str], parts: Iterable[_Rows], records: Sequence[Record], progress: Progress
) -> None:
    header, several = io.StringIO(), len(records) > 1
    csv.writer(header, lineterminator="\n").writerow(
        ["sample", "time_s", *titles, *["realisation"] * several]
    )
    done, total = 0, sum(one.samples for one in records)
    with user_output(path) as file:
        file.write(header.getvalue().encode())
        for number, index, given, found in parts:
            columns = [
                index,
                index / (records[0].clock_hz or np.nan),
                *as_columns(given).T,
                *as_columns(found).T,
            ]
            row_format = ",".join(["%r"] * len(columns)) + f",{number + 1}" * several + "\n"
            text = "".join(row_format % row for row in zip(*(one.tolist() for one in columns), strict=True))
            file.write(text.replace("nan", "").encode())
            done += len(given)
            progress("writing", done / total)
