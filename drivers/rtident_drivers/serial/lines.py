"""Turning printed lines into numbered samples."""

import re

import numpy as np

from rtident.base.block import Floats

MAX_LINE_BYTES = 256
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
        *lines, rest = ((self._partial or b"") + data).split(b"\n")
        if self._partial is not None:
            self._partial = rest[: MAX_LINE_BYTES + 1]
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
        return (np.array(indices, np.int64), values) if self._counter_field is None else self._number(values)

    def _number(self, values: Floats) -> tuple[np.ndarray, Floats]:
        values = np.concatenate([self._held, values])
        self._held = values[-1:]
        counters = values[:, self._counter_field].astype(np.int64)
        followed = np.diff(counters) % self._wraps_at == 1
        values, counters = values[:-1][followed], counters[:-1][followed]
        if not len(values):
            return counters, values
        before = counters[0] - 1 if self._last_counter is None else self._last_counter
        indices = (
            self._next_index - 1 + np.cumsum((np.diff(counters, prepend=before) - 1) % self._wraps_at + 1)
        )
        self._next_index, self._last_counter = int(indices[-1]) + 1, int(counters[-1])
        return indices, values
