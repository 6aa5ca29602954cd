"""What a row of the scoreboard is made of."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Record:
    """The signals have the shape (samples,) or (samples, channels). NaN marks a missing value."""

    drive: np.ndarray
    measured: np.ndarray  # of a test record: the true motion, where that is known
    rate_hz: float | None
    scored_from: int = 0  # a model runs from the first sample all the same
    spikes: np.ndarray | None = None  # only the rivals are told where they are
    conditions: np.ndarray | None = None  # only rtident is given them


@dataclass(frozen=True)
class Case:
    learn: list[Record]
    test: list[Record]
    unit: str = "%"  # of the span; any other is that of the measured signal, times `scale`
    scale: float = 1.0
    less_offset: bool = False  # each record has an offset of its own
    averaged: bool = False  # the mean of the RMS of each record and sensor, not the RMS over them all
    as_history: bool = False  # the drive before `scored_from` goes to `predict(history=)`
    warm_from: Record | None = None  # learnt first, for a model to start from
    fit: Callable | None = None  # in place of `fit_records` on `learn`; it takes `models`


@dataclass(frozen=True)
class Row:
    name: str
    load: Callable[[], Case]
    lesson: str = ""  # rows that name the same one share their fits
    versus: str = ""  # the row whose error this one's is measured by
    rivals: bool = True


def held_back(record, share, **options):
    """The last share of one record is the test."""
    cut = round(len(record.drive) * (1 - share))
    first = replace(record, drive=record.drive[:cut], measured=record.measured[:cut])
    return Case([first], [replace(record, scored_from=cut)], **options)


def columns(signal):
    return np.asarray(signal, np.float64).reshape(len(signal), -1)


def bridged(signal):
    """With straight lines across what is missing."""
    index = np.arange(len(signal))
    filled = [np.interp(index, index[np.isfinite(one)], one[np.isfinite(one)]) for one in columns(signal).T]
    return np.column_stack(filled).reshape(np.shape(signal))
