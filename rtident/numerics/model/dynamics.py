"""The stored form of one axis's dynamics: a delay, and any number of modes side by side."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from rtident.base.block import Floats
from rtident.base.settings import ONLY_IF_SET, Section
from rtident.numerics.hysteresis.friction import FrictionMode
from rtident.numerics.hysteresis.modes import MAX_LEVELS, MAX_MODES, Amplitudes, Modes
from rtident.numerics.hysteresis.resonances import strongest_branch
from rtident.numerics.hysteresis.sections import Pole, section_of
from rtident.numerics.hysteresis.spring import Slip

MAX_DELAY_SAMPLES = 500  # that is searched for
MAX_STORED_DELAY_SAMPLES = 5000  # a model for a higher rate needs more

Damping = Annotated[float, Field(ge=1e-4, le=100)]


def check_pole(frequency_hz: float | None, damping_ratio: float | None) -> None:
    if (frequency_hz is None) != (damping_ratio is None):
        raise ValueError("a mode needs both its frequency and its damping_ratio, and a direct path neither")


class Branch(Section):
    """One path from the operators to the displacement: through a mode, or direct if it has no frequency."""

    frequency_hz: PositiveFloat | None
    damping_ratio: Damping | None
    gain: float  # at rest
    step_gain: float  # on the input's change since the sample before
    # If given, the numbers above are the equivalent mode at the learnt amplitude.
    slip: Annotated[Slip | None, ONLY_IF_SET] = None

    @model_validator(mode="after")
    def _check_pole(self) -> Self:
        check_pole(self.frequency_hz, self.damping_ratio)
        return self


class LargeBranches(Amplitudes):
    """The branches at larger amplitudes, in even steps up to the end of the range."""

    levels: tuple[tuple[Branch, ...], ...] = Field(min_length=1, max_length=MAX_LEVELS)
    offset: float  # on the output; the operators' constant would change with the level


class Dynamics(Section):
    """A delay and one mode. With `branches`, those replace the mode, which then names the strongest."""

    delay_samples: float = Field(0.0, ge=0, le=MAX_STORED_DELAY_SAMPLES)
    resonance_hz: PositiveFloat | None = None
    damping_ratio: Damping | None = None
    branches: tuple[Branch, ...] = Field((), max_length=MAX_MODES + 1)
    large_signal: Annotated[LargeBranches | None, ONLY_IF_SET] = None

    @model_validator(mode="after")
    def _check_branches(self) -> Self:
        if self.branches and self.delay_samples % 1:
            raise ValueError("with branches, delay_samples must be a whole number")
        levels = [self.branches, *(self.large_signal.levels if self.large_signal else ())]
        if len({tuple((one.frequency_hz is None) for one in level) for level in levels}) > 1 or not all(
            levels[1:]
        ):
            raise ValueError("each level of large_signal needs a branch of the same kind for each branch")
        if any(one.slip for level in levels[1:] for one in level):
            raise ValueError("no branch of large_signal may slip")
        if self.branches and abs(sum(one.gain for level in levels for one in level) / len(levels) - 1) > 1e-6:
            raise ValueError("the gains of the branches must add up to 1")
        check_pole(self.resonance_hz, self.damping_ratio)
        named = [(None, None), *((one.frequency_hz, one.damping_ratio) for one in self.branches)]
        if self.branches and (self.resonance_hz, self.damping_ratio) not in named:
            raise ValueError(
                "beside branches, resonance_hz and damping_ratio only name one of them. Edit that branch too"
            )
        slipping = [branch for branch in self.branches if branch.slip]
        if len(slipping) > 1 or not all(_pole_of(branch, 1) for branch in slipping):
            raise ValueError("only one branch may slip, and it must be a mode")
        return self

    @property
    def slip(self) -> Slip | None:
        """That of the branch which slips, if one does."""
        return next((branch.slip for branch in self.branches if branch.slip), None)

    def paths(self) -> tuple[Branch, ...]:
        """The branches; a lone mode is one branch, which also makes the fraction of the delay."""
        return self.branches or (
            Branch(
                frequency_hz=self.resonance_hz,
                damping_ratio=self.damping_ratio,
                gain=1.0,
                step_gain=-(self.delay_samples % 1),
            ),
        )

    def poles(self, rate_hz: float) -> list[Pole]:
        return [pole for branch in self.paths() if (pole := _pole_of(branch, rate_hz))]

    def discretise(self, rate_hz: float) -> tuple[int, Floats]:
        """The whole samples of delay, and a row for each branch as `section_of` gives it."""
        rows = [section_of(_pole_of(one, rate_hz), one.gain, one.step_gain) for one in self.paths()]
        return math.floor(self.delay_samples), np.array(rows)

    def blocks(self, rate_hz: float) -> tuple[Modes, FrictionMode | None]:
        """Return it as it runs: as the case of one drive and one sensor."""
        levels = [self.paths(), *(self.large_signal.levels if self.large_signal else ())]
        table = np.array(
            [
                [(one.frequency_hz, one.damping_ratio, one.gain, one.step_gain) for one in level]
                for level in levels
            ],
            np.float64,
        )
        poles, gains = table[..., :2].copy(), table[:, :, None, 2:, None].copy()
        frictions = (
            FrictionMode(
                place, slip, np.ones(1), np.array(slip.gains)[:, None], np.array([one.gain * slip.centre])
            )
            for place, one in enumerate(levels[0])
            if (slip := one.slip)
        )
        offsets = np.array([self.large_signal.offset if self.large_signal else 0.0])
        modes = Modes(rate_hz, math.floor(self.delay_samples), poles, gains, offsets, self.large_signal)
        return modes, next(frictions, None)

    @classmethod
    def of_blocks(cls, modes: Modes, friction: FrictionMode | None, named_hz: float | None = None) -> Self:
        """The reverse of `blocks`. It names the mode at `named_hz`, or else the strongest resonance."""
        poles = np.where(np.isfinite(modes.poles), modes.poles, None).tolist()  # type: ignore[call-overload]
        branches, *larger = (
            [
                Branch(frequency_hz=hz, damping_ratio=damping, gain=gain, step_gain=step_gain)
                for (hz, damping), (gain, step_gain) in zip(*level, strict=True)
            ]
            for level in zip(poles, modes.gains[:, :, 0, :, 0].tolist(), strict=True)
        )
        named = branches[0]
        if len(branches) == 1 and not (larger or friction) and -1 < named.step_gain <= 0:
            return cls(
                delay_samples=modes.delay_samples - named.step_gain,
                resonance_hz=named.frequency_hz,
                damping_ratio=named.damping_ratio,
            )
        if friction:
            slip = friction.slip.model_copy(update={"gains": tuple(friction.sensor_gains[:, 0].tolist())})
            branches[friction.branch] = branches[friction.branch].model_copy(update={"slip": slip})
        place = friction.branch if friction else strongest_branch(modes)
        strongest = {} if place is None else dict(branches[place])
        pole = next((dict(one) for one in branches if named_hz and one.frequency_hz == named_hz), strongest)
        more = {"levels": larger, "offset": float(modes.offsets[0])}
        return cls(
            delay_samples=modes.delay_samples,
            resonance_hz=pole.get("frequency_hz"),
            damping_ratio=pole.get("damping_ratio"),
            branches=tuple(branches),
            large_signal=modes.amplitudes and LargeBranches(**dict(modes.amplitudes) | more),
        )


def _pole_of(branch: Branch, rate_hz: float) -> Pole | None:
    if branch.frequency_hz is None or branch.damping_ratio is None:
        return None
    return branch.frequency_hz / rate_hz, branch.damping_ratio
