"""The whole rig, sample by sample."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sim_plant._dynamics import ONE_AXIS, Dynamics, Floats, njit
from sim_plant._noise import NoiseSource
from sim_plant._parameters import Actuator, Amplifier, Mode, PlantParameters, Stage

_ROOM_CELSIUS = 22.0


@dataclass(frozen=True)
class Response:
    """One value per sample, taken at the end of the sample period.

    actuator_v: the volts across the stack.
    true_um: the displacement in micrometres, without noise, delay or rounding.
    sensor_v: the volts that the ADC reads.
    measured_um: those in micrometres.
    railed: true where the ADC is at an end of its range.
    celsius: the stack's temperature, always of the shape (samples,).

    Each has the shape (samples,), or for a stage (samples, channels).
    """

    actuator_v: Floats
    true_um: Floats
    sensor_v: Floats
    measured_um: Floats
    railed: NDArray[np.bool_]
    celsius: Floats = field(default_factory=lambda: np.empty(0))


class Plant:
    """A seeded rig that starts at rest at 0 V. State carries over from call to call.

    parameters: by default, those of a 59 um stack for 150 V.
    rate_hz: the sample rate.
    seed: of the noise.
    stage: for several axes. The parameters then hold for every channel.
    """

    def __init__(
        self,
        parameters: PlantParameters | None = None,
        *,
        rate_hz: float = 10_000.0,
        seed: int = 0,
        stage: Stage | None = None,
    ) -> None:
        if not (math.isfinite(rate_hz) and rate_hz > 0):
            raise ValueError(f"rate_hz must be a positive number, not {rate_hz}")
        self.parameters = parameters = parameters or PlantParameters()
        self.rate_hz, self.stage = rate_hz, stage
        self._dynamics = Dynamics(parameters.actuator, parameters.amplifier, rate_hz, stage or ONE_AXIS)
        self._um_per_v = _calibrate_um_per_v(parameters.actuator)
        self._noise = NoiseSource(parameters.noise, seed)
        self._in_sensor_um = np.zeros((parameters.sensor.delay_samples, *([stage.sensors] if stage else [])))
        self._samples = 0
        # This compiles now rather than in the middle of a run.
        self.process_dac(np.empty((0, stage.drives) if stage else 0))

    @property
    def modes(self) -> list[Mode]:
        """The resonances at small amplitudes, lowest first."""
        return sorted(self._dynamics.modes, key=lambda mode: mode.frequency_hz)

    def process(self, drive_v: ArrayLike) -> Response:
        """Ask for these actuator voltages, and return the rig's `Response`.

        drive_v: volts of the shape (samples,), or for a stage (samples, drives).
        """
        amplifier = self.parameters.amplifier
        return self.process_dac((np.asarray(drive_v, np.float64) - amplifier.offset_v) / amplifier.gain)

    def process_dac(self, dac_v: ArrayLike) -> Response:
        """Write these voltages to the DAC, in front of the amplifier, and return the rig's `Response`.

        dac_v: volts of the shape (samples,), or for a stage (samples, drives).
        """
        amplifier, sensor = self.parameters.amplifier, self.parameters.sensor
        actuator, noise, temperature = (
            self.parameters.actuator,
            self.parameters.noise,
            self.parameters.temperature,
        )
        self._check_drive(dac_v := np.array(dac_v, np.float64, order="C"))
        output_v, _ = _convert(dac_v, amplifier.dac_bits, float(amplifier.dac_range_v))
        actuator_v, position_v = self._dynamics.advance(output_v * amplifier.gain + amplifier.offset_v)
        time_s = (self._samples + np.arange(len(dac_v))) / self.rate_hz
        celsius = temperature.celsius + temperature.swing_k * np.sin(
            2 * np.pi * time_s / temperature.period_s
        )
        true_um = self._apply_changes(position_v * self._um_per_v)
        if temperature.gain_per_k:
            true_um = (true_um.T * (1 + temperature.gain_per_k * (celsius - _ROOM_CELSIUS))).T
        if self.stage and self.stage.runout_um:
            true_um[:, 1:] += self.stage.runout_um * self._arch(true_um[:, :-1])
        seen_um = true_um + sensor.bow * actuator.stroke_um * self._arch(true_um) if sensor.bow else true_um
        sensed_um = self._delay(seen_um) + self._noise.draw_um(true_um.shape)
        if noise.hum_um:
            sensed_um = (sensed_um.T + noise.hum_um * np.sin(2 * np.pi * noise.hum_hz * time_s)).T
        sensor_v, railed = _convert(
            sensed_um * sensor.sensitivity_v_per_um + sensor.offset_v,
            sensor.adc_bits,
            float(sensor.adc_range_v),
        )
        self._samples += len(dac_v)
        measured_um = (sensor_v - sensor.offset_v) / sensor.sensitivity_v_per_um
        return Response(actuator_v, true_um, sensor_v, measured_um, railed, celsius)

    def _arch(self, position_um: Floats) -> Floats:
        """A parabola that is 0 at both ends of the stroke, and 1 in the middle."""
        share = position_um / self.parameters.actuator.stroke_um
        return 4 * share * (1 - share)

    def _check_drive(self, drive: Floats) -> None:
        stage = self.stage
        fits = drive.shape[1:] == (stage.drives,) if stage else drive.ndim == 1
        if not (fits and np.isfinite(drive).all()):
            shape = f"(samples, {stage.drives})" if stage else "one-dimensional"
            raise ValueError(f"the drive must be a {shape} array of finite numbers")

    def _apply_changes(self, position_um: Floats) -> Floats:
        for change in self.parameters.changes:
            since_s = (self._samples + np.arange(len(position_um))) / self.rate_hz - change.at_s
            done = np.clip(since_s / change.over_s, 0, 1) if change.over_s else since_s >= 0
            position_um = (position_um.T * (1 + (change.gain - 1) * done) + change.offset_um * done).T
        return position_um

    def _delay(self, position_um: Floats) -> Floats:
        if not len(self._in_sensor_um):
            return position_um
        line = np.concatenate([self._in_sensor_um, position_um])
        self._in_sensor_um = line[len(position_um) :]
        return line[: len(position_um)]


def _convert(volts: Floats, bits: int, range_v: float) -> tuple[Floats, NDArray[np.bool_]]:
    """Round to a bipolar converter's codes; also say which samples hit an end."""
    rounded_v, railed = volts.copy(), np.empty(volts.shape, np.bool_)
    _round_to_codes(rounded_v.ravel(), railed.ravel(), 2.0 ** (bits - 1), float(range_v))
    return rounded_v, railed


@njit(cache=True, no_cfunc_wrapper=True, error_model="numpy")
def _round_to_codes(volts: Floats, railed: NDArray[np.bool_], half: float, range_v: float) -> None:
    codes_per_v, v_per_code = half / range_v, range_v / half
    for i in range(len(volts)):
        code = min(max(np.rint(volts[i] * codes_per_v), -half), half - 1)
        volts[i], railed[i] = code * v_per_code, code == -half or code == half - 1


def _calibrate_um_per_v(actuator: Actuator) -> float:
    """The scale at which the settled loop of a full-range 1 Hz sine spans the stroke."""
    period = 500
    drive_v = actuator.rated_v / 2 * (1 - np.cos(2 * np.pi * np.arange(4 * period) / period))
    _, position_v = Dynamics(
        replace(actuator, leak_per_s=0), Amplifier(current_limit_ma=1e9), period
    ).advance(drive_v)
    return actuator.stroke_um / float(np.ptp(position_v[-period:]))
