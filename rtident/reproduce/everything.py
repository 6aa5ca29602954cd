"""All the cases, written to a folder."""

import csv
import io
import os
import signal
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from rtident.base.errors import InputError, describe_os_error
from rtident.base.progress import Progress
from rtident.files.atomic import user_output
from rtident.reproduce import actuator_case, impulse_case, theory_case
from rtident.reproduce.study import Claim, Study

_CLAIMS = "claims.csv"
_MAX_WORKERS = 8


def reproduce(folder: Path, progress: Progress, *, quick: bool) -> list[Claim]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()) and not (folder / _CLAIMS).is_file():
            raise InputError(f"{folder} holds other files. Give a new or empty folder")
    except OSError as error:
        raise InputError(f"cannot use {folder}: {describe_os_error(error)}") from None
    workers = ProcessPoolExecutor(
        min(os.cpu_count() or 1, _MAX_WORKERS),
        get_context("spawn"),
        signal.signal,
        (signal.SIGINT, signal.SIG_IGN),
    )
    try:
        study = Study(quick, workers, progress)
        for part in (theory_case.draw_cost, theory_case.run, impulse_case.run, actuator_case.run):
            part(study)
    finally:
        workers.shutdown(cancel_futures=True)
    rows = list(map(asdict, study.claims))
    _write_table(folder / _CLAIMS, {key: [row[key] for row in rows] for key in rows[0]})
    for name, columns in study.tables.items():
        _write_table(folder / f"{name}.csv", columns)
    for name, figure in study.pictures.items():
        with user_output(folder / f"{name}.png") as file:
            figure.savefig(file, format="png")
    return study.claims


def _write_table(path: Path, columns: dict[str, Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    with user_output(path) as file:
        file.write(text.getvalue().encode())
