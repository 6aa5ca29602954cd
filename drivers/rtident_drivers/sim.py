"""The simulated actuator behind a simulated device with a clock and finite buffers."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import Field

from rtident.base.block import Floats
from rtident.driver import Block, DeviceInfo, Driver, Request, Section
from sim_plant import Plant, PlantParameters

_DEFAULT_SLEW_V_PER_S = 50_000.0


class SimSettings(Section):
    paced: bool = True
    seed: int = Field(0, ge=0)
    lead_ms: float = Field(200, gt=0, le=5000)
    buffer_s: float = Field(1, gt=0, le=60)
    plant: PlantParameters = PlantParameters()


class SimDriver(Driver):
    """A host that reads too late loses the oldest samples. An output that runs dry holds its last value."""

    Settings = SimSettings
    settings: SimSettings
    has_output = True
    hardware = False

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
        assert request.limits
        self._plant = Plant(settings.plant, rate_hz=rate_hz, seed=settings.seed)
        self._calibration = request.calibration
        self._last_v = self._safe_v = request.limits.safe_v
        self._block_samples = request.block_samples(rate_hz, paced=settings.paced)
        self._buffer_samples = max(round(settings.buffer_s * rate_hz), 2 * self._block_samples)
        self._queued = np.empty((3, 0))  # rows of drive, displacement and railed
        self._next_sample = self.played_samples = 0
        self._start_s: float | None = None
        lead_samples = max(round(settings.lead_ms * rate_hz / 1e3), 3 * self._block_samples)
        actuator = settings.plant.actuator
        return DeviceInfo(
            description=f"simulated {actuator.stroke_um:g} um stack",
            rate_hz=rate_hz,
            paced=settings.paced,
            lead_samples=lead_samples if settings.paced else self._block_samples,
            delay_samples=settings.plant.sensor.delay_samples,
            um_per_v=actuator.stroke_um / actuator.rated_v,
        )

    def start(self) -> None:
        self._start_s = time.perf_counter()

    def write(self, drive_v: Floats) -> None:
        # Nothing can come between queued samples, so the plant may run ahead, in fewer and longer calls.
        response = self._plant.process_dac(self._calibration.to_dac_v(drive_v))
        rows = np.array([drive_v, self._calibration.to_um(response.sensor_v), response.railed])
        self._queued = np.concatenate([self._queued, rows], axis=1)
        self._last_v = float(drive_v[-1])

    def read(self) -> Block:
        if not self.settings.paced:
            return self._play(self._block_samples)
        assert self._start_s is not None
        due = int((time.perf_counter() - self._start_s) * self._plant.rate_hz)
        while (lost := due - self._next_sample - self._buffer_samples) > 0:
            self._play(min(lost, self._buffer_samples))
        # All that is overdue comes at once, so that output written from now on cannot act in the past.
        block = self._play(max(self._block_samples, due - self._next_sample))
        time.sleep(max(0.0, self._start_s + block.end_sample / self._plant.rate_hz - time.perf_counter()))
        return block

    def park(self, ramp_from: Callable[[float], Floats]) -> None:
        if self._start_s is not None and self._last_v != self._safe_v:
            self.write(ramp_from(self._last_v))

    def close(self) -> None:
        """There is nothing to release."""

    def _play(self, count: int) -> Block:
        queued = self._queued.shape[1]
        self.played_samples += min(count, queued)
        if queued < count:
            self.write(np.full(count - queued, self._last_v))
        rows, self._queued = self._queued[:, :count], self._queued[:, count:]
        self._next_sample += count
        return Block(self._next_sample - count, rows[0], rows[1], rows[2] > 0)
