"""A simulated piezo rig: DAC, amplifier, Bouc-Wen or Preisach stack, modes, sensor, noise and ADC."""

from sim_plant._parameters import (
    Actuator,
    Amplifier,
    Change,
    Mode,
    Noise,
    PlantParameters,
    Sensor,
    Stage,
    Temperature,
)
from sim_plant._plant import Plant, Response

__all__ = [
    "Actuator",
    "Amplifier",
    "Change",
    "Mode",
    "Noise",
    "Plant",
    "PlantParameters",
    "Response",
    "Sensor",
    "Stage",
    "Temperature",
]
