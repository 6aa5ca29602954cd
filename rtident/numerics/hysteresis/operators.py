"""The block of one drive: its amplifier, hysteresis, creep and fast terms. The modes come after it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rtident.base.block import Floats, Range, Spectra
from rtident.numerics import state_space
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.amplifier import Amplifier, amplify, run_amplifier
from rtident.numerics.hysteresis.creep import Creep, step_creep
from rtident.numerics.hysteresis.integrator import Integrator
from rtident.numerics.hysteresis.start import Start
from rtident.numerics.hysteresis.surface import Surface, as_arrays, height
from rtident.numerics.hysteresis.widening import TURN, Widening, widen
from rtident.numerics.jit import inlined, kernel
from rtident.numerics.scaling import Scaling

SLOW_RATE_HZ = 1000
_SLOW_LOOPS = 4
# The kernels' `options` have a row for the creep and for the widening, and one of these. Zeros are no block.
_CREEP_ROW, _WIDENING_ROW, _NUMBERS = range(3)
_ALPHA, _LONGEST_MOVE, _HAS_CREEP, _INTEGRAL_GAIN, _INTEGRAL_BIAS = range(5)
NO_OPTIONS = np.zeros((3, terms.CREEP_COUNT))
_KEPT_CREEPS = 2  # in the linear form; slower ones hardly move in a second, and their poles would be almost 1


@dataclass(frozen=True, eq=False)
class Operators:
    """A weighted sum of the `terms` and any surface, with the optional blocks around it.

    The order is amplifier, widening, terms, creep. The integrator adds to that.
    """

    weights: Floats
    surface: Surface | None
    start: Start
    scaling: Scaling  # only that of the drive counts
    drive_range: Range  # that was learnt, in the drive's unit
    rate_hz: float
    tap_rate_hz: float  # whose samples the fast terms count
    amplifier: Amplifier | None = None
    widening: Widening | None = None
    creep: Creep | None = None
    integrator: Integrator | None = None

    @cached_property
    def arrays(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """What the kernels take after the state."""
        shares = terms.step_shares(self.rate_hz, self.tap_rate_hz, start_fades=False)
        options = NO_OPTIONS.copy()
        if self.amplifier:
            options[_NUMBERS, [_ALPHA, _LONGEST_MOVE]] = self.amplifier_steps
        if self.widening:
            options[_WIDENING_ROW, :4] = self.widening.numbers(self.rate_hz)
        if self.creep:
            options[_CREEP_ROW], options[_NUMBERS, _HAS_CREEP] = self.creep.weights, 1
        if self.integrator:
            options[_NUMBERS, [_INTEGRAL_GAIN, _INTEGRAL_BIAS]] = self.integrator_steps
        return shares, self.weights, *as_arrays(self.surface, self.scaling), options

    @property
    def amplifier_steps(self) -> tuple[float, float]:
        """As `Amplifier.steps`. Without one, the drive is followed at once."""
        span = float(np.ptp(self.scaling.drive_range))
        return self.amplifier.steps(self.rate_hz, span) if self.amplifier else (1.0, np.inf)

    @property
    def integrator_steps(self) -> tuple[float, float]:
        """Its gain and its bias, for one sample."""
        own = self.integrator
        return (own.gain_per_s / self.rate_hz, own.bias_per_s / self.rate_hz) if own else (0.0, 0.0)

    @property
    def timed_blocks(self) -> tuple[object, ...]:
        return self.amplifier, self.widening, self.creep, self.integrator

    @property
    def has_timed_blocks(self) -> bool:
        return any(self.timed_blocks)

    @property
    def moves(self) -> bool:
        """False for operators that have learnt nothing."""
        return bool(self.surface or self.integrator or self.weights.any())

    def state_at_rest(self, u: float) -> Floats:
        return self.start.state(u, self.scaling)

    def run(self, u: Floats, state: Floats) -> Floats:
        """Return the output for each sample, and move the state on."""
        return run_operators(u, state, *self.arrays)

    def run_from_rest(self, u: Floats) -> Floats:
        return self.run(u, self.state_at_rest(u[0]))

    def next_output(self, u: float, state: Floats) -> float:
        """Return what one more sample would give. The state stays as it is."""
        return float(self.run(np.array([u]), state.copy())[0])

    def times(self, factor: float) -> Self:
        """Return the operators whose output is this many times as large."""
        curves = tuple(map(tuple, (factor * self.arrays[2]).tolist()))
        surface = self.surface and self.surface.model_copy(update={"curves": curves})
        return replace(
            self,
            weights=factor * self.weights,
            surface=surface,
            integrator=self.integrator and self.integrator.times(factor),
        )

    def without_terms_from(self, first: int) -> Self:
        """The amplifier goes too. With the terms of creep, so do all other blocks that know time."""
        weights = np.where(np.arange(terms.COUNT) < first, self.weights, 0.0)
        fewer = replace(self, weights=weights, amplifier=None)
        return (
            fewer if first > terms.LOG_CREEP else replace(fewer, widening=None, creep=None, integrator=None)
        )

    def amplified(self, u: Floats) -> Floats:
        """Return what the amplifier makes of a drive that starts from rest."""
        return run_amplifier(u, *self.amplifier_steps) if self.amplifier else u

    def amplifier_response(self, frequency_hz: Floats) -> Spectra:
        if not self.amplifier:
            return np.ones(len(frequency_hz), np.complex128)
        return self.amplifier.response(frequency_hz, self.rate_hz)

    def slow_response(self, drive: Floats) -> Floats:
        """Return the loops and their creep for a drive in its own unit, sampled at 1 kHz."""
        slow = replace(
            self.without_terms_from(terms.FAST),
            rate_hz=SLOW_RATE_HZ,
            tap_rate_hz=SLOW_RATE_HZ,
            integrator=None,
        )
        return slow.run_from_rest(self.scaling.normalise_drive(drive))

    @cached_property
    def slow_gain(self) -> float:
        """The slope from end to end of the learnt range, on a 1 Hz sine."""
        low, high = self.drive_range
        phases = np.pi * np.arange(_SLOW_LOOPS * SLOW_RATE_HZ + 1) / SLOW_RATE_HZ
        loop = self.slow_response(low + (high - low) * np.sin(phases) ** 2)[-SLOW_RATE_HZ - 1 :]
        swing = (high - low) / np.ptp(self.scaling.drive_range)
        return float(np.ptp(loop) * np.sign(loop[SLOW_RATE_HZ // 2] - loop[0]) / (swing or np.inf))

    def timed_responses(self, frequency_hz: Floats) -> Spectra:
        """Return the frequency response of each term that is linear, with zeros for the others."""
        return terms.linear_responses(self.arrays[0], np.exp(-2j * np.pi * frequency_hz / self.rate_hz))

    def linear_form(self) -> state_space.System:
        """The loops become a gain. The quick creep and the fast terms are linear already."""
        weights, shares = self.weights, self.arrays[0]
        low, high = self.scaling.normalise_drive(np.array(self.drive_range))
        u = (low + high) / 2 + state_space.fading_loops((high - low) / 2)
        slope = state_space.best_slope(u, self.without_terms_from(terms.LOG_CREEP).run_from_rest(u))

        # Each of the remaining terms is a lagged drive less the drive itself.
        creeps = np.full(terms.CREEP_COUNT, weights[terms.LOG_CREEP])
        creeps[: terms.QUICK_CREEPS] += weights[terms.LOG_CREEP + 1 : terms.START]
        creeps += slope * self.arrays[4][_CREEP_ROW]
        lags, taps = np.split(weights[terms.FAST :], [terms.LAG_COUNT])
        direct = slope - creeps.sum() - lags.sum() - taps.sum()
        lag_shares = [*shares[terms.CREEP_ROW, :_KEPT_CREEPS], *shares[terms.FAST_ROW, : terms.LAG_COUNT]]
        lagging = zip(lag_shares, [*creeps[:_KEPT_CREEPS], *lags], strict=True)
        line = state_space.tapped_line(
            np.append(direct, np.trim_zeros(taps, "b")), shares[terms.FAST_ROW, terms.WARP]
        )
        parts = [line, *(state_space.lag(*pair) for pair in lagging if pair[1])]
        parts += [state_space.running_sum(self.integrator_steps[0])] if self.integrator else []
        system, (alpha, _) = state_space.summed(parts), self.amplifier_steps
        return state_space.in_series(state_space.lag(alpha, 1.0), system) if self.amplifier else system


@inlined
def step_operators(
    u: float, state: Floats, shares: Floats, weights: Floats, curves: Floats, ends: Floats, options: Floats,
    row: Floats,
) -> float:  # fmt: skip
    if options[_NUMBERS, _ALPHA]:
        u = amplify(u, state[terms.AMPLIFIED], options[_NUMBERS, _ALPHA], options[_NUMBERS, _LONGEST_MOVE])
        state[terms.AMPLIFIED] = u
    if options[_WIDENING_ROW, TURN]:
        u = widen(u, state, options[_WIDENING_ROW])
    terms.step(u, state, shares, row)
    output = height(u, state, curves, ends)
    for i in range(terms.LOG_CREEP):
        output += weights[i] * row[i]
    if options[_NUMBERS, _HAS_CREEP]:
        output += step_creep(output, u, weights[terms.LINEAR], state, shares, options[_CREEP_ROW])
    for i in range(terms.LOG_CREEP, terms.COUNT):
        output += weights[i] * row[i]
    state[terms.INTEGRAL] += options[_NUMBERS, _INTEGRAL_GAIN] * u + options[_NUMBERS, _INTEGRAL_BIAS]
    return output + state[terms.INTEGRAL]


@kernel
def run_operators(
    u: Floats, state: Floats, shares: Floats, weights: Floats, curves: Floats, ends: Floats, options: Floats
) -> Floats:
    out, row = np.empty(len(u)), np.empty(terms.COUNT)
    for i in range(len(u)):
        out[i] = step_operators(u[i], state, shares, weights, curves, ends, options, row)
    return out
