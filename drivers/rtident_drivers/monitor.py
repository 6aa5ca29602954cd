"""A drive monitor: an input wired to the amplifier's monitor output, or to its input."""

from typing import Any

from rtident.base.block import Floats
from rtident.driver import DriveLimits, InputError, RigError, Section

_TOLERANCE = 0.03  # of the span of the limits


class MonitorSettings(Section):
    """actuator volts = monitor_gain * input volts + monitor_offset_v."""

    monitor_gain: float | None = None
    monitor_offset_v: float = 0.0

    def check_monitor(self) -> None:
        if not self.monitor_gain:
            raise InputError(
                "driver.monitor_gain: is missing. Give the actuator volts per volt at the input that "
                "measures the drive"
            )

    def to_drive_v(self, input_v: Any) -> Any:
        assert self.monitor_gain
        return input_v * self.monitor_gain + self.monitor_offset_v


def tolerance_v(limits: DriveLimits) -> float:
    return _TOLERANCE * (limits.max_v - limits.min_v)


def check_measured_drive(
    measured_v: Floats, low_v: float, high_v: float, limits: DriveLimits, hint: str = ""
) -> None:
    """A wrong gain shows here early in the ramp-up, long before the stack is at risk."""
    margin_v = tolerance_v(limits)
    outside = (measured_v < low_v - margin_v) | (measured_v > high_v + margin_v)
    if outside.sum() >= min(3, len(outside)) > 0:  # one or two can be noise
        raise RigError(
            f"the monitor reads {measured_v[outside][-1]:.1f} V where {low_v:.1f} to {high_v:.1f} V were "
            "asked for. Check amplifier.gain, amplifier.offset_v, driver.monitor_gain and that the amplifier "
            f"is on{hint}"
        )
