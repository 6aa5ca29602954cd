"""`Stepper`, and for each kind of model the arrays that its step works on."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from rtident.base.block import Floats, Range
from rtident.base.errors import InputError
from rtident.numerics.axes import AnyScaling
from rtident.numerics.filters.filter import Filter
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.hysteresis.sensor_curves import ENDS, NO_CURVES
from rtident.numerics.hysteresis.spring import WORK_ROWS
from rtident.numerics.scalar_call import ScalarCall
from rtident.numerics.scaling import MAX_INPUT, Scaling
from rtident.numerics.stepping import kernels

Step = Callable[[Any], Any]  # from one sample of the drive to its estimate, in physical units


class Stepper:
    """A frozen model that takes one sample a call, and keeps its state. Get one from `Model.stepper`."""

    def __init__(self, scaling: AnyScaling, step_from: Callable[[Any], Step]) -> None:
        self._scaling, self._step_from = scaling, step_from
        self._shape = () if isinstance(scaling, Scaling) else (len(scaling.drive_ranges),)
        self._step: Step = self._first_step
        self._unusable_samples = 0

    def step(self, drive: Any) -> Any:
        """Return the displacement at the next sample, as `Model.predict` would from the first call on.

        drive: one number in `units.drive`, or with several axes one for each drive. A NaN gives NaN, and
            counts as the value before. Nothing warns of values outside the range that was learnt.

        The result is a float in `units.measured`, or with several axes an array of the shape (sensors,).
        """
        step = self._step
        try:
            return step(drive)
        except (TypeError, ValueError, OverflowError):
            wanted = f"{self._shape[0]} numbers, one for each drive" if self._shape else "one number"
            raise InputError(f"drive must be {wanted}, not {drive!r:.40}. `predict` takes signals") from None

    def _first_step(self, drive: Any) -> Any:
        if self._shape and np.shape(drive) != self._shape:
            raise ValueError
        u = self._scaling.normalise_drive(np.array(drive, np.float64) if self._shape else float(drive))
        if not np.all(abs(u) <= MAX_INPUT):
            self._unusable_samples += 1
            return self._scaling.measured_half_span * np.nan
        self._step = self._step_from(u)
        for _ in range(self._unusable_samples):  # `predict` takes them for the first usable value
            self._step(drive)
        return self._step(drive)


def filter_steps(frozen: Filter, scaling: Scaling) -> Step:
    return ScalarCall(kernels.filter_step, _ends(scaling), *frozen._step_arrays())


def chain_steps(chain: Chain, first_u: Floats) -> Step:
    state, modes, friction = chain.state_at_rest(first_u), chain.frictionless_modes, chain.friction
    drives, estimates = np.zeros(len(first_u)), np.zeros(len(modes.offsets))
    of_friction = [np.empty(0), *[np.empty((0, 0))] * 4]
    if friction and state.friction:
        of_friction = [
            friction.drive_gains,
            *state.friction.arrays,
            np.empty((2 + WORK_ROWS, len(estimates))),
        ]
    of_operators = [(own, *block.arrays) for block, own in zip(chain.operators, state.operators, strict=True)]
    call = ScalarCall(
        kernels.chain_step, _ends(chain.scaling), drives, estimates,
        np.array([first_u, first_u], np.float64), np.empty(terms.COUNT),
        modes.meter, modes.feedback, np.ascontiguousarray(modes.gains), chain.offsets,
        state.modes.ring, state.modes.scalars, state.modes.outputs,
        *of_friction, chain.curves.table if chain.curves else NO_CURVES, ENDS, estimates.copy(),
        *(array for arrays in of_operators for array in arrays),
    )  # fmt: skip
    return partial(_step_axes, call, drives, estimates) if chain.axes else call


def paired_steps(steps: Sequence[Step], paired_drives: Sequence[int], drive_ranges: Sequence[Range]) -> Step:
    """Each sensor has a step of its own, on one of the drives."""
    usable = [((low + high) / 2, MAX_INPUT * (high - low)) for low, high in drive_ranges]
    return partial(_step_pairs, list(zip(steps, paired_drives, strict=True)), usable)


def _step_axes(call: ScalarCall, drives: Floats, estimates: Floats, drive: Any) -> Floats:
    if len(drive) != len(drives):
        raise ValueError
    drives[:] = drive
    call(drives[0])
    return estimates.copy()


def _step_pairs(steps: list[tuple[Step, int]], usable: list[Range], drive: Any) -> Floats:
    values = drive.tolist() if isinstance(drive, np.ndarray) else drive
    for value, (middle, reach) in zip(values, usable, strict=True):
        if not abs(value - middle) <= reach:
            values = [np.nan] * len(usable)
    return np.array([step(values[place]) for step, place in steps])


def _ends(scaling: AnyScaling) -> Floats:
    return np.array([(*ends, 0.0) for ends in (*scaling.drive_ranges, *scaling.measured_ranges)])
