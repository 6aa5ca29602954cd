"""Everything about a run that is settled, checked and compiled before the output moves."""

from dataclasses import dataclass, replace

import numpy as np

from rtident.base.block import Block, Range
from rtident.base.errors import InputError
from rtident.drive.waveforms import Waveform
from rtident.driver import DeviceInfo, WaveformDriver
from rtident.numerics.estimator import Estimator
from rtident.numerics.model import Model, Units
from rtident.numerics.scaling import Scaling
from rtident.rig.load import Rig
from rtident.rig.models import starting_model
from rtident.service.interlocks import Interlocks
from rtident.service.outputs import FadedOutput, NoOutput, Output, QueuedOutput


@dataclass(frozen=True)
class Plan:
    device: DeviceInfo
    units: Units
    delay_samples: int
    expected_samples: int | None
    output: Output
    interlocks: Interlocks | None
    models: dict[str, Model]


def make_plan(rig: Rig, device: DeviceInfo) -> Plan:
    settings, limits, rate_hz = rig.settings, rig.request.limits, device.rate_hz
    samples = max(1, round(settings.duration_s * rate_hz)) if settings.duration_s else None
    delay_samples = device.delay_samples + (settings.sensor.delay_samples if settings.sensor else 0)
    waveform = rig.excitation.waveform(rate_hz) if rig.excitation else None
    device = replace(device, notes=device.notes + (waveform.notes if waveform else ()))
    output: Output
    _check_sensor_range(rig, device)
    if waveform and limits and isinstance(rig.driver, WaveformDriver):
        output = FadedOutput(rig.driver, device, waveform, limits, samples)
    elif waveform and limits:
        output = QueuedOutput(rig.driver, device, waveform, limits, samples, delay_samples)
    else:
        output = NoOutput(samples)
    units = Units(drive=device.drive_unit, measured=device.measured_unit)
    models = {}
    for name, model in settings.models.items():
        try:
            models[name] = starting_model(
                model, rate_hz, units, lambda: _default_scaling(rig, device, waveform)
            )
        except InputError as error:
            raise InputError(f"models.{name}: {error}") from None
    expected = min(filter(None, (samples, device.total_samples)), default=None)
    interlocks = (
        Interlocks(settings.limits, settings.sensor, rate_hz) if settings.limits and settings.sensor else None
    )
    return Plan(device, units, delay_samples, expected, output, interlocks, models)


def _check_sensor_range(rig: Rig, device: DeviceInfo) -> None:
    sensor = rig.settings.sensor
    if sensor and sensor.range_um and device.sensor_range_v:
        low_um, high_um = sorted(map(rig.request.calibration.to_um, device.sensor_range_v))
        margin_um = 0.01 * (high_um - low_um)
        if sensor.range_um[0] < low_um - margin_um or sensor.range_um[1] > high_um + margin_um:
            raise InputError(
                f"the sensor's input reads {low_um:.4g} to {high_um:.4g} um, which does not cover "
                "sensor.range_um. Check the sensor's sensitivity and offset, and the input range"
            )


def _default_scaling(rig: Rig, device: DeviceInfo, waveform: Waveform | None) -> Scaling:
    drive_range = device.drive_range or _drive_range(rig, waveform)
    sensor = rig.settings.sensor
    measured_range = (sensor.range_um if sensor else None) or device.measured_range
    if not measured_range and device.um_per_v:
        measured_range = (drive_range[0] * device.um_per_v, drive_range[1] * device.um_per_v)
    if not measured_range:
        raise InputError("sensor.range_um is missing. Give the displacement you expect, as [low, high]")
    return Scaling(drive_range=drive_range, measured_range=measured_range)


def _drive_range(rig: Rig, waveform: Waveform | None) -> Range:
    """All that the drive will visit, ramps included."""
    if waveform and (limits := rig.request.limits):
        low_v, high_v = min(waveform.low_v, limits.safe_v), max(waveform.high_v, limits.safe_v)
        if high_v - low_v > 1e-6:
            return low_v, high_v
    if not rig.settings.limits:
        raise InputError("drive_range is missing, and this driver does not know it. Give it as [low, high]")
    return rig.settings.limits.min_v, rig.settings.limits.max_v


def load_kernels(model: Model) -> None:
    """Run a throw-away estimator, so that nothing is compiled or imported with the drive on."""
    estimator = Estimator("warm-up", model.model_copy(update={"rate_hz": 1000.0}))
    # A signal that stalls it takes in the recovery path as well.
    low, high = model.scaling.measured_range
    drive, measured = (
        np.linspace(*model.scaling.drive_range, 400),
        np.linspace(low, high, 400) + 20 * (high - low),
    )
    estimator.process(Block(0, drive, measured, np.zeros(400, np.bool_))).windows[0].figures()
