"""What a data sheet quotes. A figure that the record cannot show is left out."""

from dataclasses import replace
from functools import partial

import numpy as np

from rtident.base.block import Floats, column
from rtident.numerics.excitation import band_hz, has_one_frequency, strongest_hz
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.operators import SLOW_RATE_HZ, Operators
from rtident.numerics.hysteresis.resonances import strongest_branch
from rtident.numerics.judge.uncertainty import Uncertainties
from rtident.numerics.model import Model, Predictor
from rtident.numerics.regression.excerpts import WINDOW_SAMPLES

_LOOPS, _LOOP_SAMPLES = 4, (200, 100_000)
_LOOP_TO_RESONANCE = 0.1
_SMALLEST_SHARES = {"creep": 0.1, "delay": 0.02, "resonance": 0.0}  # for what the model's form gets wrong
_LARGEST_SHARES = {"creep": 0.5, "delay": 0.5, "resonance": 0.1}  # beyond it a figure says nothing
_SHORTEST_CREEP_S = 2.0
_LARGEST_DAMPING = 0.5


def characterise(model: Model, uncertainties: Uncertainties, sensor: int) -> dict[str, float]:
    """Return the data-sheet figures of one sensor on its own drive."""
    drive = (chain := model._chain()).paired_drives[sensor]
    excerpt, window = uncertainties.samples.excerpts.longest(32 * WINDOW_SAMPLES, sensor, drive)
    u = excerpt.u[window, drive][np.isfinite(excerpt.d[window, sensor])]
    if not (len(u) and np.ptp(model.drive_ranges[drive])):
        return {}
    if model.rate_hz is None:
        return _loop(model, _LOOP_SAMPLES[0], sensor, drive)
    # 1 Hz is the custom. Where the record is far from it, its own frequency says more.
    low_hz, high_hz = band_hz(u, model.rate_hz)
    loop_hz = 1.0 if low_hz / 1.5 <= 1 <= 1.5 * high_hz else min(strongest_hz(u, model.rate_hz), 3 * low_hz)
    if model.modes:  # near a resonance the loop shows its ringing, and above it the gain turns over
        loop_hz = min(loop_hz, max(_LOOP_TO_RESONANCE * model.modes[0].frequency_hz, 1.0))
    period = int(np.clip(2 * round(model.rate_hz / loop_hz / 2), 4, _LOOP_SAMPLES[1]))
    quoted = _loop(model, period, sensor, drive) | {"loop_hz": model.rate_hz / period}
    if model.modes and _lies_above(u, model.rate_hz, model.modes[0].frequency_hz):  # so it shows no loop
        quoted = {}
    if amplifier := chain.operators[drive].amplifier:
        quoted["slew_limit_per_s"] = amplifier.slew_limit_per_s
    if not uncertainties.are_known or (has_one_frequency(u) and not chain.modes.lags):
        return quoted
    return quoted | _timed(uncertainties, u, sensor, drive)


def _lies_above(u: Floats, rate_hz: float, hz: float) -> bool:
    """Whether the drive's band lies above `hz`. It is mirrored, since a window hides the ends of a sweep."""
    return band_hz(np.pad(u, len(u), "reflect"), rate_hz)[0] > hz


