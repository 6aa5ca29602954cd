"""The simulated stage of the template `sim-stage`, and drives for it."""

import tomllib
from dataclasses import replace

import numpy as np
from pydantic import TypeAdapter

from rtident.rig.templates import template
from sim_plant import PlantParameters
from tests.support.signals import faded


def realistic(seed=None):
    """With a seed, another unit: its modes, loops and creep differ by up to a fifth."""
    plant = TypeAdapter(PlantParameters).validate_python(
        tomllib.loads(template("sim-stage", "stage"))["driver"]["plant"]
    )
    if seed is None:
        return plant
    rng, actuator = np.random.default_rng(seed), plant.actuator
    modes = [replace(mode, frequency_hz=mode.frequency_hz * rng.uniform(0.9, 1.1)) for mode in actuator.modes]
    alpha, creep = rng.uniform(0.8, 1.2, 2) * [actuator.alpha, actuator.creep_per_decade]
    return replace(plant, actuator=replace(actuator, modes=modes, alpha=alpha, creep_per_decade=creep))


def loops_and_noise_v(seconds, seed, rate_hz=10_000):
    """Loops of all sizes from 0 to 150 V: slow ones, faster ones, and then noise that reaches every mode."""
    samples, rng = round(seconds * rate_hz), np.random.default_rng(seed)
    hz, swing = np.fft.rfftfreq(samples, 1 / rate_hz), 0
    for low_hz, high_hz, begins in ((0.5, 4, 0), (4, 60, 0.3), (60, 0.4 * rate_hz, 0.6)):
        sizes = ((hz > low_hz) & (hz < high_hz)) / np.hypot(low_hz, hz) ** (0.8 if high_hz < 100 else 1.2)
        part = np.fft.irfft(sizes * np.exp(2j * np.pi * rng.random(len(hz))), samples)
        swing += (
            part
            / part.std()
            * np.clip(30 * (np.arange(samples) / samples - begins), 0, 1)
            * (0.15 if high_hz > 100 else 0.8)
        )
    return faded(0, 75 + 75 * np.tanh(swing / 1.2), rate_hz)
