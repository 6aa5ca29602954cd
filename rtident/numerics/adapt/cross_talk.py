"""The paths from each drive to the sensors that it is not paired with.

A sensor's recursion learns a gain on the motion of every other drive. That motion comes from operators whose
weights are still being learnt. They follow in steps that keep the motion's size and mean, so that a gain that
was learnt before a step still holds after it.
"""

from dataclasses import replace

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.adapt.fixed_part import FixedPart
from rtident.numerics.adapt.rls import CONSTANT_ALONE, Knowledge
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.hysteresis.operators import Operators

_STRAIGHT = 2 * np.eye(terms.COUNT)[terms.LINEAR]  # from the drive's range to the sensor's
_LARGEST_CHANGE = 0.5  # of a motion's size; beyond it, the drive's own sensor has not yet seen it move


class CrossTalk:
    """Gives what the model's cross-talk adds to each sensor, and each drive's motion."""

    def __init__(self, chain: Chain, first_u: Floats, u: Floats, states: list[Floats]) -> None:
        """It goes on from rest at `u`, with the operators' `states`. The run began at `first_u`."""
        gains = chain.frictionless_modes.gains
        self._first_u, self._gains = first_u, gains * (1 - chain.pairing)
        # A drive's motion is what it gives the sensor that it moves most; or would give, if it moves none.
        sizes = abs(gains).sum(axis=(0, 1, 3))
        paths = [
            gains[:, :, drive, :, sensors.argmax()] if sensors.any() else gains[..., 0].sum(axis=2)
            for drive, sensors in enumerate(sizes)
        ]
        self._paths = np.stack(paths, axis=2)[..., None]
        all_gains = np.concatenate([self._gains, self._paths * np.eye(len(paths))[:, None]], axis=-1)
        modes = replace(chain.modes, gains=all_gains.copy(), offsets=np.zeros(all_gains.shape[-1]))
        operators = [
            replace(block, weights=self._without_start(block, drive) if block.moves else _STRAIGHT)
            for drive, block in enumerate(chain.operators)
        ]
        self._part = FixedPart(
            replace(chain, operators=operators, modes=modes, friction=None, curves=None), u, states
        )

    @property
    def states(self) -> list[Floats]:
        return self._part.state.operators

    def run(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the cross-talk as (samples, sensors), and the motions as (samples, drives)."""
        out, sensors = self._part.run(u), self._gains.shape[-1]
        return out[:, :sensors], out[:, sensors:]

    def follow(self, drive: int, learnt: Operators, knowledge: Knowledge) -> None:
        """Give a drive's motion the shape of these operators. `knowledge` is that of its own sensor."""
        operators, weights = list(self._part.chain.operators), self._without_start(learnt, drive)
        present = operators[drive].weights
        if learnt.surface:  # which cannot be scaled
            weights -= knowledge.mean_of(weights - present) * CONSTANT_ALONE
        else:
            (mean, size), change = knowledge.closest_mix(weights, [CONSTANT_ALONE, present])
            if not (size and change < _LARGEST_CHANGE):
                return
            weights = (weights - mean * CONSTANT_ALONE) / size
        operators[drive] = replace(learnt, weights=weights)
        self._part.chain = replace(self._part.chain, operators=operators)

    def added_to(self, chain: Chain, knowledge: list[Knowledge], leaders: dict[int, int]) -> Chain:
        """Return the chain with the learnt cross-talk. `leaders` has the sensor that taught each drive."""
        operators, drives = list(chain.operators), len(chain.operators)
        learnt = np.transpose([known.weights[terms.COUNT :][:drives] for known in knowledge])
        gains = self._gains + self._paths * learnt[:, None]
        means, sizes = np.zeros(drives), np.ones(drives)
        for drive, running in enumerate(self._part.chain.operators):
            if drive not in leaders:
                if not operators[drive].moves and learnt[drive].any():
                    operators[drive] = running
                continue
            known, weights = knowledge[leaders[drive]], self._without_start(operators[drive], drive)
            if running.surface:
                means[drive] = known.mean_of(running.weights - weights)
                continue
            (means[drive], sizes[drive]), change = known.closest_mix(
                running.weights, [CONSTANT_ALONE, weights]
            )
            if change >= _LARGEST_CHANGE:
                means[drive], sizes[drive] = known.mean_of(running.weights), 0
        at_rest = gains[:, :, :, 0].mean(axis=0).sum(axis=0)
        gains = chain.modes.gains + (gains * sizes[:, None, None] - self._gains)
        modes = replace(chain.modes, gains=gains, offsets=chain.modes.offsets + means @ at_rest)
        return replace(chain, operators=operators, modes=modes)

    def _without_start(self, operators: Operators, drive: int) -> Floats:
        """Return the weights with the start's creep as part of the constant, as it is in a model."""
        weights = operators.weights.copy()
        rise = terms.start_term(operators.state_at_rest(self._first_u[drive]))
        weights[terms.CONSTANT], weights[terms.START] = (
            weights[terms.CONSTANT] + rise * weights[terms.START],
            0,
        )
        return weights
