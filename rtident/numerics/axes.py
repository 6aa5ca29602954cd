"""Several drives and sensors: their names, units and scalings.

Signals have the shape (samples, channels). With one drive and one sensor they have the shape (samples,).
"""

from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from rtident.base.block import MAX_CHANNELS, Flags, Floats, Range
from rtident.base.settings import Ends, Section
from rtident.numerics.scaling import MAX_INPUT, MAX_TARGET, Scaling
from rtident.numerics.signals import Units


class Channel(Section):
    name: Annotated[str, Field(min_length=1, max_length=200)]
    unit: str = ""


Channels = Annotated[tuple[Channel, ...], Field(min_length=1, max_length=MAX_CHANNELS)]


class Axes(Section):
    """The drives and sensors, in the order of the signals' columns.

    drives, sensors: each with its `name` and `unit`.
    paired_drives: for each sensor, the place of the drive that is meant to move it, from 0.
    """

    drives: Channels
    sensors: Channels
    paired_drives: tuple[int, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for side, channels in (("drives", self.drives), ("sensors", self.sensors)):
            if len({one.name for one in channels}) < len(channels):
                raise ValueError(f"two of the {side} have the same name")
        known = all(0 <= drive < len(self.drives) for drive in self.paired_drives)
        if len(self.paired_drives) != len(self.sensors) or not known:
            raise ValueError("paired_drives needs the place of a drive for each sensor, from 0")
        return self

    @classmethod
    def numbered(cls, drives: int, sensors: int, units: Units) -> Self:
        """Return axes for signals without names: so many `drives` and `sensors`, in these `units`.

        Each sensor is paired with the drive of its number, or the last.
        """
        return cls(
            drives=tuple(Channel(name=f"drive{n + 1}", unit=units.drive) for n in range(drives)),
            sensors=tuple(Channel(name=f"sensor{n + 1}", unit=units.measured) for n in range(sensors)),
            paired_drives=tuple(min(n, drives - 1) for n in range(sensors)),
        )

    def units_of(self, sensor: int, drive: int) -> Units:
        """Return the units of one `sensor` and one `drive`, given by their places from 0."""
        return Units(drive=self.drives[drive].unit, measured=self.sensors[sensor].unit)

    def common_units(self) -> Units:
        """Return the unit of the drives and that of the sensors; empty on a side whose channels differ."""
        drive, measured = ({one.unit for one in side} for side in (self.drives, self.sensors))
        return Units(
            drive=drive.pop() if len(drive) == 1 else "",
            measured=measured.pop() if len(measured) == 1 else "",
        )


class AxesScaling(Section):
    """A `Scaling` for each column."""

    drive_ranges: tuple[Ends, ...]
    measured_ranges: tuple[Ends, ...]

    def with_measured_ranges(self, ranges: Sequence[Range]) -> "AxesScaling":
        return AxesScaling(drive_ranges=self.drive_ranges, measured_ranges=tuple(ranges))

    def of(self, sensor: int, drive: int) -> Scaling:
        return Scaling(drive_range=self.drive_ranges[drive], measured_range=self.measured_ranges[sensor])

    @property
    def measured_half_span(self) -> Floats:
        return np.ptp(self.measured_ranges, axis=1) / 2

    def normalise_drive(self, drive: Any) -> Any:
        low, high = np.transpose(self.drive_ranges)
        return (drive - low) / (high - low) - 0.5

    def to_drive(self, u: Any) -> Any:
        low, high = np.transpose(self.drive_ranges)
        return (u + 0.5) * (high - low) + low

    def normalise(self, drive: Floats, measured: Floats, railed: Flags) -> tuple[Floats, Floats]:
        """u and d, with NaN for every value that must not be learnt from."""
        low, _ = np.transpose(self.measured_ranges)
        with np.errstate(over="ignore"):
            u, d = self.normalise_drive(drive), (measured - low) / self.measured_half_span - 1
        usable = (abs(d) <= MAX_TARGET) & ~railed
        return np.where(abs(u) <= MAX_INPUT, u, np.nan), np.where(usable, d, np.nan)

    def to_measured(self, normalised: Floats) -> Floats:
        return (normalised + 1) * self.measured_half_span + np.transpose(self.measured_ranges)[0]


AnyScaling = Scaling | AxesScaling
