"""What the drive did before the first sample, which the operators remember."""

from typing import Annotated

import numpy as np
from pydantic import Field

from rtident.base.block import Floats
from rtident.base.settings import ONLY_IF_SET, Section
from rtident.numerics.hysteresis import terms
from rtident.numerics.scaling import Scaling

CLOSED_SHARE = 0.03  # of its range; a loop ends this near to where it began
_MOST_STROKES = 6


class SteadyLoop(Section):
    """The records were steady loops, as a loop tester takes them. So is any closed loop that is predicted."""

    zeroed: bool  # each loop's reading is zero at its first sample


class Start(Section):
    """By default the drive came straight from zero to its first value, long ago."""

    turns: tuple[float, ...] | None = Field(None, max_length=100)  # where it turned instead, in its own unit
    settled: bool = True  # or it has only just come from the last of those, and all the creep is still ahead
    steady_loop: Annotated[SteadyLoop | None, ONLY_IF_SET] = None

    def earlier(self, scaling: Scaling) -> list[float]:
        """The normalised values that the drive went through."""
        return [scaling.zero_drive] if self.turns is None else [*map(scaling.normalise_drive, self.turns)]

    def state(self, first_u: float, scaling: Scaling) -> Floats:
        return terms.rest(np.array([*self.earlier(scaling), first_u]), settled=self.settled)


def is_closed_loop(drive: Floats) -> bool:
    """Return whether it is a cycle or two that end where they began."""
    span = np.ptp(drive) if len(drive) else 0
    return bool(
        span
        and abs(np.diff(drive)).sum() < _MOST_STROKES * span
        and abs(drive[-1] - drive[0]) < CLOSED_SHARE * span
    )


def turns_of_loop(drive: Floats) -> tuple[float, ...]:
    """Return the turns that lead into this loop when it has gone round before."""
    earlier, later = sorted([drive.argmin(), drive.argmax()])
    return tuple(drive[[later, earlier, later]].tolist())
