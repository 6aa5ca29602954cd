"""Conditions, such as a temperature or a load. They are measured and never driven, and scale the gain.

    reading = (reading at the reference + offsets . change) / (1 - gains . change)

`change` is each condition less its reference value, and all is in physical units.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, model_validator

from rtident.base.block import MAX_CHANNELS, Floats, as_columns
from rtident.base.errors import InputError
from rtident.base.settings import Ends, Section
from rtident.numerics.signals import as_channels

LARGEST_CHANGE = 0.5  # of the gain; beyond it the straight line that was learnt says nothing


class Condition(Section):
    """name: as its column was called.
    trained_range: the lowest and highest value that it had. The reference lies in the middle.
    gains, offsets: for each sensor, the share of its gain and the offset that come with each unit of it.
    """

    name: Annotated[str, Field(min_length=1, max_length=200)]
    trained_range: Ends
    gains: tuple[float, ...]
    offsets: tuple[float, ...]


class Conditions(Section):
    each: tuple[Condition, ...] = Field(min_length=1, max_length=MAX_CHANNELS)

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if len({len(table) for condition in self.each for table in (condition.gains, condition.offsets)}) > 1:
            raise ValueError("each condition needs a gain and an offset for each sensor")
        return self

    @property
    def names(self) -> str:
        return ", ".join(condition.name for condition in self.each)

    def as_table(self, values: ArrayLike, samples: int) -> Floats:
        """Return (samples, conditions), from that or from one constant for each condition."""
        count = len(self.each)
        table = as_channels(
            np.atleast_2d(values) if np.size(values) == count else values, "conditions", count
        )
        if len(table) not in (1, samples):
            raise InputError(
                f"conditions has {len(table):,} samples and the signal {samples:,}. Give as many, or one"
            )
        if not (usable := np.isfinite(table).all(axis=1)).all():
            raise InputError(f"conditions has no usable value at sample {usable.argmin():,}. Fill it in")
        return table

    def describe_outside(self, table: Floats) -> list[str]:
        """Return a note for each condition that leaves its range by more than a tenth."""
        return [
            f"{condition.name} goes to {values[abs(values - (low + high) / 2).argmax()]:.4g}, and the model "
            f"was learnt from {low:.4g} to {high:.4g}. Its effect there is extrapolated"
            for condition, values in zip(self.each, table.T, strict=True)
            for low, high in [condition.trained_range]
            if (abs(values - (low + high) / 2) > 0.6 * (high - low)).any()
        ]

    def applied(self, readings: Floats, table: Floats) -> Floats:
        """Turn readings at the reference into those under these conditions."""
        divisors, offsets = self._effects(table)
        return ((as_columns(readings) + offsets) / divisors).reshape(readings.shape)

    def removed(self, readings: Floats, table: Floats) -> Floats:
        """The reverse of `applied`."""
        divisors, offsets = self._effects(table)
        return (as_columns(readings) * divisors - offsets).reshape(readings.shape)

    def _effects(self, table: Floats) -> tuple[Floats, Floats]:
        changes = table - [np.mean(condition.trained_range) for condition in self.each]
        gains = changes @ np.array([condition.gains for condition in self.each])
        if (abs(gains) > LARGEST_CHANGE).any():
            raise InputError(
                f"{self.names}: these values would change the gain by {abs(gains).max():.0%}, far beyond "
                "what was learnt. Check their unit"
            )
        return 1 - gains, changes @ np.array([condition.offsets for condition in self.each])


@dataclass(frozen=True)
class ConditionLog:
    """The conditions of one record. They are slow, so a straight line bridges any value that is missing."""

    names: tuple[str, ...]
    index: NDArray[np.int64]  # of the samples, rising
    values: Floats  # (samples, conditions)

    def __post_init__(self) -> None:
        for name, values in zip(self.names, self.values.T, strict=True):
            if not (abs(values) < 1e30).any():
                raise InputError(f"the condition {name} has no usable value")

    def at(self, index: NDArray[np.int64]) -> Floats:
        if not len(index):
            return np.empty((0, len(self.names)))
        columns = []
        for values in self.values.T:
            known = abs(values) < 1e30
            columns.append(np.interp(index, self.index[known], values[known]))
        return np.column_stack(columns)
