"""Discrete state-space systems, from which a model's linear form is put together.

Each part keeps its own few states, and no polynomial of high order is formed. So any number of modes stays
well conditioned.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtident.base.block import Floats

_LOOPS, _LOOP_SAMPLES = 16, 64


class System(NamedTuple):
    """The next state is a @ state + b @ input, and the output is c @ state + d @ input."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats


def as_state_space(system: System, rate_hz: float | None) -> Any:
    from scipy.signal import StateSpace  # slow to import, and most runs never need it

    if not len(system.a):  # SciPy's functions fail on a system without a state
        sensors, drives = system.d.shape
        system = System(np.zeros((1, 1)), np.zeros((1, drives)), np.zeros((sensors, 1)), system.d)
    return StateSpace(*system, dt=1 / rate_hz if rate_hz else True)


def gain(matrix: Floats) -> System:
    outputs, inputs = matrix.shape
    return System(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), matrix)


def in_series(first: System, *others: System) -> System:
    a, b, c, d = first
    for after in others:
        a = np.block([[a, np.zeros((len(a), len(after.a)))], [after.b @ c, after.a]])
        b, c, d = np.vstack([b, after.b @ d]), np.hstack([after.d @ c, after.c]), after.d @ d
    return System(a, b, c, d)


def side_by_side(systems: Sequence[System]) -> System:
    """Each keeps its own inputs and outputs."""
    from scipy.linalg import block_diag

    return System(*(block_diag(*matrices) for matrices in zip(*systems, strict=True)))


def of_filter(simulate: Callable[[Floats], Floats], taps: int, low: float, high: float) -> System:
    """A slope for each tap of a filter that rests in the middle of this normalised range."""
    middle, swing = (low + high) / 2, fading_loops((high - low) / 2)
    # The values go through one at a time, so that each meets every tap alone.
    pulses = np.zeros((len(swing), taps))
    pulses[:, 0] = swing
    responses = simulate(middle + pulses.ravel()).reshape(pulses.shape)
    return tapped_line(best_slope(swing, responses))


def fading_loops(amplitude: float) -> Floats:
    """A sine that fades from this amplitude to nothing, and so makes loops of every size."""
    cycles = np.arange(_LOOPS * _LOOP_SAMPLES) / _LOOP_SAMPLES
    return (amplitude or 0.5) * (1 - cycles / _LOOPS) * np.cos(2 * np.pi * cycles)


def best_slope(u: Floats, responses: Floats) -> Floats:
    centred = u - u.mean()
    return centred @ responses / (centred @ centred)


def summed(systems: Sequence[System]) -> System:
    """They share their inputs, and their outputs add up."""
    _, b, c, d = zip(*systems, strict=True)
    return System(side_by_side(systems).a, np.vstack(b), np.hstack(c), np.sum(d, axis=0))


def tapped_line(weights: Floats, warp: float = 0.0) -> System:
    """An FIR filter. With a `warp`, each of its delays is an all-pass filter with that coefficient."""
    states = len(weights) - 1
    # Each tap's signal, as factors on the input and on the states.
    signals = np.eye(states + 1)
    for tap in range(1, states + 1) if warp else ():
        signals[tap] += warp * (signals[tap - 1] - signals[tap])
    step, output = (1 + warp) * signals[:-1] - warp * np.eye(states, states + 1, 1), weights[None] @ signals
    return System(step[:, 1:], step[:, :1], output[:, 1:], output[:, :1])


def lag(share: float, weight: float) -> System:
    return System(*np.reshape([1 - share, share, weight * (1 - share), weight * share], (4, 1, 1)))


def running_sum(weight: float) -> System:
    return System(*np.reshape([1.0, weight, 1.0, weight], (4, 1, 1)))