def _loop(model: Model, period: int, sensor: int, drive: int) -> dict[str, float]:
    """Measure the loop on a sine over the drive's range, as a scope shows it. Other drives rest."""
    low, high = model.drive_ranges[drive]
    drives = np.tile(np.mean(model.drive_ranges, axis=1), (_LOOPS * period + 1, 1))
    drives[:, drive] = low + (high - low) * np.sin(np.pi * np.arange(len(drives)) / period) ** 2
    response = Predictor(model).process(np.ascontiguousarray(model._chain().as_signal(drives)))
    loop = column(response, sensor)[-period - 1 :]
    rise = loop[period // 2] - loop[0]
    widths = abs(loop - loop[::-1] - np.linspace(-1, 1, len(loop)) * (loop[-1] - loop[0]))
    quoted = {"loop_width_percent": float(100 * widths.max() / (np.ptp(loop) or np.inf))}
    # A butterfly ends where it began, and has no gain to speak of.
    gain = (
        {"gain": float(np.ptp(loop) * np.sign(rise) / (high - low))} if abs(rise) > np.ptp(loop) / 2 else {}
    )
    return gain | quoted


def _timed(uncertainties: Uncertainties, u: Floats, sensor: int, drive: int) -> dict[str, float]:
    """The creep, the delay and the strongest resonance, each with its uncertainty."""
    chain, samples, problem = uncertainties.chain, uncertainties.samples, uncertainties.problem(drive)
    rate_hz, modes, uncertainty = chain.rate_hz, chain.modes, partial(uncertainties.of, drive)
    weights, dynamics = problem.weights[drive], problem.modes
    assert dynamics
    found, path = {}, replace(modes, gains=modes.gains[:, :, [drive]][..., [sensor]])
    if np.ptp(samples.time_s) >= _SHORTEST_CREEP_S and rate_hz >= 20:
        creep, gradient = _creep(chain.operators[drive])
        unsure = uncertainty(dict(zip(weights.groups, weights.gradients(gradient), strict=True)))
        if block := problem.creeps.get(drive):
            gradient = 100 * -np.diff(np.exp(-np.array([[0.1], [1]]) / terms.CREEP_TIMES_S), axis=0)[0]
            parts = block.gradients(gradient)
            unsure = uncertainty(
                dict(zip(block.groups, parts, strict=True)), np.concatenate(parts) @ block.present
            )
        found["creep"] = "creep_percent_per_decade", "creep_uncertainty_percent", creep, unsure
    if path.gains.size == 2 and (gain := path.gains_at_rest.item()):
        delay = modes.delay_samples - path.gains[..., 1, :].item() / gain
        on_step_gain = np.zeros(modes.gains.shape)
        on_step_gain[0, 0, drive, 1, sensor] = 1 / gain
        unsure = uncertainty({dynamics.gains: dynamics.as_step(on_step_gain)}) + 0.5 * modes.rings
        found["delay"] = "delay_s", "delay_uncertainty_s", delay * (delay >= 1) / rate_hz, unsure / rate_hz
    if (branch := strongest_branch(path)) is not None:
        hz, damping = modes.poles[0, branch].tolist()
        # Far above the drive, a mode is only a guess from the slight rise towards it.
        if damping < _LARGEST_DAMPING and hz < 3 * band_hz(u, rate_hz)[1]:
            unsure = uncertainties.of_pole(drive, branch)[0]
            found["resonance"] = "resonance_hz", "resonance_uncertainty_hz", hz, unsure
    quoted: dict[str, float] = {}
    for name, (key, uncertainty_key, value, unsure) in found.items():
        if (unsure := np.hypot(unsure, _SMALLEST_SHARES[name] * value)) < _LARGEST_SHARES[name] * value:
            quoted |= {key: float(value), uncertainty_key: float(unsure)}
    return quoted


def _creep(block: Operators) -> tuple[float, Floats]:
    """Return the creep from 0.1 to 1 s after a full step, in per cent of it, and its gradient by weight."""
    low, high = block.drive_range
    drive = np.append(low, np.full(SLOW_RATE_HZ, high))
    settled = replace(block, start=block.start.model_copy(update={"settled": True}))
    response = settled.slow_response(drive)
    early, rows = SLOW_RATE_HZ // 10, np.empty((len(drive), terms.COUNT))
    u, alphas = block.scaling.normalise_drive(drive), terms.step_shares(SLOW_RATE_HZ, start_fades=False)
    terms.expand(u, settled.state_at_rest(u[0]), alphas, rows)
    per_cent = 100 / ((response[early] - response[0]) or np.inf)
    gradient = (rows[-1] - rows[early]) * per_cent
    gradient[terms.FAST :] = 0
    return float((response[-1] - response[early]) * per_cent), gradient
