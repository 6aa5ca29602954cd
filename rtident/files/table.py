"""Reading columns of numbers from delimited text."""

import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from rtident.base.block import Floats
from rtident.base.errors import InputError
from rtident.files.decoding import open_text
from rtident.files.layout import SPACES, could_be_decimal_commas, detect_layout, split_line
from rtident.files.numbers import DecimalMark, is_missing, is_number

MAX_BYTES = 2 << 30
_MAX_LINE_CHARACTERS = 20_000
_HEAD_LINES = 500
_CHUNK_LINES = 20_000
_TAIL_LINES = 60

Progress = Callable[[str, float], None]  # a task's name and the share of it that is done


def ignore_progress(task: str, done: float) -> None:
    """For callers that show none."""


class Table:
    """A text file whose layout is known and whose columns can be read once."""

    def __init__(self, file: TextIO, size_bytes: int, decimal: DecimalMark | None) -> None:
        self.notes: list[str] = []
        self._file, self._size_bytes, self._decimal = file, size_bytes, decimal
        self._lines = self._bounded_lines()
        self._head = list(islice(self._lines, _HEAD_LINES))
        self._layout = detect_layout(self._head, decimal)
        self.columns = self._layout.columns
        self._empty_rows = 0
        if skipped := self._layout.skipped_lines:
            self.notes.append(
                f"the samples begin at line {self._layout.first_row + 1}; {skipped} other lines above "
                "were skipped"
            )

    def find(self, wanted: str | int) -> int:
        """The index of the column with this name or, failing that, this number from 1."""
        if isinstance(wanted, str) and wanted.strip():
            for spell in (str, _loose):
                for names in ([c.title for c in self.columns], [c.name for c in self.columns]):
                    found = [i for i, name in enumerate(names) if spell(name) == spell(wanted)]
                    if len(found) == 1:
                        return found[0]
                    if found:
                        numbers = " and ".join(str(i + 1) for i in found)
                        raise InputError(f"columns {numbers} are all called {wanted!r}. Give a number")
        if (
            (text := str(wanted).strip()).isdecimal()
            and len(text) < 9
            and 1 <= int(text) <= len(self.columns)
        ):
            return int(text) - 1
        titles = ", ".join(f"{i} {c.title!r}" for i, c in enumerate(self.columns[:40], 1) if c.title)
        raise InputError(
            f"there is no column {wanted!r}. Valid choices: {titles or f'1 to {len(self.columns)}'}"
        )

    def read(self, indices: list[int], progress: Progress = ignore_progress) -> list[Floats]:
        """One array per index. Empty cells are NaN."""
        layout = self._layout
        if indices == [0] and not self._decimal and could_be_decimal_commas(layout, self._head):
            raise InputError(
                f"line {layout.first_row + 1}: {self._head[layout.first_row].strip()!r} can be two columns "
                "or one with a decimal comma. Say which with --decimal point or --decimal comma"
            )
        lines, line_number, parts = (
            chain(self._head[layout.first_row :], self._lines),
            layout.first_row + 1,
            [],
        )
        while chunk := list(islice(lines, _CHUNK_LINES)):
            if self._is_cut_off(chunk):
                self.notes.append(
                    f"line {line_number + len(chunk) - 1}, the last, is cut off and was left out"
                )
                chunk.pop()
            self._check_no_footer(chunk, line_number)
            values = self._parse_plain(chunk)
            parts.append(
                self._parse_by_cell(chunk, indices, line_number) if values is None else values[:, indices]
            )
            line_number += len(chunk)
            progress("reading", self._file.buffer.tell() / self._size_bytes)
        if self._empty_rows:
            self.notes.append(
                f"{self._empty_rows:,} rows of empty cells were skipped, not counted as samples"
            )
        return [np.concatenate([part[:, i] for part in parts]) for i in range(len(indices))]

    def _bounded_lines(self) -> Iterator[str]:
        number = 0
        while line := self._file.readline(_MAX_LINE_CHARACTERS):
            number += 1
            if len(line) == _MAX_LINE_CHARACTERS:
                raise InputError(
                    f"line {number} is longer than {_MAX_LINE_CHARACTERS:,} characters. "
                    "Put one sample on each line"
                )
            yield line

    def _parse_plain(self, lines: list[str]) -> Floats | None:
        """The fast way, for a rectangle of plain numbers; None for anything else."""
        layout = self._layout
        if layout.style.decimal == ",":
            if layout.delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        if not (lines and lines[0].strip()):
            return None
        try:
            delimiter = None if layout.delimiter == SPACES else layout.delimiter
            values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        return values if values.shape[1] == len(self.columns) else None

    def _parse_by_cell(self, lines: list[str], indices: list[int], first_number: int) -> Floats:
        delimiter, rows = self._layout.delimiter, []
        for number, line in enumerate(lines, first_number):
            if cells := split_line(line, delimiter):
                rows.append(self._parse_row(cells, line, number, indices))
            elif line.strip() == '""':  # how a one-column file marks a missing value
                rows.append([np.nan] * len(indices))
            elif line.strip() and not line.replace(delimiter, "").strip(' "\n'):
                self._empty_rows += 1
        return np.array(rows, np.float64).reshape(len(rows), len(indices))

    def _parse_row(self, cells: list[str], line: str, number: int, indices: list[int]) -> list[float]:
        layout, width = self._layout, len(self.columns)
        # Without delimiters to mark it, nothing says which cell of a short line is missing.
        short = (
            len(cells) < width if layout.delimiter == SPACES else line.count(layout.delimiter) < max(indices)
        )
        if short or len(cells) > width:
            raise InputError(
                f"line {number} has {len(cells)} cells where the table has {width} columns: "
                f"{line.strip()[:60]!r}. Correct or remove it"
            )
        row = []
        for index in indices:
            cell = cells[index] if index < len(cells) else ""
            try:
                row.append(layout.style.parse(cell))
            except ValueError as error:
                raise InputError(
                    f"line {number}, column {index + 1}: {cell.strip()[:40]!r} {error}"
                ) from None
        return row

    def _is_cut_off(self, lines: list[str]) -> bool:
        """A last line without an end that lacks cells, or decimals that all the lines before it have."""
        *before, last = (split_line(line, self._layout.delimiter) for line in lines[-_TAIL_LINES:])
        if lines[-1].endswith("\n") or not last:
            return False
        if any(column.numeric for column in self.columns[len(last) :]):
            return True
        decimals = [
            len(row[-1].strip().partition(self._layout.style.decimal)[2]) for row in (*before, last) if row
        ]
        return len(decimals) == _TAIL_LINES and len(set(decimals[:-1])) == 1 and decimals[-1] < decimals[0]

    def _check_no_footer(self, lines: list[str], first_number: int) -> None:
        """A row of totals has numbers in every column but that of its label."""
        for number, line in reversed(
            list(enumerate(lines[-_TAIL_LINES:], first_number + max(len(lines) - _TAIL_LINES, 0)))
        ):
            if cells := split_line(line, self._layout.delimiter):
                if self.columns[0].numeric and not (is_number(cells[0]) or is_missing(cells[0])):
                    raise InputError(
                        f"line {number}, column 1: {cells[0].strip()[:40]!r} is not a number. Remove that "
                        "line"
                    )
                return


def _loose(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


@contextmanager
def open_table(path: Path, decimal: DecimalMark | None = None) -> Iterator[Table]:
    """Errors raised inside get the file's name."""
    with open_text(path, MAX_BYTES, guess_code_page=True) as file:
        try:
            yield Table(file, path.stat().st_size, decimal)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
