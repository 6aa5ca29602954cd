"""The recursions of all sensors, around one chain whose structure stays as it is.

A sensor's estimate is the sum of its recursion, of a fixed part, and of the chain's cross-talk. The fixed
part runs what no recursion can adapt: any block but the terms and plain modes. Beside it, the
recursions' weights are corrections to the chain's.
"""

from dataclasses import replace

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.adapt.cross_talk import CrossTalk
from rtident.numerics.adapt.fixed_part import FixedPart
from rtident.numerics.adapt.rls import CONSTANT_ALONE, NO_MOTIONS, Knowledge, SquareRootRls
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.hysteresis.operators import Operators


class ChainRls:
    """Its signals are normalised, with a row for each channel. `first_u` is that of the whole run."""

    def __init__(self, chain: Chain, memory_s: float | None, first_u: Floats) -> None:
        self.chain, self._paired, modes = chain, chain.paired_drives, chain.modes
        is_rich = any(block.surface or block.has_timed_blocks for block in chain.operators)
        self.corrects = bool(
            is_rich or not chain.is_linear_in_weights or modes.amplitudes or modes.offsets.any()
        )
        self._other_drives = 1 - chain.pairing[:, 0].T
        self._fixed: FixedPart | None = None
        self._cross_talk: CrossTalk | None = None
        self.recursions = []
        for sensor, drive in enumerate(self._paired):
            block, sections = chain.operators[drive], modes.path_sections(sensor, drive)
            rls = SquareRootRls(block, modes.delay_samples, sections, memory_s, len(chain.operators))
            rls.start_from(self._prior(drive), trusted=any(block.weights))
            self.recursions.append(rls)
        self.begin_at(first_u)

    def begin_at(self, first_u: Floats) -> None:
        """Start from rest."""
        self.first_u = first_u
        self.first_states = np.array(list(map(Operators.state_at_rest, self.chain.operators, first_u)))
        self.go_on_from(self.first_states, first_u)

    def go_on_from(self, states: Floats, u: Floats) -> None:
        """Take over the operators' states, with the dynamics at rest."""
        chain = self.chain
        for rls, drive in zip(self.recursions, self._paired, strict=True):
            rls.go_on_from(states[drive], float(u[drive]))
        if self.corrects:
            paired = replace(chain.modes, gains=chain.modes.gains * chain.pairing)
            unfaded = states.copy()  # in a chain, the start's creep is an offset
            unfaded[:, terms.START_STATES] = self.first_states[:, terms.START_STATES]
            self._fixed = FixedPart(replace(chain, modes=paired), u, list(unfaded))
        if len(chain.operators) > 1:
            self._cross_talk = CrossTalk(chain, self.first_u, u, list(states))

    def states(self) -> Floats:
        """Return the operators' states, as they were one delay ago."""
        states = np.array(self._cross_talk.states) if self._cross_talk else self.first_states.copy()
        for rls, drive in zip(self.recursions, self._paired, strict=True):
            states[drive] = rls.state
        return states

    def clear(self, sensor: int) -> None:
        """Forget one sensor's weights, and the prior that they came from."""
        self.recursions[sensor].start_from(np.zeros(terms.COUNT), trusted=False)
        if not self.corrects:
            operators, drive = list(self.chain.operators), self._paired[sensor]
            operators[drive] = replace(operators[drive], weights=np.zeros(terms.COUNT))
            self.chain = replace(self.chain, operators=operators)

    def run(self, u: Floats, d: Floats, *, learning: bool) -> list[Floats]:
        """Return for each sensor the rows of estimate and error, then those of the snapshot."""
        if not (self._fixed or self._cross_talk):
            return [rls.run(u[0], d[sensor], learning=learning) for sensor, rls in enumerate(self.recursions)]
        given, motions = self._cross_talk.run(u.T) if self._cross_talk else (np.zeros(d.T.shape), None)
        if self._fixed:
            given = given + self._fixed.run(u.T)
        outs = []
        for sensor, (rls, drive) in enumerate(zip(self.recursions, self._paired, strict=True)):
            others = NO_MOTIONS if motions is None else motions * self._other_drives[sensor]
            outs.append(out := rls.run(u[drive], d[sensor] - given[:, sensor], others, learning=learning))
            out[::2] += given[:, sensor]
        return outs

    def update_motions(self, knowledge: list[Knowledge]) -> None:
        """Let the cross-talk come from the operators as they have been learnt by now."""
        if self._cross_talk:
            for drive, sensor in self.leaders().items():
                known = knowledge[sensor]
                self._cross_talk.follow(drive, self._operators(drive, known.weights, known), known)

    def leaders(self) -> dict[int, int]:
        """Return for each drive that has sensors the first of those that have learnt from most samples."""
        sensors = sorted(range(len(self._paired)), key=lambda sensor: -self.recursions[sensor].learnt_samples)
        return {self._paired[sensor]: sensor for sensor in reversed(sensors)}

    def learnt_chain(self, knowledge: list[Knowledge]) -> Chain:
        """Return the chain with each drive's weights from its leader, and a gain for any other sensor."""
        chain, leaders = self.chain, self.leaders()
        operators, gains, offsets = (
            list(chain.operators),
            chain.modes.gains.copy(),
            chain.modes.offsets.copy(),
        )
        for sensor, drive in enumerate(self._paired):
            known, leading = knowledge[sensor], knowledge[leaders[drive]]
            weights, prior = leading.weights[: terms.COUNT], self._prior(drive)
            if len(offsets) > 1:  # a sensor's offset must not reach the others
                weights = np.where(CONSTANT_ALONE, prior, weights)
                weights -= leading.mean_of(weights - prior) * CONSTANT_ALONE
                basis = [CONSTANT_ALONE]
                if known is not leading and not (operators[drive].surface or chain.friction):
                    basis.append(chain.operators[drive].weights - prior + weights)
                offset, *more_gain = known.closest_mix(known.weights[: terms.COUNT] - weights, basis)[0]
                offsets[sensor] += offset * self.recursions[sensor].gain_at_rest
                gains[:, :, drive, :, sensor] *= 1 + sum(more_gain)
            operators[drive] = self._operators(drive, weights, leading)
        chain = replace(chain, operators=operators, modes=replace(chain.modes, gains=gains, offsets=offsets))
        return self._cross_talk.added_to(chain, knowledge, leaders) if self._cross_talk else chain

    def _prior(self, drive: int) -> Floats:
        return self.chain.operators[drive].weights * (not self.corrects)

    def _operators(self, drive: int, weights: Floats, knowledge: Knowledge) -> Operators:
        """Return a drive's operators for these weights of a recursion."""
        block, weights = self.chain.operators[drive], weights[: terms.COUNT].copy()
        # A model starts from rest, so it keeps the start's creep as the offset that is left of it.
        if rise := terms.start_term(self.first_states[drive]):
            weights[terms.START] *= knowledge.start_term / rise
        return replace(block, weights=weights + block.weights if self.corrects else weights)
