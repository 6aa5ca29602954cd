"""The simulated actuator behind a simulated device with a clock and finite buffers."""

import time
from typing import Any

import numpy as np
from pydantic import Field

from rtident.base.block import Floats
from rtident.driver import Axes, Block, DeviceInfo, Driver, InputError, RampFrom, Request, Section
from sim_plant import Plant, PlantParameters, Stage

_DEFAULT_SLEW_V_PER_S = 50_000.0


class StageSettings(Section):
    """The parts of `Stage` that the rig's axes leave open."""

    coupling: float = Stage.coupling
    axis_ratio: float = Stage.axis_ratio
    gains: tuple[tuple[float, ...], ...] = ()
    runout_um: float = 0.0


class SimSettings(Section):
    paced: bool = True
    seed: int = Field(0, ge=0)
    lead_ms: float = Field(200, gt=0, le=5000)
    buffer_s: float = Field(1, gt=0, le=60)
    plant: PlantParameters = PlantParameters()
    stage: StageSettings | None = None


class SimDriver(Driver):
    """A simulated device with as many outputs and inputs as the rig has.

    A host that reads too late loses the oldest samples. An output that runs dry holds its last value.
    """

    Settings = SimSettings
    settings: SimSettings
    has_output = several_channels = True
    hardware = False

    def check_channels(self, axes: Axes | None) -> None:
        if self.settings.stage and not axes:
            raise InputError("driver.stage: needs several axes. Add them, or remove the table")
        self._stage(axes)

    def rig_defaults(self) -> dict[str, dict[str, Any]]:
        plant = self.settings.plant
        return {
            "limits": {
                "min_v": 0.0,
                "max_v": plant.actuator.rated_v,
                "safe_v": 0.0,
                "max_slew_v_per_s": _DEFAULT_SLEW_V_PER_S,
            },
            "amplifier": {"gain": plant.amplifier.gain, "offset_v": plant.amplifier.offset_v},
            "sensor": {
                "sensitivity_v_per_um": plant.sensor.sensitivity_v_per_um,
                "offset_v": plant.sensor.offset_v,
            },
        }

    def open(self, request: Request) -> DeviceInfo:
        settings, rate_hz = self.settings, request.rate_hz
        stage = self._stage(request.axes)
        try:
            self._plant = Plant(settings.plant, rate_hz=rate_hz, seed=settings.seed, stage=stage)
        except ValueError as error:
            raise InputError(f"driver.plant: {error}") from None
        self._calibration = request.column_calibration
        self._held_v = self._safe_v = request.as_level([limits.safe_v for limits in request.drive_limits])
        self._block_samples = request.block_samples(rate_hz, paced=settings.paced)
        self._buffer_samples = max(round(settings.buffer_s * rate_hz), 2 * self._block_samples)
        self._queued_v: Floats = np.empty((0, *np.shape(self._safe_v)))
        self.parked_sample = None
        self._next_sample = self.played_samples = 0
        self._start_s: float | None = None
        lead_samples = max(round(settings.lead_ms * rate_hz / 1e3), 3 * self._block_samples)
        actuator = settings.plant.actuator
        kind = f"stage of {stage.drives} by {stage.sensors}" if stage else "stack"
        return DeviceInfo(
            description=f"simulated {actuator.stroke_um:g} um {kind}",
            rate_hz=rate_hz,
            paced=settings.paced,
            lead_samples=lead_samples if settings.paced else self._block_samples,
            delay_samples=settings.plant.sensor.delay_samples,
            stops_promptly=True,
            um_per_v=actuator.stroke_um / actuator.rated_v,
        )

    def start(self) -> None:
        self._start_s = time.perf_counter()

    def write(self, drive_v: Floats) -> None:
        self._queued_v = np.concatenate([self._queued_v, drive_v])

    def read(self) -> Block:
        if not self.settings.paced:
            return self._play(self._block_samples)
        assert self._start_s is not None
        # All that is overdue comes at once, so that output written from now on cannot act in the past.
        block = self._play(max(self._block_samples, self._unread_samples()))
        time.sleep(max(0.0, self._start_s + block.end_sample / self._plant.rate_hz - time.perf_counter()))
        return block

    def ramp_down_now(self, ramp_from: RampFrom) -> None:
        # The clock has run on since the last read, and the sample under way cannot be changed either.
        past_v = self._peek(self._unread_samples() + 1 if self.settings.paced else 0)
        ramp_v = ramp_from(past_v[-1] if len(past_v) else self._held_v)
        self._queued_v = np.concatenate([past_v, ramp_v])
        self.parked_sample = self._next_sample + len(self._queued_v) - 1

    def park(self, ramp_from: RampFrom) -> None:
        at_rest = np.all(self._queued_v == self._safe_v) and np.all(self._held_v == self._safe_v)
        if self._start_s is not None and not at_rest:
            self.ramp_down_now(ramp_from)
            self._play(len(self._queued_v))

    def close(self) -> None:
        """There is nothing to release."""

    def _stage(self, axes: Axes | None) -> Stage | None:
        if not axes:
            return None
        try:
            return Stage(
                drives=len(axes.drives),
                sensors=len(axes.sensors),
                paired_drives=axes.paired_drives,
                **(self.settings.stage or StageSettings()).model_dump(),
            )
        except ValueError as error:
            raise InputError(f"driver.stage: {error}") from None

    def _unread_samples(self) -> int:
        """How many samples wait in the input buffer. Those that it could not hold are played and lost."""
        assert self._start_s is not None
        due = int((time.perf_counter() - self._start_s) * self._plant.rate_hz)
        while (lost := due - self._next_sample - self._buffer_samples) > 0:
            self._play(min(lost, self._buffer_samples))
        return max(0, due - self._next_sample)

    def _peek(self, count: int) -> Floats:
        """The next samples of the output: the queue, and then its last value."""
        queued_v = self._queued_v
        if count <= len(queued_v):
            return queued_v[:count]
        last_v = queued_v[-1] if len(queued_v) else self._held_v
        return np.concatenate([queued_v, np.repeat([last_v], count - len(queued_v), axis=0)])

    def _play(self, count: int) -> Block:
        drive_v = self._peek(count)
        self.played_samples += min(count, len(self._queued_v))
        self._queued_v, self._held_v = self._queued_v[count:], drive_v[-1]
        response = self._plant.process_dac(self._calibration.to_dac_v(drive_v))
        self._next_sample += count
        measured_um = self._calibration.to_um(response.sensor_v)
        return Block(self._next_sample - count, drive_v, measured_um, response.railed)
