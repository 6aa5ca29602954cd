"""Between a chain and the stored forms of a hysteresis model."""

from dataclasses import replace
from typing import Any

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.axes import Axes
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.hysteresis.modes import Modes
from rtident.numerics.model.coupling import Coupling
from rtident.numerics.model.drive_blocks import DriveBlocks, blocks_of
from rtident.numerics.model.dynamics import Dynamics
from rtident.numerics.model.multi_axis import Actuator


def blank_parts(axes: Axes) -> dict[str, Any]:
    """Return the fields of a coupled model that has learnt nothing."""
    coupling = Coupling.of_blocks(
        direct_modes(np.eye(len(axes.drives))[list(axes.paired_drives)].T[:, None], 1.0)
    )
    return {"actuators": (Actuator(weights=(0.0,) * terms.COUNT),) * len(axes.drives), "coupling": coupling}


def blank_chain(chain: Chain) -> Chain:
    """Return the chain without all that it has learnt."""
    operators = [
        replace(
            block,
            weights=np.zeros(terms.COUNT),
            surface=None,
            drive_range=block.scaling.drive_range,
            **blocks_of(DriveBlocks()),
        )
        for block in chain.operators
    ]
    return replace(
        chain,
        operators=operators,
        modes=direct_modes(chain.pairing, chain.rate_hz),
        friction=None,
        curves=None,
    )


def lone_mode(chain: Chain) -> Dynamics | None:
    """Return the dynamics as a delay and at most one mode, if they are one path with no more than that."""
    modes = chain.modes
    if modes.gains.size > 2 or chain.friction or modes.offsets.any():
        return None
    dynamics = Dynamics.of_blocks(modes, None) if abs(modes.gains_at_rest.item() - 1) < 1e-9 else None
    return dynamics if dynamics and not dynamics.branches else None


def direct_modes(paired: Floats, rate_hz: float) -> Modes:
    """Return modes by which each drive goes straight to its sensors."""
    gains = (paired * [[1.0], [0.0]])[None, None]
    return Modes(rate_hz, 0, np.full((1, 1, 2), np.nan), gains, np.zeros(paired.shape[-1]))
