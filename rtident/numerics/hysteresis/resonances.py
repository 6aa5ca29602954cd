"""Which of a model's branches are resonances. The others are lags, or small corrections."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtident.numerics.hysteresis.modes import Modes

_LARGEST_DAMPING = math.sqrt(0.5)  # beyond it the gain has no peak
_SHARP_DAMPING = 0.3

# A branch's own response at its frequency, over that of all branches together.
_SMALLEST_SHARE = 0.025
_BROAD_SHARES = (0.5, 2.0)  # a broad peak shows only if it makes most of the response, and nothing cancels it

_TWIN_DISTANCE = 0.35  # between two frequencies that make one peak, as a share of its half width


@dataclass(frozen=True)
class Mode:
    """A resonance: its natural `frequency_hz`, and its `damping_ratio`, a share of the critical damping."""

    frequency_hz: float
    damping_ratio: float


def resonances(modes: Modes) -> tuple[Mode, ...]:
    kept: list[Mode] = []
    for _, _, mode in sorted(_peaks(modes.at_usual_amplitude()), key=lambda peak: -peak[0]):
        if not any(_are_twins(higher, mode) for higher in kept):
            kept.append(mode)
    return tuple(sorted(kept, key=lambda mode: mode.frequency_hz))


def strongest_branch(modes: Modes) -> int | None:
    """Return the place of the branch with the highest resonance, if there is one."""
    return max((peak[:2] for peak in _peaks(modes.at_usual_amplitude())), default=(0, None))[1]


def _peaks(modes: Modes) -> Iterator[tuple[float, int, Mode]]:
    """The height, the place and the mode of each branch that shows in the response."""
    for place, (hz, damping) in enumerate(modes.poles[0].tolist()):
        if not damping < _LARGEST_DAMPING:
            continue
        parts = np.einsum("bg,bdgs->bsd", modes.branch_responses(np.array([hz]))[0], modes.gains[0])
        own_size, whole_size = np.linalg.norm([parts[place], parts.sum(axis=0)], axis=2)
        share = (own_size / (whole_size + 1e-300)).max()  # at the sensor that shows it best
        least, most = (_SMALLEST_SHARE, math.inf) if damping < _SHARP_DAMPING else _BROAD_SHARES
        if least < share < most:
            yield float(own_size.max()), place, Mode(hz, damping)


def _are_twins(first: Mode, second: Mode) -> bool:
    """Two branches may shape one peak between them, as for a mode that moves with the amplitude."""
    shift = abs(second.frequency_hz / first.frequency_hz - 1)
    return shift < _TWIN_DISTANCE * min(first.damping_ratio, second.damping_ratio)
