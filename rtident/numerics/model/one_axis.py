"""The models of one drive and one sensor."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from rtident.base.block import Floats, Range
from rtident.base.settings import Section
from rtident.numerics import state_space
from rtident.numerics.filters.filter import MAX_ORDER, MAX_TAPS, Filter
from rtident.numerics.filters.kinds import PARTS, FilterKind, build_filter
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.hysteresis.operators import Operators
from rtident.numerics.hysteresis.start import Start
from rtident.numerics.hysteresis.surface import Surface
from rtident.numerics.model.chained import ChainModel, operator_fields
from rtident.numerics.model.common import Model
from rtident.numerics.model.drive_blocks import DriveBlocks, blocks_of
from rtident.numerics.model.dynamics import Dynamics
from rtident.numerics.scaling import Scaling
from rtident.numerics.signals import as_signal
from rtident.numerics.stepping.stepper import Step, filter_steps

Taps = Annotated[int, Field(ge=1, le=MAX_TAPS)]
Order = Annotated[int, Field(ge=0, le=MAX_ORDER)]
NotNegative = Annotated[float, Field(ge=0)]


class Structure(Section):
    taps: Taps = 7
    order: Order = 2

    def weight_count(self, kind: FilterKind) -> int:
        return PARTS[kind][0].count_weights(self.taps, self.order)


class Learning(Section):
    mu_w: NotNegative = 0.02
    mu_q: NotNegative = 0.02
    lam: NotNegative = 1.0


class OneAxisModel(Model):
    scaling: Scaling
    weights: tuple[float, ...]
    trained_range: Range | None = None  # of the drive

    @property
    def drive_range(self) -> Range:
        """The lowest and highest drive value that the model was learnt on."""
        return self.trained_range or self.scaling.drive_range

    @property
    def drive_ranges(self) -> tuple[Range, ...]:
        return (self.drive_range,)

    def _as_drive(self, drive: ArrayLike) -> Floats:
        return as_signal(drive, "drive")

    def _as_target(self, target: ArrayLike) -> Floats:
        return as_signal(target, "target")

    def _check_weight_count(self, count: int) -> Self:
        if len(self.weights) != count:
            raise ValueError(f"weights: this structure needs {count}, not {len(self.weights)}")
        return self


class FilterModel(OneAxisModel):
    kind: FilterKind
    structure: Structure
    learning: Learning
    q: float = 0.0

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        return self._check_weight_count(self.structure.weight_count(self.kind))

    def _frozen_at(self, first_u: float) -> Filter:
        frozen = build_filter(self.kind, self.structure.taps, self.structure.order, 0, 0, q=self.q)
        frozen.weights = self.weights
        frozen._rest_at(first_u)
        return frozen

    def _step_from(self, first_u: float) -> Step:
        return filter_steps(self._frozen_at(first_u), self.scaling)

    def _start_at(self, first_u: float) -> Callable[[Floats], Floats]:
        frozen = self._frozen_at(first_u)
        return lambda u: frozen.process(u, np.zeros(len(u))).estimate

    def _linear(self) -> state_space.System:
        low, high = map(self.scaling.normalise_drive, self.drive_range)
        return state_space.of_filter(self._start_at((low + high) / 2), self.structure.taps, low, high)


class HysteresisModel(ChainModel, OneAxisModel, DriveBlocks):
    """The stored form for one drive and one sensor."""

    scaling: Scaling
    dynamics: Dynamics
    surface: Surface | None = None
    start: Start = Start()

    def _check_shapes(self) -> None:
        self._check_weight_count(terms.COUNT)

    def _chain(self) -> Chain:
        rate_hz = self.step_rate_hz
        operators = Operators(
            np.array(self.weights), self.surface, self.start, self.scaling, self.drive_range,
            rate_hz, self.tap_rate_hz or rate_hz, **blocks_of(self),
        )  # fmt: skip
        return Chain(
            [operators], *self.dynamics.blocks(rate_hz), self.scaling, self.units, None, self.sensor_curves
        )

    def _fields_of(self, chain: Chain) -> dict[str, Any]:
        # This form has no gain and no offset behind its operators, so they take those over.
        is_scaled = abs(chain.modes.gains_at_rest.item() - 1) < 1e-9
        chain = chain if is_scaled else chain.with_unit_gains()
        (block,), friction, offset = chain.operators, chain.friction, chain.offsets.item()
        if friction:
            friction = friction.with_load_times(1 / friction.drive_gains.item())
            offset -= chain.modes.gains[0, friction.branch, 0, 0, 0] * friction.slip.centre
        if not chain.modes.amplitudes:
            block = replace(
                block, weights=block.weights + offset * (np.arange(terms.COUNT) == terms.CONSTANT)
            )
            if friction:
                friction = replace(
                    friction, slip=friction.slip.model_copy(update={"centre": friction.slip.centre + offset})
                )
        modes = replace(chain.modes, offsets=np.array([offset]))
        dynamics = Dynamics.of_blocks(modes, friction, self.dynamics.resonance_hz)
        return operator_fields(block) | {"dynamics": dynamics}
