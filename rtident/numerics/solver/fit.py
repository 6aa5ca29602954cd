"""A chain while it is fitted: its structure, its numbers, and what it leaves of the samples."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.hysteresis.friction import FrictionMode
from rtident.numerics.hysteresis.operators import Operators
from rtident.numerics.hysteresis.start import Start
from rtident.numerics.regression.residuals import error_ratio, rms_without_outliers


@dataclass(frozen=True)
class Basis:
    """Which terms one drive's operators have, and what is expected of their weights."""

    starts: tuple[Start, ...]  # one for each record
    knots: int = 0  # of each curve of the surface; 0 for none
    fast: bool = False  # it has the fast terms
    viscous: bool = False  # its quick creep may be large
    straight: bool = False  # it is the drive times a gain, and no more
    tame_std: float = 0.0  # if given, the terms have the recursion's prior at this scale
    warm: Operators | None = None  # whose weights it shrinks towards, in place of zeros


@dataclass(frozen=True, eq=False)
class Fit:
    chain: Chain
    bases: tuple[Basis, ...]  # one for each drive
    drifts: bool = True  # each record's offset may change with time, if the record can show that

    # The rest is what the last solve found. Tables are (rows, sensors), with NaN for a sensor's gap.
    drives: tuple[int, ...] = ()  # whose weights it solved for
    offsets: Floats = field(
        default_factory=lambda: np.zeros((1, 1))
    )  # (records, sensors), beside the chain's
    condition_effects: Floats = field(default_factory=lambda: np.empty((2, 0, 0)))  # as `Conditions.effects`
    residual: Floats = field(default_factory=lambda: np.empty((0, 0)))
    held_out: Floats = field(default_factory=lambda: np.empty((0, 0)))  # when a row's fold is not learnt from
    log_evidence: float = 0.0  # up to a constant; it counts every sample as independent

    @property
    def friction(self) -> FrictionMode:
        """For a fit that is known to have some."""
        assert self.chain.friction
        return self.chain.friction

    def with_basis(self, drive: int, **changes: Any) -> Self:
        bases = list(self.bases)
        bases[drive] = replace(bases[drive], **changes)
        return replace(self, bases=tuple(bases))

    def with_blocks(self, **blocks: Any) -> Self:
        return replace(self, chain=replace(self.chain, **blocks))

    def with_operators(self, drive: int, block: Operators) -> Self:
        return replace(self, chain=self.chain.with_operators(drive, block))

    def errors_over(self, other: "Fit") -> float:
        """Return its RMS error over the other's, on the samples that were learnt."""
        return error_ratio(self.residual, other.residual)

    def rms_error(self, sensor: int) -> float:
        """Return it without the outliers."""
        return rms_without_outliers(self.residual[:, sensor])

    def finished_chain(self) -> Chain:
        """Return the chain with the mean of the records' offsets."""
        modes, curves, offsets = self.chain.modes, self.chain.curves, self.offsets.mean(axis=0)
        if curves:  # the same amount on all its coefficients raises a curve by that much
            return replace(self.chain, curves=curves.of(curves.table + np.diag(offsets)[..., None]))
        return replace(self.chain, modes=replace(modes, offsets=modes.offsets + offsets))


def fit_around(chain: Chain, record_count: int) -> Fit:
    """Return a fit with this chain's structure, whose weights are expected to stay near the chain's."""
    bases = [
        Basis(
            (block.start,) * record_count, block.arrays[2].shape[1] if block.surface else 0,
            fast=bool(block.weights[terms.FAST :].any()), warm=block,
        )
        for block in chain.operators
    ]  # fmt: skip
    return Fit(chain, tuple(bases))
