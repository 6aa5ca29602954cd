"""The few lines that stand for a result, as text and as HTML."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch
from html import escape

import numpy as np

from rtident.base.block import Floats, as_columns
from rtident.display.channels import drives_of, sensors_of
from rtident.files.run_folder import axes_of
from rtident.numerics.judge.verdict import Verdict
from rtident.numerics.model import Model, conditions_of
from rtident.offline.fitting import FitResult, FittedModel
from rtident.report.style import shown_unit
from rtident.scripting.recording import Recording

_WIDTH = 100
_MAX_MODES, _MAX_NOTES = 6, 8
_SCORED_ON = {
    "learning": "on the samples that were learnt from",
    "validation": "on samples that were not learnt from",
    "test": "on the test records",
}

Row = tuple[str, str]


@dataclass(frozen=True)
class ShortForm:
    """All of it may hold users' text."""

    title: str
    rows: Sequence[Row] = ()
    sentences: Sequence[str] = ()

    def as_text(self) -> str:
        width = max((len(_plain(label)) for label, _ in self.rows), default=0)
        lines = [
            _plain(self.title),
            *(f"  {_plain(key):<{width}}  {_plain(value)}" for key, value in self.rows),
        ]
        for sentence in self.sentences:
            lines += textwrap.wrap(
                _plain(sentence), _WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
            )
        return "\n".join(lines)

    def as_html(self) -> str:
        cell = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {cell}>{escape(key)}</th><td {cell}>{escape(value)}</td></tr>"
            for key, value in self.rows
        )
        table = f"<table>{rows}</table>" if rows else ""
        sentences = "".join(f"<p>{escape(sentence)}</p>" for sentence in self.sentences)
        # The classes keep a notebook from typesetting what lies between two dollar signs.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<strong>{escape(self.title)}</strong>{table}{sentences}</div>"


@singledispatch
def short_form(result: object) -> ShortForm:
    raise TypeError(f"a {type(result).__name__} has no short form")


@short_form.register
def _of_recording(record: Recording) -> ShortForm:
    sides = (
        ("drive", drives_of(record.axes, record.units), record.drive),
        ("measured", sensors_of(record.axes, record.units), record.measured),
    )
    rows = [
        (f"{side} {name}".strip(), _span(values, unit))
        for side, channels, signal in sides
        for (name, unit), values in zip(channels, as_columns(signal).T, strict=True)
    ]
    if len(rmse := record.pass_rmse):
        first, last = (f"{_figure(value, record.units.measured)} RMS" for value in rmse[[0, -1]])
        course = f"{first} in the first pass, {last} in the last of {len(rmse):,}" if len(rmse) > 1 else last
        rows.append(("positioning error", course))
    duration_s = len(record) / record.rate_hz
    return ShortForm(
        f"{len(record):,} samples at {record.rate_hz:g} Hz, {duration_s:.4g} s", rows, record.notes
    )


@short_form.register
def _of_model(model: Model) -> ShortForm:
    axes = axes_of(model)
    rows = [
        (f"drive {name}".strip(), _span(np.array(ends), unit))
        for (name, unit), ends in zip(drives_of(axes, model.units), model.drive_ranges, strict=True)
    ]
    if axes:
        rows.append(("sensors", ", ".join(one.name for one in axes.sensors)))
    modes = model.modes
    rows += [
        ("mode", f"{mode.frequency_hz:.4g} Hz, damping ratio {mode.damping_ratio:.2g}")
        for mode in modes[:_MAX_MODES]
    ]
    rows += [("", f"and {len(modes) - _MAX_MODES} more")] * (len(modes) > _MAX_MODES)
    for condition in needed.each if (needed := conditions_of(model)) else ():
        rows.append(
            ("needs", f"{condition.name}, learnt from {_span(np.array(condition.trained_range), '')}")
        )
    rate = f"at {model.rate_hz:g} Hz" if model.rate_hz else "with no clock"
    return ShortForm(f"{model.kind} model {rate}, learnt from {model.trained_samples:,} samples", rows)


@short_form.register
def _of_verdict(verdict: Verdict) -> ShortForm:
    return ShortForm(f"Verdict: {verdict.grade}", sentences=verdict.text)


@short_form.register
def _of_fitted_model(fitted: FittedModel) -> ShortForm:
    model, unit = short_form(fitted.model), fitted.model.units.measured
    rows = [
        ("frozen RMSE", _figure(fitted.frozen.rmse, unit)),
        ("tracking RMSE", _figure(fitted.tracking.rmse, unit)),
    ]
    return ShortForm(model.title, [*rows, *model.rows], fitted.verdict.text if fitted.verdict else ())


@short_form.register
def _of_fit(result: FitResult) -> ShortForm:
    rows = []
    for name, one in result.models.items():
        frozen, tracking = (_figure(e.rmse, one.model.units.measured) for e in (one.frozen, one.tracking))
        grade = f"{one.verdict.grade}: " if one.verdict else ""
        rows.append((name, f"{grade}RMSE {frozen} frozen, {tracking} tracking"))
    rate = f"at {result.rate_hz:g} Hz" if result.rate_hz else "with no clock"
    sentences = [f"The frozen errors are {_SCORED_ON[result.scored_on]}."]
    sentences += [f"Note: {note}" for note in result.notes[:_MAX_NOTES]]
    return ShortForm(f"Fit of {result.samples:,} samples {rate}", rows, sentences)


def _figure(value: float | None, unit: str) -> str:
    return "-" if value is None else f"{value:.3g} {shown_unit(unit)}".strip()


def _span(values: Floats, unit: str) -> str:
    if not len(values := values[np.isfinite(values)]):
        return "no usable value"
    return f"{values.min():.4g} to {values.max():.4g} {shown_unit(unit)}".strip()


def _plain(text: str) -> str:
    """Users' text must not steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
