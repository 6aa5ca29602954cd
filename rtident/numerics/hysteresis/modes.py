"""The block from all operators to all sensors: a delay, and branches side by side that they share.

A branch is a mode, or a direct path. It has a gain on its output, and a step gain on its last change.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field

from rtident.base.block import Floats, Spectra
from rtident.base.settings import Ends, Section
from rtident.numerics import state_space
from rtident.numerics.hysteresis.sections import feedback_of
from rtident.numerics.jit import inlined, kernel

MAX_MODES, MAX_LEVELS = 32, 8
LOWEST_CYCLES = 1e-5  # per sample, of a mode; a section loses its digits below that
_MEMORY_TIME_CONSTANTS = 5


class Amplitudes(Section):
    """The amplitude is the running standard deviation of the normalised drives."""

    amplitude_range: Ends
    averaged_samples: float = Field(ge=16, le=1e6)


@dataclass(frozen=True, eq=False)
class Modes:
    """There is one level; or with `amplitudes` several, in even steps across their range.

    From one level to the next the coefficients change in a straight line. Beyond the range they stay.
    """

    rate_hz: float
    delay_samples: int
    poles: Floats  # (levels, branches, 2): the frequency in hertz and the damping ratio; NaN if direct
    gains: Floats  # (levels, branches, drives, 2, sensors): the gain, and the step gain
    offsets: Floats  # one for each sensor
    amplitudes: Amplitudes | None = None

    @cached_property
    def feedback(self) -> Floats:
        """The factors on each branch's last two outputs, of the shape (levels, branches, 2)."""
        poles = np.nan_to_num(self.poles)  # on Windows, the complex root of NaN warns
        feedback = feedback_of(poles[..., 0] / self.rate_hz, poles[..., 1])
        return np.where(np.isnan(self.poles), 0.0, feedback)

    @cached_property
    def meter(self) -> Floats:
        """The amplitudes as the kernels take them; empty for one level."""
        if not self.amplitudes:
            return np.empty(0)
        return np.array([*self.amplitudes.amplitude_range, self.amplitudes.averaged_samples])

    @cached_property
    def rings(self) -> bool:
        """Whether any branch is a mode, and so remembers more than one sample."""
        return bool(np.isfinite(self.poles).any())

    @cached_property
    def lags(self) -> bool:
        """Whether the output depends on any earlier sample."""
        return bool(self.rings or self.delay_samples or self.gains[..., 1, :].any())

    @cached_property
    def gains_at_rest(self) -> Floats:
        """At the mean of the levels: (drives, sensors)."""
        return self.gains[..., 0, :].mean(axis=0).sum(axis=0)

    @property
    def memory_samples(self) -> int:
        """How long the response to a wrong drive value lasts."""
        hz, damping = self.poles[np.isfinite(self.poles[..., 0])].T
        decays = 2 * np.pi * hz / self.rate_hz * np.minimum(damping, 0.5 / damping)
        return math.ceil(self.delay_samples + _MEMORY_TIME_CONSTANTS / decays.min(initial=np.inf))

    def at_usual_amplitude(self) -> Self:
        """Return the one level in the middle of the amplitude's range."""
        middle = [(len(self.poles) - 1) // 2, len(self.poles) // 2]
        poles, gains = (table[middle].mean(axis=0, keepdims=True) for table in (self.poles, self.gains))
        return replace(self, poles=poles, gains=gains, amplitudes=None)

    def branch_responses(self, frequency_hz: Floats, level: float = 0) -> Spectra:
        """Return what each gain is multiplied by, without the delay: (frequencies, branches, 2)."""
        delay = np.exp(-2j * np.pi * frequency_hz / self.rate_hz)[:, None]
        a1, a2 = self._between_levels(self.feedback, level).T
        through = (1 - a1 - a2) / (1 - (a1 + a2 * delay) * delay)
        return np.stack([through, through * (1 - delay)], axis=-1)

    def response(self, frequency_hz: Floats, level: float = 0) -> Spectra:
        """Return the frequency response without the delay: (frequencies, sensors, drives)."""
        gains = self._between_levels(self.gains, level).transpose(0, 2, 3, 1)
        return np.tensordot(self.branch_responses(frequency_hz, level), gains, 2)

    def path_sections(self, sensor: int, drive: int) -> Floats:
        """Return the way from one drive to one sensor, as a row of `section_of` for each branch."""
        usual = self.at_usual_amplitude()
        (gain, step_gain), feedback = usual.gains[0, :, drive, :, sensor].T, usual.feedback[0]
        scale = 1 - feedback[:, 0] - feedback[:, 1]
        return np.column_stack([scale * (gain + step_gain), -scale * step_gain, feedback])

    def linear_form(self) -> state_space.System:
        """At the usual amplitude."""
        usual, (drives, _, sensors) = self.at_usual_amplitude(), self.gains.shape[2:]
        adding = state_space.gain(np.tile(np.eye(sensors), drives))
        branches = [
            state_space.in_series(state_space.side_by_side([_branch(a1, a2, own.T) for own in gains]), adding)
            for (a1, a2), gains in zip(usual.feedback[0].tolist(), usual.gains[0], strict=True)
        ]
        delay = state_space.tapped_line(np.eye(1, self.delay_samples + 1, self.delay_samples)[0])
        return state_space.in_series(state_space.side_by_side([delay] * drives), state_space.summed(branches))

    def state_at_rest(self, inputs: Floats) -> "ModesState":
        return ModesState(
            np.tile(inputs, (self.delay_samples + 1, 1)),
            np.zeros(3 + len(inputs)),
            np.tile(inputs[:, None], (self.gains.shape[1], 1, 2)),
        )

    def run(self, u: Floats, inputs: Floats, state: "ModesState") -> tuple[Floats, Floats]:
        """Return the outputs and the delayed inputs, and move the state on. Each has a row for a sample."""
        return _run(
            np.ascontiguousarray(u), np.ascontiguousarray(inputs), self.meter, self.feedback,
            np.ascontiguousarray(self.gains), self.offsets, state.ring, state.scalars, state.outputs,
        )  # fmt: skip

    def _between_levels(self, table: Floats, level: float) -> Floats:
        return np.tensordot(np.maximum(1 - abs(level - np.arange(len(table))), 0), table, 1)


@dataclass(frozen=True, eq=False)
class ModesState:
    ring: Floats  # the delay line, with a row for each sample
    scalars: Floats  # the ring's next row, and then the state of `measure_amplitude`
    outputs: Floats  # the last two of each branch, for each drive


def amplitude_shares(u: Floats, amplitudes: Amplitudes | None) -> Floats:
    """Return where the drives' amplitude lies in its range at each sample, from 0 to 1."""
    if not amplitudes:
        return np.zeros(len(u))
    low, high = amplitudes.amplitude_range
    return np.clip((running_amplitude(u, amplitudes.averaged_samples) - low) / (high - low), 0, 1)


@kernel
def running_amplitude(u: Floats, averaged_samples: float) -> Floats:
    out, state = np.empty(len(u)), np.zeros(2 + u.shape[1])
    for i in range(len(u)):
        out[i] = measure_amplitude(u[i], averaged_samples, state)
    return out


@inlined
def measure_amplitude(u: Floats, averaged_samples: float, state: Floats) -> float:
    """`state` starts as zeros. It has the count of samples, the variance, and the mean of each drive."""
    # The first samples are averaged evenly, so that a record that begins in mid-signal is soon right.
    state[0], square = min(state[0] + 1, averaged_samples), 0.0
    for drive in range(len(u)):
        state[2 + drive] += (u[drive] - state[2 + drive]) / state[0]
        square += (u[drive] - state[2 + drive]) ** 2
    state[1] += (square / len(u) + 1e-100 - state[1]) / state[0]
    return math.sqrt(state[1])


@inlined
def level_of(share: float, levels: int) -> tuple[int, float]:
    """The level below a share of the amplitude's range, and how far it is from there to the next."""
    place = share * (levels - 1)
    low = max(min(int(place), levels - 2), 0)
    return low, place - low


@inlined
def step_modes(
    u: Floats, inputs: Floats, meter: Floats, feedback: Floats, gains: Floats, offsets: Floats,
    ring: Floats, scalars: Floats, outputs: Floats, out: Floats,
) -> int:  # fmt: skip
    """Fill `out` with one sample of each sensor. Return the ring's row that has the delayed inputs."""
    levels, branches, drives, _, sensors = gains.shape
    newest, share = int(scalars[0]), 0.0
    scalars[0] = oldest = newest + 1 if newest + 1 < len(ring) else 0
    for drive in range(drives):
        ring[newest, drive] = inputs[drive]
    if len(meter):
        amplitude = measure_amplitude(u, meter[2], scalars[1:])
        share = min(max((amplitude - meter[0]) / (meter[1] - meter[0]), 0.0), 1.0)
    low, large = level_of(share, levels)
    high, small = min(low + 1, levels - 1), 1 - large
    for sensor in range(sensors):
        out[sensor] = offsets[sensor]
    for k in range(branches):
        a1 = small * feedback[low, k, 0] + large * feedback[high, k, 0]
        a2 = small * feedback[low, k, 1] + large * feedback[high, k, 1]
        for drive in range(drives):
            last = outputs[k, drive, 0]
            # Without the tiny offset, a ringing would end in subnormal numbers, which are slow.
            now = (1 - a1 - a2) * ring[oldest, drive] + a1 * last + a2 * outputs[k, drive, 1] + 1e-100
            outputs[k, drive, 0], outputs[k, drive, 1] = now, last
            for sensor in range(sensors):
                gain = small * gains[low, k, drive, 0, sensor] + large * gains[high, k, drive, 0, sensor]
                step = small * gains[low, k, drive, 1, sensor] + large * gains[high, k, drive, 1, sensor]
                out[sensor] += gain * now + step * (now - last)
    return oldest


@kernel
def _run(
    u: Floats, inputs: Floats, meter: Floats, feedback: Floats, gains: Floats, offsets: Floats,
    ring: Floats, scalars: Floats, outputs: Floats,
) -> tuple[Floats, Floats]:  # fmt: skip
    out, delayed = np.empty((len(u), len(offsets))), np.empty(inputs.shape)
    for i in range(len(u)):
        oldest = step_modes(u[i], inputs[i], meter, feedback, gains, offsets, ring, scalars, outputs, out[i])
        for drive in range(inputs.shape[1]):
            delayed[i, drive] = ring[oldest, drive]
    return out, delayed


def _branch(a1: float, a2: float, gains: Floats) -> state_space.System:
    """One input through a mode with this feedback. `gains` has a gain and a step gain for each output.

    The states are the position and its last step, scaled so that both ring with the same amplitude.
    """
    if not (a1 or a2):
        at_rest, step = gains[:, :1], gains[:, 1:]
        if not step.any():
            return state_space.gain(at_rest)
        return state_space.System(np.zeros((1, 1)), np.ones((1, 1)), -step, at_rest + step)
    angle = math.sqrt(1 - a1 - a2)
    a, b = np.array([[a1 + a2, -a2 * angle], [-angle, -a2]]), np.array([[angle**2], [angle]])
    outputs = gains * [1, angle]
    return state_space.System(a, b, outputs @ a, outputs @ b)
