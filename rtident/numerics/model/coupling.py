"""The stored form of the dynamics of several axes: a delay, and modes that they all share."""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from rtident.base.settings import ONLY_IF_SET, Section
from rtident.numerics.hysteresis.friction import FrictionMode
from rtident.numerics.hysteresis.modes import MAX_LEVELS, MAX_MODES, Amplitudes, Modes
from rtident.numerics.hysteresis.spring import Slip
from rtident.numerics.model.dynamics import MAX_STORED_DELAY_SAMPLES, Damping, check_pole

Matrix = tuple[tuple[float, ...], ...]  # a row for each sensor, and a column for each drive


class SharedBranch(Section):
    """Like a `Branch`, with gains from every actuator to every sensor."""

    frequency_hz: PositiveFloat | None
    damping_ratio: Damping | None
    gains: Matrix
    step_gains: Matrix

    @model_validator(mode="after")
    def _check_pole(self) -> Self:
        check_pole(self.frequency_hz, self.damping_ratio)
        return self


Branches = Annotated[tuple[SharedBranch, ...], Field(min_length=1, max_length=MAX_MODES + 1)]


class LargeSignal(Amplitudes):
    """The branches at larger amplitudes, in even steps up to the end of the range.

    From one level to the next the coefficients change in a straight line. Beyond the range they stay.
    """

    levels: tuple[Branches, ...] = Field(min_length=1, max_length=MAX_LEVELS)


class Friction(Section):
    """What one of the branches really does. That branch is then only its linear equivalent."""

    branch: int = Field(ge=0)  # its place, from 0
    slip: Slip  # its own `gains` do not count
    drive_gains: tuple[float, ...]  # on each actuator, in the spring's input
    sensor_gains: tuple[tuple[float, float, float], ...]  # for each sensor, in place of the slip's
    offsets: tuple[float, ...]  # for each sensor


class Coupling(Section):
    delay_samples: int = Field(ge=0, le=MAX_STORED_DELAY_SAMPLES)
    offsets: tuple[float, ...]  # one for each sensor
    branches: Branches
    large_signal: LargeSignal | None = None
    friction: Annotated[Friction | None, ONLY_IF_SET] = None

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        branches = [one for level in self._levels() for one in level]
        matrices = [matrix for one in branches for matrix in (one.gains, one.step_gains)]
        widths = {len(row) for matrix in matrices for row in matrix}
        if {len(matrix) for matrix in matrices} != {len(self.offsets)} or len(widths) != 1:
            raise ValueError("all gains need a row for each offset, and rows of one length")
        if len({tuple(one.frequency_hz is None for one in level) for level in self._levels()}) > 1:
            raise ValueError("each level of large_signal needs a branch of the same kind for each branch")
        if friction := self.friction:
            sizes = {len(friction.sensor_gains), len(friction.offsets)}, {len(friction.drive_gains)}
            if sizes != ({len(self.offsets)}, widths) or not any(friction.drive_gains):
                raise ValueError(
                    "friction needs gains for each drive and sensor, and an offset for each sensor"
                )
            if friction.branch not in [at for at, one in enumerate(self.branches) if one.frequency_hz]:
                raise ValueError("friction.branch must be the place of a mode")
        return self

    def _levels(self) -> list[Sequence[SharedBranch]]:
        """From the small amplitude to the large one."""
        return [self.branches, *(self.large_signal.levels if self.large_signal else ())]

    def blocks(self, rate_hz: float) -> tuple[Modes, FrictionMode | None]:
        """Return it as it runs."""
        levels = self._levels()
        poles = np.array(
            [[(one.frequency_hz, one.damping_ratio) for one in level] for level in levels], np.float64
        )
        gains = np.array([[(one.gains, one.step_gains) for one in level] for level in levels])
        gains = np.ascontiguousarray(gains.transpose(0, 1, 4, 2, 3))
        modes = Modes(rate_hz, self.delay_samples, poles, gains, np.array(self.offsets), self.large_signal)
        if not (own := self.friction):
            return modes, None
        arrays = np.array(own.drive_gains), np.transpose(own.sensor_gains), np.array(own.offsets)
        return modes, FrictionMode(own.branch, own.slip, *arrays)

    @classmethod
    def of_blocks(cls, modes: Modes, friction: FrictionMode | None = None) -> Self:
        stored = friction and Friction(
            branch=friction.branch,
            slip=friction.slip,
            drive_gains=friction.drive_gains.tolist(),
            sensor_gains=friction.sensor_gains.T.tolist(),
            offsets=friction.offsets.tolist(),
        )
        poles = np.where(np.isfinite(modes.poles), modes.poles, None).tolist()  # type: ignore[call-overload]
        small, *larger = (
            tuple(
                SharedBranch(frequency_hz=hz, damping_ratio=damping, gains=at_rest, step_gains=on_step)
                for (hz, damping), (at_rest, on_step) in zip(*level, strict=True)
            )
            for level in zip(poles, modes.gains.transpose(0, 1, 3, 4, 2).tolist(), strict=True)
        )
        large = modes.amplitudes and LargeSignal(**dict(modes.amplitudes) | {"levels": tuple(larger)})
        return cls(
            delay_samples=modes.delay_samples,
            offsets=modes.offsets.tolist(),
            branches=small,
            large_signal=large,
            friction=stored,
        )
