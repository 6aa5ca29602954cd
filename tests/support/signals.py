"""Records from the simulated plant, and estimators for them."""

import numpy as np

from rtident.base.block import Block
from rtident.numerics.estimator import Estimator
from rtident.numerics.model import Learning, Structure, Units, blank_model
from rtident.numerics.scaling import Scaling
from sim_plant import Plant, PlantParameters


def tones_v(seconds, frequencies_hz=(10, 20, 40), rate_hz=10_000):
    time_s = np.arange(round(seconds * rate_hz)) / rate_hz
    return 75 + 60 * np.mean([np.sin(2 * np.pi * hz * time_s) for hz in frequencies_hz], axis=0)


def sim_block(drive_v, **parameters):
    response = Plant(PlantParameters(**parameters)).process(drive_v)
    return Block(0, drive_v, response.measured_um, response.railed)


def new_estimator(rate_hz=10_000.0, **learning):
    scaling = Scaling(drive_range=(0, 135), measured_range=(0, 53))
    return Estimator("m", blank_model(rate_hz, Units(), scaling, Structure(), Learning(**learning)))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
