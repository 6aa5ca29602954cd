"""A mode whose spring slips, so that its resonance moves with amplitude. Normalised units.

    x'' / w^2 + 2 damping_ratio x' / w + stiffness x + square x^2 + cube x^3 + sliders = input - centre

All but the first three terms are bounded, and those three are a damped linear mode. So x is bounded too.
`export/spring.c` repeats the kernels.
"""

import math
from functools import cache
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from rtident.base.block import Floats
from rtident.base.settings import Section
from rtident.numerics.jit import inlined, kernel

MAX_SLIDERS, MAX_SUBSTEPS = 8, 16
INPUT_POINTS = 4  # a smooth input is the cubic through the last four
BISECTIONS = 60

# The rows of a table of parameters. Each slider then has four, in the order of its fields.
ANGLE, DAMPING, STIFFNESS, SQUARE, CUBE, REACH, CENTRE, HOLD, GAINS = range(9)
SLIDERS = GAINS + 3

# The rows of a table of states. Each slider then has one.
_POSITION, _MOVE, _INPUTS = range(3)
_STRETCHES = _INPUTS + INPUT_POINTS
WORK_ROWS = 4  # of the scratch table of `advance`


class Slider(Section):
    """A spring in series with friction. Its stretch h follows x, and its force is `stiffness` times h.

    While h grows, dh/dx = 1 - loading |h|. While it shrinks, dh/dx = 1 + unloading |h|. That is a Bouc-Wen
    element; with equal rates it is Dahl's, and with none it is a Maxwell-slip element.
    """

    stiffness: float = Field(ge=0, le=1e6)
    loading: float = Field(ge=-1e6, le=1e6)
    unloading: float = Field(ge=-1e6, le=1e6)
    limit: float = Field(gt=0, le=1e6)  # of |h|


class Slip(Section):
    """What a branch really does. The branch's own numbers are then only its linear equivalent."""

    cycles_per_sample: float = Field(gt=0, le=1)  # w; the mode's frequency if the stiffness were 1
    damping_ratio: float = Field(gt=0, le=100)  # likewise
    stiffness: float = Field(ge=1e-6, le=1e6)
    square: float = Field(0.0, ge=-1e9, le=1e9)
    cube: float = Field(0.0, ge=-1e9, le=1e9)
    reach: float = Field(1.0, gt=0, le=1e6)  # of |x|, where its square and its cube stop growing
    centre: float = 0.0  # the input that leaves the spring slack
    hold: float = Field(0.0, ge=-1, le=2)  # 0 for a smooth input, and 1 for one that is held over a sample
    gains: tuple[float, float, float]  # on x, and on its first and second derivative by the sample
    sliders: tuple[Slider, ...] = Field((), max_length=MAX_SLIDERS)
    substeps: int = Field(ge=1, le=MAX_SUBSTEPS)

    @model_validator(mode="after")
    def _check_substeps(self) -> Self:
        if self.stiffness * (2 * math.pi * self.cycles_per_sample / self.substeps) ** 2 > 1:
            raise ValueError("substeps: too few for so stiff a spring")
        return self

    def parameters(self) -> Floats:
        """One column of the kernels' table."""
        own = [
            2 * math.pi * self.cycles_per_sample,
            self.damping_ratio,
            self.stiffness,
            self.square,
            self.cube,
        ]
        sliders = [value for slider in self.sliders for _, value in slider]
        return np.array([*own, self.reach, self.centre, self.hold, *self.gains, *sliders])

    def load_shares(self) -> Floats:
        """Return, for the start of each substep, the share of each of the last inputs in the load."""
        return (1 - self.hold) * interpolation_shares(self.substeps) + self.hold * np.eye(1, INPUT_POINTS)

    @classmethod
    def from_parameters(cls, column: Floats, substeps: int) -> "Slip":
        """It is not checked, so that a search can hold more sliders than a model may."""
        values = column.tolist()
        sliders = column[SLIDERS:].reshape(-1, len(Slider.model_fields)).tolist()
        return cls.model_construct(
            cycles_per_sample=values[ANGLE] / (2 * math.pi),
            damping_ratio=values[DAMPING],
            stiffness=values[STIFFNESS],
            square=values[SQUARE],
            cube=values[CUBE],
            reach=values[REACH],
            centre=values[CENTRE],
            hold=values[HOLD],
            gains=tuple(values[GAINS:SLIDERS]),
            sliders=tuple(Slider(**dict(zip(Slider.model_fields, row, strict=True))) for row in sliders),
            substeps=substeps,
        )


@cache
def interpolation_shares(substeps: int) -> Floats:
    """For the start of each substep, the share of each of the last inputs, the newest first."""
    samples, times = -np.arange(INPUT_POINTS), np.arange(substeps) / substeps - 1
    return np.vander(times, INPUT_POINTS) @ np.linalg.inv(np.vander(samples))


