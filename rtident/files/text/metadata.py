"""What the lines above a table, and the cells beside it, say about its rate and units."""

import re
from dataclasses import replace

from rtident.files.source import Channel
from rtident.files.stated_rate import is_rate_label, stated_rate_hz
from rtident.files.text.numbers import NumberStyle, is_number

_VALUE = re.compile(r"\s*([+-]?[\d.,']*\d(?:e[+-]?\d+)?)\s*([^\s\d,;]*)", re.IGNORECASE)
_PAIR = re.compile(r"([^\d:=,;\t]{2,40})[:=\s]\s*(\d[\d.,']*(?:[eE][+-]?\d+)? ?[^\s\d,;]*)")
_UNITS_LABEL = re.compile(r"(y|vertical|value)?[\W_]*units?([\W_]*label)?\W*", re.IGNORECASE)


def with_metadata(channels: list[Channel], rows: list[list[str]], style: NumberStyle) -> list[Channel]:
    """A row with a value under each of several channels speaks of each; any other of the whole table."""
    shared: list[float] = []
    own: dict[int, float] = {}
    units: dict[int, str] = {}
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        if row and _UNITS_LABEL.fullmatch(row[0].strip()):
            units |= {i: cell.strip() for i, cell in enumerate(row) if i and not is_number(cell)}
        for i, cell in enumerate(row):
            shared += [
                rate for label, value in _PAIR.findall(cell[:300]) if (rate := _rate(label, [value], style))
            ]
            if not is_rate_label(cell):
                continue
            across = {j: _rate(cell, row[j : j + 1], style) for j in range(1, len(row))} if i == 0 else {}
            if len(across) > 1 and all(across.values()):
                own |= {j: rate for j, rate in across.items() if rate}
            elif rate := _rate(cell, row[i + 1 : i + 3], style) or _rate(cell, below[i : i + 1], style):
                shared.append(rate)
    return [
        replace(
            channel,
            unit=channel.unit or units.get(i, ""),
            rates_hz=(own[i],) if i in own else tuple(dict.fromkeys(shared)),
        )
        for i, channel in enumerate(channels)
    ]


def _rate(label: str, cells: list[str], style: NumberStyle) -> float | None:
    """The value's unit may follow it in its cell or in the next."""
    if not (cells and (match := _VALUE.match(cells[0]))):
        return None
    try:
        value = style.parse(match[1])
    except ValueError:
        return None
    if re.fullmatch(r"[1-9]\d{0,2}[.,]000", match[1]) and not match[2].lower().startswith(("k", "m")):
        return None  # "10.000" may be ten or ten thousand
    next_unit = cells[1] if len(cells) > 1 and not is_number(cells[1]) else ""
    return stated_rate_hz(label, value, match[2] or next_unit)
