"""Models of several drives and sensors. Each is made of one-axis parts."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from rtident.base.block import Floats, Range
from rtident.numerics import state_space
from rtident.numerics.axes import Axes, AxesScaling
from rtident.numerics.filters.kinds import FilterKind
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.hysteresis.operators import Operators
from rtident.numerics.hysteresis.start import Start
from rtident.numerics.hysteresis.surface import Surface
from rtident.numerics.model.chained import ChainModel, operator_fields
from rtident.numerics.model.common import Model
from rtident.numerics.model.coupling import Coupling
from rtident.numerics.model.drive_blocks import DriveBlocks, blocks_of
from rtident.numerics.model.one_axis import FilterModel
from rtident.numerics.signals import as_channels
from rtident.numerics.stepping.stepper import Step, paired_steps


class MultiAxisModel(Model):
    scaling: AxesScaling
    axes: Axes

    @model_validator(mode="after")
    def _check_scaling(self) -> Self:
        ranges = len(self.scaling.drive_ranges), len(self.scaling.measured_ranges)
        if ranges != (len(self.axes.drives), len(self.axes.sensors)):
            raise ValueError("scaling: needs a range for each drive and each sensor")
        return self

    def _as_drive(self, drive: ArrayLike) -> Floats:
        return as_channels(drive, "drive", len(self.axes.drives))

    def _as_target(self, target: ArrayLike) -> Floats:
        return as_channels(target, "target", len(self.axes.sensors))


class PairedFilters(MultiAxisModel):
    """One of the paper's filters for each sensor, on the drive that it is paired with."""

    kind: FilterKind
    filters: tuple[FilterModel, ...]

    @model_validator(mode="after")
    def _check_filters(self) -> Self:
        if [(one.kind, one.rate_hz) for one in self.filters] != [(self.kind, self.rate_hz)] * len(
            self.axes.sensors
        ):
            raise ValueError("filters: needs one of this kind and rate for each sensor")
        return self

    @property
    def drive_ranges(self) -> tuple[Range, ...]:
        learnt = dict(zip(self.axes.paired_drives, (one.drive_range for one in self.filters), strict=True))
        return tuple(learnt.get(drive, ends) for drive, ends in enumerate(self.scaling.drive_ranges))

    def _linear(self) -> state_space.System:
        drives = np.diag(np.ptp(self.scaling.drive_ranges, axis=1))[list(self.axes.paired_drives)]
        own_spans = np.array([np.ptp(one.scaling.drive_range) for one in self.filters])
        sensors = [one.scaling.measured_half_span for one in self.filters] / self.scaling.measured_half_span
        filters = state_space.side_by_side([one._linear() for one in self.filters])
        return state_space.in_series(
            state_space.gain(drives / own_spans[:, None]), filters, state_space.gain(np.diag(sensors))
        )

    def _step_from(self, first_u: Floats) -> Step:
        places = self.axes.paired_drives
        steps = [one._step_from(float(self._own_u(first_u, n))) for n, one in enumerate(self.filters)]
        return paired_steps(steps, places, self.scaling.drive_ranges)

    def _own_u(self, u: Floats, sensor: int) -> Floats:
        """A filter that has recovered from a stall has a scaling of its own."""
        drive = self.scaling.to_drive(u)[..., self.axes.paired_drives[sensor]]
        return self.filters[sensor].scaling.normalise_drive(drive)

    def _start_at(self, first_u: Floats) -> Callable[[Floats], Floats]:
        runs = [one._start_at(float(self._own_u(first_u, n))) for n, one in enumerate(self.filters)]
        lows = np.transpose(self.scaling.measured_ranges)[0]

        def run(u: Floats) -> Floats:
            each = [one.scaling.to_measured(runs[n](self._own_u(u, n))) for n, one in enumerate(self.filters)]
            return (np.column_stack(each) - lows) / self.scaling.measured_half_span - 1

        return run


class Actuator(DriveBlocks):
    """The operators of one drive. Their output is its stroke, which the coupling takes to the sensors."""

    weights: tuple[float, ...] = Field(min_length=terms.COUNT, max_length=terms.COUNT)
    surface: Surface | None = None
    start: Start = Start()
    trained_range: Range | None = None


class CoupledModel(ChainModel, MultiAxisModel):
    """The stored form for several axes: operators for each drive, and then modes that all share."""

    scaling: AxesScaling
    actuators: tuple[Actuator, ...]
    coupling: Coupling

    @property
    def drive_ranges(self) -> tuple[Range, ...]:
        pairs = zip(self.actuators, self.scaling.drive_ranges, strict=True)
        return tuple(actuator.trained_range or ends for actuator, ends in pairs)

    def _check_shapes(self) -> None:
        self._check_scaling()  # type: ignore[operator]
        shape = np.shape(self.coupling.branches[0].gains)
        if shape != (len(self.axes.sensors), len(self.axes.drives)) or len(self.actuators) != shape[1]:
            raise ValueError("needs an actuator for each drive, and gains from each of them to each sensor")

    def _chain(self) -> Chain:
        rate_hz = self.step_rate_hz
        operators = [
            Operators(
                np.array(actuator.weights), actuator.surface, actuator.start, self.scaling.of(0, drive), ends,
                rate_hz, self.tap_rate_hz or rate_hz, **blocks_of(actuator),
            )
            for drive, (actuator, ends) in enumerate(zip(self.actuators, self.drive_ranges, strict=True))
        ]  # fmt: skip
        return Chain(
            operators, *self.coupling.blocks(rate_hz), self.scaling, self.units, self.axes, self.sensor_curves
        )

    def _fields_of(self, chain: Chain) -> dict[str, Any]:
        actuators = tuple(Actuator(**operator_fields(block)) for block in chain.operators)
        return {"actuators": actuators, "coupling": Coupling.of_blocks(chain.modes, chain.friction)}