class Springs:
    """Springs that run side by side, one for each column of `parameters`, from rest at `first_inputs`.

    A fit nudges one parameter in each column. That costs little more than one column does.
    """

    def __init__(self, parameters: Floats, substeps: int, first_inputs: Floats) -> None:
        parameters = np.ascontiguousarray(parameters)
        state = _resting_state(parameters, np.ascontiguousarray(first_inputs))
        self.arrays = parameters, interpolation_shares(substeps), state  # as the kernels take them

    def run(self, inputs: Floats) -> Floats:
        """Both the inputs and the outputs have the shape (samples, springs)."""
        return _run(np.ascontiguousarray(inputs), *self.arrays)


@inlined
def slide(stretch: float, move: float, loading: float, unloading: float, limit: float) -> float:
    """The trapezoidal rule. A long move lands on the stretch at which the slider saturates, not beyond it."""
    rate = abs(move) * (loading if (stretch + 0.5 * move) * move > 0 else unloading)
    stretch += (move - rate * stretch) / max(max(1 + 0.5 * rate, rate), 0.5)
    return min(max(stretch, -limit), limit)


@inlined
def elastic_force(x: float, stiffness: float, square: float, cube: float, reach: float) -> float:
    """All of the spring's force that has no memory."""
    bent = min(max(x, -reach), reach)
    return stiffness * x + bent * bent * (square + cube * bent)


@kernel
def _resting_state(parameters: Floats, inputs: Floats) -> Floats:
    """After a slow move from the centre."""
    sliders = (len(parameters) - SLIDERS) // 4
    state = np.zeros((_STRETCHES + sliders, len(inputs)))
    for j in range(len(inputs)):
        own = parameters[:, j]
        load = inputs[j] - own[CENTRE]
        bounded = abs(own[SQUARE]) * own[REACH] ** 2 + abs(own[CUBE]) * own[REACH] ** 3
        x, step = 0.0, (abs(load) + bounded) / own[STIFFNESS]
        for attempt in range(BISECTIONS):
            force = elastic_force(x, own[STIFFNESS], own[SQUARE], own[CUBE], own[REACH])
            for k in range(sliders):
                at = SLIDERS + 4 * k
                state[_STRETCHES + k, j] = slide(0.0, x, own[at + 1], own[at + 2], own[at + 3])
                force += own[at] * state[_STRETCHES + k, j]
            state[_POSITION, j] = x
            x += math.copysign(step * 0.5 ** (attempt + 1), load - force)
        state[_INPUTS:_STRETCHES, j] = load
    return state


@kernel
def _run(inputs: Floats, parameters: Floats, shares: Floats, state: Floats) -> Floats:
    out = np.empty_like(inputs)
    advance(inputs, parameters, shares, state, np.empty((WORK_ROWS, inputs.shape[1])), out)
    return out


@inlined
def advance(
    inputs: Floats, parameters: Floats, shares: Floats, state: Floats, work: Floats, out: Floats
) -> None:
    """Leapfrog steps. The innermost loops go over the springs, so that they are vectorised."""
    substeps, count = len(shares), inputs.shape[1]
    force, change, push, loss = work[0], work[1], work[2], work[3]
    for j in range(count):
        angle = parameters[ANGLE, j] / substeps
        drag = parameters[DAMPING, j] * angle
        push[j], loss[j] = angle * angle / (1 + drag), 2 * drag / (1 + drag)
    stiffness, square, cube, reach = (
        parameters[STIFFNESS], parameters[SQUARE], parameters[CUBE], parameters[REACH],
    )  # fmt: skip
    x, move, hold = state[_POSITION], state[_MOVE], parameters[HOLD]
    newest, newer, older, oldest = state[_INPUTS], state[_INPUTS + 1], state[_INPUTS + 2], state[_INPUTS + 3]
    for i in range(len(inputs)):
        for j in range(count):
            oldest[j], older[j], newer[j] = older[j], newer[j], newest[j]
            newest[j] = inputs[i, j] - parameters[CENTRE, j]
        for substep in range(substeps):
            s0, s1, s2, s3 = shares[substep, 0], shares[substep, 1], shares[substep, 2], shares[substep, 3]
            for j in range(count):
                load = s0 * newest[j] + s1 * newer[j] + s2 * older[j] + s3 * oldest[j]
                load += hold[j] * (newest[j] - load)
                force[j] = load - elastic_force(x[j], stiffness[j], square[j], cube[j], reach[j])
            for k in range(len(state) - _STRETCHES):
                _pull(state, _STRETCHES + k, parameters, SLIDERS + 4 * k, move, force)
            for j in range(count):
                # Without the tiny offset, a ringing would end in subnormal numbers, which are slow.
                change[j] = push[j] * force[j] - loss[j] * move[j] + 1e-100
                move[j] += change[j]
                x[j] += move[j]
        for j in range(count):
            derivatives = parameters[GAINS + 1, j] * move[j] + parameters[GAINS + 2, j] * change[j] * substeps
            out[i, j] = parameters[GAINS, j] * x[j] + derivatives * substeps


@inlined
def _pull(state: Floats, row: int, parameters: Floats, at: int, move: Floats, force: Floats) -> None:
    """One slider of each spring follows the last move, and takes its share of the force."""
    for j in range(len(move)):
        stretch = slide(
            state[row, j], move[j], parameters[at + 1, j], parameters[at + 2, j], parameters[at + 3, j]
        )
        state[row, j] = stretch
        force[j] -= parameters[at, j] * stretch
