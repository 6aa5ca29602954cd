"""Turning printed lines into numbered samples."""

import re

import numpy as np

from rtident.base.block import Floats

MAX_LINE_BYTES = 256
_TO_SPACES = bytes.maketrans(b",;", b"  ")
_FIELD = rb"(?:[A-Za-z_]\w*\s?[:=]\s?)?([-+]?\d{1,12}(?:\.\d*)?)"  # the Serial Plotter's "label:value" too


class LineParser:
    """Without a counter, each damaged line counts as the samples that its length suggests.

    With one, a line is kept only if the next line's counter follows it. That also drops a line whose end
    was spliced onto a later one, which looks whole.
    """

    def __init__(self, fields: int, counter_field: int | None, counter_wraps_at: int) -> None:
        self.good_lines = self.good_bytes = 0
        self.last_bad_line = b""
        self._pattern = re.compile(rb"[ \t]*" + rb"[ \t,;]+".join([_FIELD] * fields) + rb"[ \t,;\r]*")
        plain = rb"[ \t,;]{1,4}+".join([rb"-?\d{1,12}+(?:\.\d{1,12}+)?+"] * fields)
        self._plain_lines = re.compile(rb"(?:" + plain + rb"\r?\n)+")
        self._counter_field, self._wraps_at = counter_field, counter_wraps_at
        self._partial: bytes | None = None  # None until a line has ended, as the first may lack its start
        self._held = np.empty((0, fields))
        self._next_index = 0
        self._last_counter: int | None = None

    def feed(self, data: bytes) -> tuple[np.ndarray, Floats]:
        """Sample indices, and one row of values for each."""
        if self._partial is None:
            _, ended, data = data.partition(b"\n")
            self._partial = b"" if ended else None
        text, ended, rest = ((self._partial or b"") + data).rpartition(b"\n")
        if self._partial is not None:
            self._partial = rest[: MAX_LINE_BYTES + 1]
        if ended and self._plain_lines.fullmatch(text + ended):
            indices, values = self._parse_plain(text)
        else:
            indices, values = self._parse_by_line(text.split(b"\n"))
        return (indices, values) if self._counter_field is None else self._number(values)

    def _parse_plain(self, text: bytes) -> tuple[np.ndarray, Floats]:
        """All at once, where every line is just numbers."""
        values = np.fromstring(text.translate(_TO_SPACES), sep=" ").reshape(-1, self._held.shape[1])
        self.good_lines, self.good_bytes = self.good_lines + len(values), self.good_bytes + len(text) + 1
        first = self._next_index
        self._next_index += len(values) if self._counter_field is None else 0
        return np.arange(first, self._next_index), values

    def _parse_by_line(self, lines: list[bytes]) -> tuple[np.ndarray, Floats]:
        rows, indices = [], []
        for line in lines:
            if len(line) <= MAX_LINE_BYTES and (match := self._pattern.fullmatch(line)):
                rows.append(match.groups())
                indices.append(self._next_index)
                self.good_lines, self.good_bytes = self.good_lines + 1, self.good_bytes + len(line) + 1
                self._next_index += self._counter_field is None
            elif line.strip():
                self.last_bad_line = line[:60]
                if self._counter_field is None and self.good_lines:
                    length = min(len(line), MAX_LINE_BYTES + 1) + 1
                    self._next_index += max(1, round(length * self.good_lines / self.good_bytes))
        values = np.array([float(value) for row in rows for value in row]).reshape(-1, self._held.shape[1])
        return np.array(indices, np.int64), values

    def _number(self, values: Floats) -> tuple[np.ndarray, Floats]:
        values = np.concatenate([self._held, values])
        self._held = values[-1:]
        counters = values[:, self._counter_field].astype(np.int64)
        followed = (counters[1:] - counters[:-1]) % self._wraps_at == 1
        if len(followed) and followed.all() and counters[0] - 1 == self._last_counter:  # the usual case
            self._next_index, self._last_counter = self._next_index + len(followed), int(counters[-2])
            return np.arange(self._next_index - len(followed), self._next_index), values[:-1]
        values, counters = values[:-1][followed], counters[:-1][followed]
        if not len(values):
            return counters, values
        before = counters[0] - 1 if self._last_counter is None else self._last_counter
        indices = (
            self._next_index - 1 + np.cumsum((np.diff(counters, prepend=before) - 1) % self._wraps_at + 1)
        )
        self._next_index, self._last_counter = int(indices[-1]) + 1, int(counters[-1])
        return indices, values
