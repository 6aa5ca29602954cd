"""A verdict's figures in plain words."""

from collections.abc import Mapping, Sequence

import numpy as np

from rtident.base.block import Range
from rtident.numerics.judge.comparison import ErrorLevel, SensorFigures
from rtident.numerics.judge.cross_talk import CrossTalk
from rtident.numerics.judge.resonances import ErrorPeaks, ExcitedBand
from rtident.numerics.model import ChainModel, Model
from rtident.numerics.signals import Units

_MAX_LISTED_MODES = 6


def summary(
    grade: str, figures: SensorFigures, units: Units, covered: Range, band: Range | None
) -> list[str]:
    (unit, drive_unit), (low, high) = _suffixes(units), covered

    def error(rmse: float) -> str:
        return f"{rmse:.3g}{unit} RMS" + (f", {_percent(rmse / figures.span)}" if figures.span else "")

    first = f"The model is {grade}. With learning off it predicts unseen samples within "
    first += error(figures.frozen) + (" of their span." if figures.span else ", and they do not move.")
    if figures.other_records:
        first += f" Less each record's sensor offset, it is {error(figures.frozen_less_offset)}."
    ours, linear = figures.compared
    if (ratio := linear / (ours or np.inf)) > 1.05:
        first += f" That is {min(ratio, 9999):.1f} times better than the best linear model"
    else:
        first += " A linear model wins" if ratio < 0.95 else " A linear model does as well"
    first += f" ({linear:.3g}{unit}). The noise floor is {figures.noise:.2g}{unit}"
    first += ", from repeated periods." if figures.noise_is_repeated else "."
    first += f" Spikes left out: {figures.spikes:,}." * bool(figures.spikes)
    speeds = _from_to(*band) if band else "point by point, with no clock"
    digits = 4 + int(np.log10(max(max(abs(low), abs(high)) / (high - low or np.inf), 1)))
    drives = f"{low:.{digits}g} to {high:.{digits}g}{drive_unit}"
    return [first, f"It covers a drive of {drives}, {speeds}."]


def worst_record(records: Sequence[ErrorLevel]) -> list[str]:
    if len(records) < 2:
        return []
    worst = max(level.error / level.span for level in records)
    return [f"On the worst of the {len(records)} records the error is {_percent(worst)} of its own span."]


def describe(units: Units, quoted: dict[str, float], mode_count: int = 1) -> list[str]:
    """Word the characteristics as a sentence, if there are any."""
    if not quoted:
        return []
    parts = [_loop(units, quoted)] if "loop_width_percent" in quoted else []
    for name, key, uncertainty_key, scale, suffix in (
        ("creep", "creep_percent_per_decade", "creep_uncertainty_percent", 1, "% a decade"),
        ("delay", "delay_s", "delay_uncertainty_s", 1e3, "ms"),
        ("strongest " * (mode_count > 1) + "resonance", "resonance_hz", "resonance_uncertainty_hz", 1, "Hz"),
    ):
        if key in quoted:
            value, uncertainty = quoted[key] * scale, quoted[uncertainty_key] * scale
            digits = max(0, -int(np.floor(np.log10(uncertainty / 2))))
            parts.append(f"{name} {value:.{digits}f} ± {uncertainty:.{digits}f} {suffix}")
    if "slew_limit_per_s" in quoted:
        parts.append(
            f"the amplifier slews at up to {quoted['slew_limit_per_s']:,.4g} {units.drive}/s".replace(
                " /s", " a second"
            )
        )
    sentence = "; ".join(parts)
    return [f"{sentence[0].upper()}{sentence[1:]}."]


def _loop(units: Units, quoted: dict[str, float]) -> str:
    unit, drive_unit = _suffixes(units)
    loop = f"loop width {quoted['loop_width_percent']:.1f} %"
    if "gain" in quoted:
        loop += f" and gain {quoted['gain']:.4g}" + f"{unit}/{drive_unit.strip()}" * bool(unit and drive_unit)
    return loop + (f" at {hertz([quoted['loop_hz']])}" if "loop_hz" in quoted else "")


