"""An opened NI device: input and output tasks on one start trigger."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import nidaqmx
from nidaqmx.errors import Error

from rtident.base.block import Floats
from rtident.driver import Block, DeviceInfo, Request
from rtident_drivers.monitor import check_measured_drive
from rtident_drivers.ni.inputs import Inputs, device_of, measure_level_v
from rtident_drivers.ni.outputs import Output, check_output_device, read_back_dac_v
from rtident_drivers.ni.settings import NiSettings

_LEVEL_NOISE = 0.003  # of the span of the limits


class Session:
    def __init__(self, settings: NiSettings, request: Request) -> None:
        self._settings, self._request = settings, request
        self._tasks: list[Any] = []
        self.output: Output | None = None
        self._started = False

    def open(self) -> DeviceInfo:
        settings, start_v, notes = self._settings, None, []
        if settings.output_channel:
            check_output_device(settings.output_channel, self._request)
            start_v = self._find_start_v()
            if start_v is None:
                notes.append(
                    "this device cannot read back its output, which is taken to be at the safe level"
                )
        self._inputs = inputs = Inputs(self._new_task(), settings, self._request)
        if limits := self._request.limits:
            held_v = limits.safe_v if start_v is None else start_v
            self.output = Output(self._new_task(), settings, self._request, inputs, held_v)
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
        settings, limits = self._settings, self._request.limits
        first_sample, volts = self._inputs.read()
        if self.output:
            drive_v, recent_v = self.output.played_v(first_sample, volts.shape[1])
        if settings.monitor_channel:
            drive_v = settings.to_drive_v(volts[1])
            if limits:
                check_measured_drive(drive_v, recent_v.min(), recent_v.max(), limits)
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

    def _find_start_v(self) -> float | None:
        """After a crash the output still holds its last value, and must not jump from there."""
        settings, limits = self._settings, self._request.limits
        assert limits
        assert settings.output_channel
        calibration = self._request.calibration
        if (dac_v := read_back_dac_v(settings.output_channel)) is None and settings.monitor_channel:
            monitor_v = measure_level_v(settings.monitor_channel, settings.terminal)
            dac_v = calibration.to_dac_v(settings.to_drive_v(monitor_v))
        if dac_v is None:
            return None
        ranges_v = device_of(settings.output_channel).ao_voltage_rngs
        level_v = float(calibration.to_actuator_v(min(max(dac_v, min(ranges_v)), max(ranges_v))))
        at_rest = abs(level_v - limits.safe_v) < _LEVEL_NOISE * (limits.max_v - limits.min_v)
        return limits.safe_v if at_rest else level_v

    def _delay_samples(self) -> int:
        """The first input converts on the edge that updates the output, and so sees the sample before."""
        if self._settings.delay_samples is not None:
            return self._settings.delay_samples
        if not self._settings.monitor_channel:
            return 1 + self._inputs.filter_delay_samples()
        # A multiplexed monitor converts late enough to see the new sample; a simultaneous one does not.
        return int(bool(self.output) and not self._inputs.simultaneous)
