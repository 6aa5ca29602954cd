"""What a hysteresis model does, for any number of axes: all of it through its chain."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import PositiveFloat, ValidationError, model_validator

from rtident.base.block import Floats, as_columns
from rtident.base.errors import InputError
from rtident.base.settings import ONLY_IF_SET, Section
from rtident.numerics import state_space
from rtident.numerics.conditions import Conditions
from rtident.numerics.hysteresis import rate, terms
from rtident.numerics.hysteresis.chain import Chain, ChainState
from rtident.numerics.hysteresis.modes import LOWEST_CYCLES
from rtident.numerics.hysteresis.operators import Operators
from rtident.numerics.hysteresis.resonances import Mode, resonances
from rtident.numerics.hysteresis.sensor_curves import SensorCurves
from rtident.numerics.hysteresis.start import is_closed_loop, turns_of_loop
from rtident.numerics.model.common import Model
from rtident.numerics.model.drive_blocks import blocks_of
from rtident.numerics.stepping.stepper import Step, chain_steps


class Memory(Section):
    memory_s: PositiveFloat | None = None  # None forgets nothing


def operator_fields(block: Operators) -> dict[str, Any]:
    """Return one drive's operators as both stored forms have them."""
    is_learnt = block.drive_range != block.scaling.drive_range or block.moves
    return {
        "weights": tuple(block.weights.tolist()),
        "surface": block.surface,
        "start": block.start,
        **blocks_of(block),
        "trained_range": block.drive_range if is_learnt else None,
    }


class ChainModel(Model):
    """A subclass is a stored form. It only converts itself to a chain, and back."""

    kind: Literal["hysteresis"]
    learning: Memory
    tap_rate_hz: Annotated[PositiveFloat | None, ONLY_IF_SET] = None  # if it was learnt at this lower rate
    sensor_curves: Annotated[SensorCurves | None, ONLY_IF_SET] = None
    conditions: Annotated[Conditions | None, ONLY_IF_SET] = None

    @model_validator(mode="after")
    def _check_chain(self) -> Self:
        self._check_shapes()
        chain = self._chain()
        if chain.curves and len(chain.curves.curves) != len(chain.offsets):
            raise ValueError("sensor_curves: needs a row of curves for each sensor")
        if self.conditions and len(self.conditions.each[0].gains) != len(chain.offsets):
            raise ValueError("conditions: each needs a gain and an offset for each sensor")
        cycles = chain.modes.poles[..., 0] / chain.rate_hz
        if ((cycles < LOWEST_CYCLES) | (cycles > 0.5)).any():
            raise ValueError("every mode must lie from 1e-5 to 0.5 times rate_hz")
        creeps = any(
            block.weights[terms.LOG_CREEP :].any() or block.has_timed_blocks for block in chain.operators
        )
        if self.rate_hz is None and (creeps or chain.modes.lags or self.tap_rate_hz):
            raise ValueError("rate_hz: a model with creep or dynamics needs one")
        if not LOWEST_CYCLES * chain.rate_hz <= chain.tap_rate_hz <= chain.rate_hz:
            raise ValueError("tap_rate_hz: must lie from 1e-5 to 1 times rate_hz")
        return self

    @property
    def modes(self) -> tuple[Mode, ...]:
        return resonances(self._chain().modes)

    def _check_shapes(self) -> None:
        raise NotImplementedError

    def _fields_of(self, chain: Chain) -> dict[str, Any]:
        """Return the fields that hold its operators and its dynamics."""
        raise NotImplementedError

    def _with_chain(self, chain: Chain, trained_samples: int) -> Self:
        return self.model_copy(
            update=self._fields_of(chain)
            | {"sensor_curves": chain.curves, "trained_samples": trained_samples}
        )

    def _at_other_rate(self, rate_hz: float, *, own_taps: bool = False) -> Self:
        fields: dict[str, Any] = {"rate_hz": rate_hz}
        try:
            if self.rate_hz:
                chain = rate.at_rate(self._chain(), rate_hz, own_taps=own_taps)
                fields |= self._fields_of(chain)
                fields["tap_rate_hz"] = chain.tap_rate_hz if chain.tap_rate_hz < rate_hz else None
            return self.model_validate(dict(self) | fields)
        except ValidationError as error:
            problem = error.errors()[0]
            cause = ": ".join([*map(str, problem["loc"][-1:]), problem["msg"].removeprefix("Value error, ")])
            raise InputError(
                f"the model cannot be converted to {rate_hz:g} Hz ({cause}). Choose a nearer rate"
            ) from None

    def _memory_samples(self) -> int:
        return self._chain().modes.memory_samples

    def _linear(self) -> state_space.System:
        return self._chain().linear_form()

    def _step_from(self, first_u: Any) -> Step:
        return chain_steps(self._chain(), np.atleast_1d(first_u))

    def _start_at(self, first_u: Any) -> Callable[[Floats], Floats]:
        state = (chain := self._chain()).state_at_rest(np.atleast_1d(first_u))
        return partial(_run, chain, state, 0.0)

    def _start_on_loop(self, u: Floats) -> Callable[[Floats], Floats] | None:
        chain, columns = self._chain(), as_columns(u)
        loops = [loop for block in chain.operators if (loop := block.start.steady_loop)]
        if not (loops and all(map(is_closed_loop, columns.T))):
            return None
        for drive, block in enumerate(chain.operators):
            start = block.start.model_copy(
                update={"turns": turns_of_loop(block.scaling.to_drive(columns[:, drive]))}
            )
            chain = chain.with_operators(drive, replace(block, start=start))
        chain.run(
            columns[:-1], state := chain.state_at_rest(columns[0])
        )  # which fills the delay and the modes
        zeros = -np.mean(self.scaling.measured_ranges, axis=1) / self.scaling.measured_half_span
        offsets = loops[0].zeroed * (zeros - chain.run(columns[:1], deepcopy(state))[0])
        return partial(_run, chain, state, offsets)


def _run(chain: Chain, state: ChainState, offsets: Floats | float, u: Floats) -> Floats:
    return np.ascontiguousarray(chain.as_signal(chain.run(as_columns(u), state) + offsets))
