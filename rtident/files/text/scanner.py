"""A compiled reader for the bulk of a long file. It gives up on anything but plain numbers in plain lines.

NumPy and Arrow took three to seven times as long as pandas, and pandas gets last digits wrong.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.jit import inlined, kernel

_NEWLINE, _TAB, _SPACE, _QUOTE, _PLUS, _MINUS, _ZERO, _NINE, _E = b'\n\t "+-09e'
_HASH, _PERCENT, _SLASH = b"#%/"
_MAX_EXPONENT, _MAX_LINE_BYTES = 60, 20_000
SKIPPED, CHECKED = -1, -2  # in `slots`, besides a row of the output

# Each power of ten as the sum of two doubles.
_EXACT = [Fraction(10) ** exponent for exponent in range(-_MAX_EXPONENT, _MAX_EXPONENT + 1)]
_POWERS = np.array([(float(power), float(power - Fraction(float(power)))) for power in _EXACT])


@kernel
def scan(text: Any, delimiter: int, mark: int, slots: Any, last_needed: int, out: Floats) -> int:
    """Fill a column of `out` for each line, and return their count; or -1. `text` ends with a newline."""
    at = rows = 0
    while at < len(text):
        start, column = at, 0
        while True:
            at = _skip_blanks(text, at, delimiter)
            byte = _byte(text, at)
            if column == 0 and (byte in (_HASH, _PERCENT, _SLASH)):
                return -1
            if column >= len(slots):
                if byte not in (delimiter, _NEWLINE):
                    return -1
            elif slots[column] == SKIPPED:
                at = _skip_cell(text, at, delimiter)
            else:
                at, value = _number(text, at, mark)
                if math.isnan(value):
                    return -1
                if slots[column] >= 0:
                    out[slots[column], rows] = value
            end, at = at, _skip_blanks(text, at, delimiter)
            if _byte(text, at) == _NEWLINE:
                break
            if _byte(text, at) != delimiter and not (delimiter == _SPACE and at > end):
                return -1
            at, column = at + (delimiter != _SPACE), column + 1
        if column < last_needed or at - start >= _MAX_LINE_BYTES:
            return -1
        at, rows = at + 1, rows + 1
    return rows


@inlined
def _byte(text: Any, at: int) -> int:
    return text[np.uint64(at)]  # a signed index would be checked for counting from the end


@inlined
def _skip_cell(text: Any, at: int, delimiter: int) -> int:
    while (
        _byte(text, at) != delimiter
        and _byte(text, at) != _NEWLINE
        and _byte(text, at) != _QUOTE
        and _byte(text, at) != _TAB
    ):
        at += 1
    return at


@inlined
def _skip_blanks(text: Any, at: int, delimiter: int) -> int:
    while _byte(text, at) == _SPACE or (_byte(text, at) == _TAB and delimiter == _SPACE):
        at += 1
    return at


@inlined
def _digits(text: Any, at: int, whole: Any) -> tuple[int, Any]:
    """It stops before the digit that would overflow, which then spoils the cell."""
    while _ZERO <= _byte(text, at) <= _NINE and whole < np.uint64(10**18):
        at, whole = at + 1, whole * np.uint64(10) + np.uint64(_byte(text, at) - _ZERO)
    return at, whole


@inlined
def _number(text: Any, at: int, mark: int) -> tuple[int, float]:
    negative = _byte(text, at) == _MINUS
    first = at + (negative or _byte(text, at) == _PLUS)
    at, whole = _digits(text, first, np.uint64(0))
    count, exponent = at - first, 0
    if _byte(text, at) == mark:
        first = at + 1
        at, whole = _digits(text, first, whole)
        count, exponent = count + at - first, first - at
    if _byte(text, at) | 0x20 == _E:
        sign = -1 if _byte(text, at + 1) == _MINUS else 1
        first = at + 1 + (sign < 0 or _byte(text, at + 1) == _PLUS)
        at, power = _digits(text, first, np.uint64(0))
        count, exponent = count * (0 < at - first < 4), exponent + sign * np.int64(power).item()
    if not count or abs(exponent) > _MAX_EXPONENT:
        return at, math.nan
    value = _nearest_double(whole, exponent)
    return at, -value if negative else value


@inlined
def _nearest_double(whole: Any, exponent: int) -> float:
    """Correctly rounded, or NaN in the rare case that twice the precision does not settle it."""
    if whole < np.uint64(2**53) and -22 <= exponent <= 0:  # both are exact, so one division rounds once
        return np.int64(whole) / _POWERS[_MAX_EXPONENT - exponent, 0]
    high, power = np.float64(whole), _POWERS[_MAX_EXPONENT + exponent, 0]
    low = np.int64(whole - np.uint64(high))
    product = high * power
    (a, b), (c, d) = _halves(high), _halves(power)
    rest = (((a * c - product) + a * d + b * c) + b * d) + (
        high * _POWERS[_MAX_EXPONENT + exponent, 1] + low * power
    )
    doubt = product * 1e-30
    return product + rest if product + (rest - doubt) == product + (rest + doubt) else math.nan


@inlined
def _halves(x: Any) -> tuple[float, float]:
    """Of 26 bits each, so that their products are exact."""
    spread = x * (2.0**27 + 1)
    upper = spread - (spread - x)
    return upper, x - upper
