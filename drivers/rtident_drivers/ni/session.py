"""An opened NI device: input and output tasks on one start trigger."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import nidaqmx
from nidaqmx.errors import Error

from rtident.base.block import Floats
from rtident.driver import Block, DeviceInfo, InputError, Request, RigError
from rtident_drivers.monitor import MonitorWatch, tolerance_v
from rtident_drivers.ni.inputs import Inputs, device_of, measure_level_v
from rtident_drivers.ni.outputs import Output, check_output_device, read_back_dac_v
from rtident_drivers.ni.settings import NiSettings


class Session:
    def __init__(self, settings: NiSettings, request: Request) -> None:
        self._settings, self._request = settings, request
        self._tasks: list[Any] = []
        self.output: Output | None = None
        self.trip: RigError | None = None
        self._started = False

    def open(self) -> DeviceInfo:
        settings, start_v = self._settings, None
        notes: list[str] = []
        if settings.output_channel:
            check_output_device(settings.output_channel, self._request)
            start_v = self._find_start_v(notes)
        self._inputs = inputs = Inputs(self._new_task(), settings, self._request)
        if limits := self._request.limits:
            assert start_v is not None
            self.output = Output(self._new_task(), settings, self._request, inputs, start_v)
            self._watch = MonitorWatch(limits)
        if inputs.device.is_simulated:
            notes.append(
                f"{inputs.device.name} is a device simulated by NI MAX, and its samples mean nothing"
            )
        return DeviceInfo(
            description=f"NI {inputs.device.product_type.removeprefix('NI ')} ({inputs.device.name})",
            rate_hz=inputs.rate_hz,
            lead_samples=self.output.lead_samples if self.output else 0,
            delay_samples=self._delay_samples(),
            gentle_start=True,
            start_v=start_v,
            sensor_range_v=tuple(inputs.ranges_v[0]),
            notes=tuple(notes),
        )

    def start(self) -> None:
        if self.output:
            self.output.task.start()  # it waits for the input's trigger
        self._started = True
        self._inputs.task.start()

    def read(self) -> Block:
        settings = self._settings
        first_sample, volts = self._inputs.read()
        if self.output:
            drive_v, recent_v = self.output.played_v(first_sample, volts.shape[1])
        if settings.monitor_channel:
            drive_v = settings.to_drive_v(volts[1])
            if self.output and not self.trip:
                self.trip = self._watch.check(drive_v, recent_v.min(), recent_v.max())
        return Block(
            first_sample, drive_v, self._request.calibration.to_um(volts[0]), self._inputs.railed(volts)
        )

    def park(self, ramp_from: Callable[[float], Floats]) -> None:
        if self.output and self._started and not self.output.finish_in_place(ramp_from):
            expected_v = self.output.last_generated_v()
            self.close()
            self.output.ramp_with_new_task(ramp_from, expected_v)

    def close(self) -> None:
        self._started = False
        while self._tasks:
            task = self._tasks.pop()
            for step in (task.stop, task.close):
                with suppress(Error):  # stopping repeats the error that ended a task
                    step()

    def _new_task(self) -> Any:
        self._tasks.append(nidaqmx.Task())
        return self._tasks[-1]

    def _find_start_v(self, notes: list[str]) -> float:
        """The output keeps its last value, also through a crash, and must not jump from there."""
        settings, limits, calibration = self._settings, self._request.limits, self._request.calibration
        assert limits
        assert settings.output_channel
        if (dac_v := read_back_dac_v(settings.output_channel)) is not None:
            ranges_v = device_of(settings.output_channel).ao_voltage_rngs
            level_v = float(calibration.to_actuator_v(min(max(dac_v, min(ranges_v)), max(ranges_v))))
            return limits.safe_v if limits.is_at_rest(level_v) else level_v
        power_up_v, start_v = calibration.amplifier_offset_v, settings.start_v
        if start_v is None and limits.safe_v != power_up_v:
            raise InputError(
                "driver.start_v: is missing. This device cannot read back its output, which holds the "
                f"actuator at {power_up_v:g} V after power-up and at {limits.safe_v:g} V after a run. "
                "State which it is now"
            )
        start_v = limits.safe_v if start_v is None else start_v
        if start_v != power_up_v and not limits.min_v <= start_v <= limits.max_v:
            raise InputError("driver.start_v: must lie within the limits")
        if not settings.monitor_channel:
            notes.append(f"this device cannot read back its output, which is taken to hold {start_v:g} V")
        # A monitor can be miswired, so it may object to the level but never sets it.
        elif abs((seen_v := self._monitor_level_v()) - start_v) > tolerance_v(limits):
            raise RigError(
                f"the monitor reads {seen_v:.1f} V where the output should hold {start_v:g} V. Check its "
                "wiring and that the amplifier is on. If a crash left the output there, state that as "
                "driver.start_v"
            )
        return start_v

    def _monitor_level_v(self) -> float:
        assert self._settings.monitor_channel
        return self._settings.to_drive_v(
            measure_level_v(self._settings.monitor_channel, self._settings.terminal)
        )

    def _delay_samples(self) -> int:
        """The first input converts on the edge that updates the output, and so sees the sample before."""
        if self._settings.delay_samples is not None:
            return self._settings.delay_samples
        if not self._settings.monitor_channel:
            return 1 + self._inputs.filter_delay_samples()
        # A multiplexed monitor converts late enough to see the new sample; a simultaneous one does not.
        return int(bool(self.output) and not self._inputs.simultaneous)
