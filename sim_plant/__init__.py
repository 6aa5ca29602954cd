"""A simulated piezo rig: DAC, amplifier, Bouc-Wen or Preisach stack, sensor, noise and ADC."""

from sim_plant._parameters import Actuator, Amplifier, Change, Noise, PlantParameters, Sensor
from sim_plant._plant import Plant, Response

__all__ = ["Actuator", "Amplifier", "Change", "Noise", "Plant", "PlantParameters", "Response", "Sensor"]