def cross_talk(talk: CrossTalk) -> str:
    share = _percent(talk.percent / 100)
    line = f"Cross-talk: {talk.drive} moves it {share} as much as {talk.paired_drive} does, when slow."
    return line + " Check that the channels are in the right order." * talk.seems_swapped


def resonances(model: Model, peaks: ErrorPeaks, band: ExcitedBand) -> list[str]:
    lines, every = [], [mode.frequency_hz for mode in model.modes]
    reached = [hz for hz in every if hz in band]
    if len(reached) > _MAX_LISTED_MODES:
        lines.append(f"It has {len(reached)} resonances {_from_to(reached[0], reached[-1])}.")
    elif reached:
        lines.append(f"It has {'resonances' if len(reached) > 1 else 'a resonance'} at {hertz(reached)}.")
    if lines and slips(model):
        lines[0] += " A spring is not linear, so its resonance moves with the amplitude."
    elif lines and isinstance(model, ChainModel) and model._chain().modes.amplitudes:
        lines[0] += " Its response changes with the amplitude."
    for side, end_hz, missed in (
        ("below", band.low_hz, [hz for hz in every if hz < band.low_hz]),
        ("above", band.high_hz, [hz for hz in every if hz > band.high_hz]),
    ):
        if missed:
            lines.append(
                f"The drive never reached the model's resonance at {hertz(missed)}: it had hardly any power "
                f"{side} {hertz([end_hz])}. What lies there is only inferred, so do not rely on it."
            )
    if band.flat_to_hz and not every and not any(hz in band for hz in peaks.lacking_hz):
        lines.append(
            f"The drive never reached a resonance that stands out: the gain has no clear peak up to "
            f"{hertz([band.flat_to_hz])}, and above that the drive was too weak to show one. The model "
            "knows nothing of any resonance up there."
        )
    if peaks.lacking_hz:
        which = "resonances" if len(peaks.lacking_hz) > 1 else "a resonance"
        lines.append(
            f"Much of the error lies at {which} that the model lacks, near {hertz(peaks.lacking_hz)}."
        )
    elif band.unmodelled_hz:
        lines.append(
            f"The measured response has a resonance that the model lacks, near {hertz(band.unmodelled_hz)}. "
            "Do not rely on the model there."
        )
    return lines


def overall(grade: str, grades: Mapping[str, str]) -> str:
    listed = ", ".join(f"{name} is {output_grade}" for name, output_grade in grades.items())
    return f"The model is {grade}, by the worst of its outputs: {listed}."


def merged(lines_by_output: Mapping[str, Sequence[str]]) -> list[str]:
    """Merge the outputs' lines: each once, after the names of its outputs unless it holds for all."""
    outputs: dict[str, list[str]] = {}
    for name, lines in lines_by_output.items():
        for line in lines:
            outputs.setdefault(line, []).append(name)
    every = len(lines_by_output)
    return [f"{', '.join(names)}: " * (len(names) < every) + line for line, names in outputs.items()]


def warned(warnings: Sequence[str]) -> list[str]:
    return [f"Warning: {warning}" for warning in warnings]


def slips(model: Model) -> bool:
    return isinstance(model, ChainModel) and model._chain().friction is not None


def hertz(frequencies_hz: Sequence[float]) -> str:
    """List frequencies, as in "310, 840 and 1500 Hz"."""
    *others, last = (f"{hz:.0f}" if 100 <= hz < 1e6 else f"{hz:.3g}" for hz in frequencies_hz)
    return f"{', '.join(others)} and " * bool(others) + f"{last} Hz"


def _from_to(low_hz: float, high_hz: float) -> str:
    return f"from {hertz([low_hz]).removesuffix(' Hz')} to {hertz([high_hz])}"


def _suffixes(units: Units) -> tuple[str, str]:
    return f" {units.measured}".rstrip(), f" {units.drive}".rstrip()


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"
