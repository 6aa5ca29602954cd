"""The realistic simulated stage: its modes and compensated triangles; and needless blocks."""

import time
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.signal import sawtooth

import rtident
from benchmarks.common import describe_machine
from sim_plant import Actuator, Mode, Plant, PlantParameters
from tests.support.realistic import loops_and_noise_v, realistic
from tests.support.signals import faded, rms

RATE_HZ, TRAVEL_UM = 10_000, 100


def learnt(parameters, seconds, seed):
    drive_v = loops_and_noise_v(seconds, seed)
    measured_um = Plant(parameters, seed=seed).process(drive_v).measured_um
    return rtident.fit(drive_v, measured_um, RATE_HZ, models=["hysteresis"]).models["hysteresis"]


def triangles():
    print("Triangles over 70 % of the travel, at the sensor: RMS in % of the travel, offset included")
    for seed in (1, 2, 3):
        parameters = realistic(seed)
        fitted, errors = learnt(parameters, 10, seed), []
        quiet = replace(parameters, noise=replace(parameters.noise, gaussian_um=0, hum_um=0))
        for hz in (1, 10, 50):
            wave = 52 + 35 * sawtooth(2 * np.pi * hz * np.arange(3 * RATE_HZ) / RATE_HZ, 0.5)
            target_um = faded(fitted.model.predict([0.5])[0], wave)
            reached_um = Plant(quiet).process(fitted.model.compensate(target_um)).measured_um
            errors.append(f"{hz} Hz {100 * rms((reached_um - target_um)[RATE_HZ:]) / TRAVEL_UM:.3f}")
        print(f"unit {seed}: {', '.join(errors)}; {', '.join(blocks_in(fitted.model))}")
        for mode, figures in zip(fitted.modes, fitted.mode_figures, strict=True):
            true = min(parameters.actuator.modes, key=lambda own: abs(own.frequency_hz - mode.frequency_hz))
            print(
                f"  {mode.frequency_hz:.1f} +- {figures.frequency_uncertainty_hz or np.nan:.1f} Hz for "
                f"{true.frequency_hz:.1f}; damping {mode.damping_ratio:.4f} for {true.damping_ratio}"
            )


def blocks_in(model):
    names = ("amplifier", "widening", "creep", "integrator", "sensor_curves", "surface")
    found = [name for name in names if getattr(model, name)]
    return found + ["friction"] * bool(model.dynamics.slip) + ["levels"] * bool(model.dynamics.large_signal)


def needless_blocks():
    print("\nStacks with one mode, and with no creep, bow, leak or weak amplifier: fits that have a block")
    counts, began_s = Counter(), time.process_time()
    for seed in range(20, 40):
        rng = np.random.default_rng(seed)
        actuator = Actuator(
            hysteresis=("bouc-wen", "preisach")[seed % 2],
            alpha=rng.uniform(0.2, 0.4),
            creep_per_decade=0,
            modes=[Mode(frequency_hz=rng.uniform(400, 1500), damping_ratio=rng.uniform(0.02, 0.08))],
        )
        fitted = learnt(PlantParameters(actuator=actuator), 3, seed)
        counts.update(blocks_in(fitted.model) + ["a false mode"] * (len(fitted.modes) > 1))
    print(f"{dict(counts) or 'none'} of 20; {(time.process_time() - began_s) / 20:.1f} s a fit")


def main():
    describe_machine()
    warnings.simplefilter("ignore")
    triangles()
    needless_blocks()


if __name__ == "__main__":
    main()
