"""The rig's parameters. Those marked "paper" come from Yu et al.; all others are assumed."""

import math
from dataclasses import dataclass, field
from typing import Literal


def _require(part: object, names: str, low: float = -math.inf, high: float = math.inf) -> None:
    for name in names.split():
        value = getattr(part, name)
        if not (math.isfinite(value) and low <= value <= high):
            raise ValueError(f"{name} must be a finite number from {low:g} to {high:g}, not {value}")


_TINY = 1e-9
_MAX_MODES = 32
_MAX_CHANNELS = 8


@dataclass(frozen=True, kw_only=True)
class Mode:
    """A resonance.

    frequency_hz, damping_ratio: at small amplitudes.
    gain: over the sum of all the gains, its share of the static displacement.
    slip, slip_v: this share of its stiffness gives way over about this travel, in volts of equivalent drive.
        At large amplitudes the frequency then falls towards frequency_hz * sqrt(1 - slip).
    """

    frequency_hz: float
    damping_ratio: float = 0.02
    gain: float = 1.0
    slip: float = 0.0
    slip_v: float = 10.0

    def __post_init__(self) -> None:
        _require(self, "frequency_hz", _TINY, 1e6)
        _require(self, "damping_ratio", _TINY, 0.99)
        _require(self, "gain")
        _require(self, "slip", 0, 0.9)
        _require(self, "slip_v", _TINY)


@dataclass(frozen=True, kw_only=True)
class Actuator:
    """A stack with x = v - h, scaled to its stroke.

    hysteresis: "bouc-wen", where h' = alpha v' - beta |v'| h - gamma v' |h|; or "preisach", where relays take
        the share alpha of the stroke.
    alpha, beta_per_v, gamma_per_v: as in that equation.
    stroke_um, rated_v: the span of the displacement on a 1 Hz sine from 0 V to the rated voltage.
    capacitance_uf: with the amplifier's current limit, it bounds the slew.
    creep_per_decade: the share of a step that is added with each tenfold time.
    resonance_hz, damping_ratio: of its one mode.
    modes: if given, in place of that one.
    widening_per_decade: the share by which loops widen with each tenfold speed, from rated_v a second on.
    saturation: from 0 to 0.5, how much of its slope the stack has lost at 0 V and at the rated voltage.
    leak_per_s: the share of the voltage that adds to the displacement each second, as a leak does.
    """

    hysteresis: Literal["bouc-wen", "preisach"] = "bouc-wen"
    stroke_um: float = 58.83  # paper; met on a 1 Hz sine from 0 V to rated_v
    rated_v: float = 150.0
    capacitance_uf: float = 5.4
    alpha: float = 0.3
    beta_per_v: float = 0.02
    gamma_per_v: float = 0.01
    creep_per_decade: float = 0.015
    resonance_hz: float = 2000.0
    damping_ratio: float = 0.1
    modes: tuple[Mode, ...] = ()
    widening_per_decade: float = 0.0
    saturation: float = 0.0
    leak_per_s: float = 0.0

    def __post_init__(self) -> None:
        if self.hysteresis not in ("bouc-wen", "preisach"):
            raise ValueError(f'hysteresis must be "bouc-wen" or "preisach", not {self.hysteresis!r}')
        _require(self, "stroke_um rated_v capacitance_uf resonance_hz", _TINY)
        _require(self, "alpha", 0, 0.9)
        _require(self, "beta_per_v creep_per_decade widening_per_decade", 0, 0.2)
        _require(self, "saturation", 0, 0.5)
        _require(self, "leak_per_s", 0, 1000)
        # Beyond these bounds the Bouc-Wen state is not bounded or the loop runs backwards.
        _require(self, "gamma_per_v", -self.beta_per_v, self.beta_per_v)
        _require(self, "damping_ratio", _TINY, 0.99)
        object.__setattr__(self, "modes", tuple(self.modes))
        if len(self.modes) > _MAX_MODES:
            raise ValueError(f"modes can be up to {_MAX_MODES}, not {len(self.modes)}")
        gains = [mode.gain for mode in self.modes]
        if gains and abs(sum(gains)) <= 1e-6 * sum(map(abs, gains)):
            raise ValueError("the gains of the modes add up to 0, which leaves no stroke")


@dataclass(frozen=True, kw_only=True)
class Amplifier:
    """The DAC and the power amplifier behind it.

    gain, offset_v: actuator volts = gain * DAC volts + offset.
    bandwidth_hz, current_limit_ma: the amplifier's corner frequency, and the most current that it gives.
    dac_bits, dac_range_v: the DAC's resolution, over plus and minus this range.
    """

    gain: float = 20.0
    offset_v: float = 0.0
    bandwidth_hz: float = 5000.0
    current_limit_ma: float = 500.0
    dac_bits: int = 14  # paper
    dac_range_v: float = 10.0

    def __post_init__(self) -> None:
        _require(self, "gain bandwidth_hz current_limit_ma dac_range_v", _TINY)
        _require(self, "offset_v")
        _require(self, "dac_bits", 2, 48)


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """The displacement sensor and the ADC behind it.

    sensitivity_v_per_um, offset_v: sensor volts = sensitivity * micrometres + offset.
    delay_samples: by which the reading lags the displacement.
    adc_bits, adc_range_v: the ADC's resolution, over plus and minus this range.
    bow: how far the reading lies above a straight line in the middle of the stroke, as a share of it.
    """

    sensitivity_v_per_um: float = 0.008  # paper
    offset_v: float = 0.0
    delay_samples: int = 0
    adc_bits: int = 16  # paper
    adc_range_v: float = 10.0
    bow: float = 0.0

    def __post_init__(self) -> None:
        _require(self, "sensitivity_v_per_um adc_range_v", _TINY)
        _require(self, "offset_v")
        _require(self, "delay_samples", 0, 1000)
        _require(self, "bow", -0.1, 0.1)
        _require(self, "adc_bits", 2, 48)


@dataclass(frozen=True, kw_only=True)
class Noise:
    """Sensor noise. The four kinds add up.

    gaussian_um: a standard deviation.
    stable_alpha, stable_scale_um: the exponent and the scale of symmetric alpha-stable noise.
    spike_probability, spike_um: the chance of a spike on each sample, and its size, of either sign.
    hum_um, hum_hz: the amplitude and the frequency of mains hum.
    """

    gaussian_um: float = 0.02
    stable_alpha: float = 1.6  # paper, Case 2
    stable_scale_um: float = 0.0
    spike_probability: float = 0.0
    spike_um: float = 20.0
    hum_um: float = 0.0
    hum_hz: float = 50.0

    def __post_init__(self) -> None:
        _require(self, "gaussian_um stable_scale_um spike_um hum_um hum_hz", 0)
        _require(self, "stable_alpha", 0.1, 2)
        _require(self, "spike_probability", 0, 1)


@dataclass(frozen=True, kw_only=True)
class Change:
    """From `at_s` on, multiply the displacement by `gain` and add `offset_um`.

    over_s: how long that takes, for a drift; 0 for a step.
    """

    at_s: float
    over_s: float = 0.0
    gain: float = 1.0
    offset_um: float = 0.0

    def __post_init__(self) -> None:
        _require(self, "at_s over_s", 0)
        _require(self, "gain offset_um")


@dataclass(frozen=True, kw_only=True)
class Temperature:
    """The stack's temperature, which begins at `celsius` and swings about it.

    swing_k, period_s: the amplitude and the period of that sine.
    gain_per_k: the share by which the displacement grows with each kelvin above 22 degrees.
    """

    celsius: float = 22.0
    swing_k: float = 0.0
    period_s: float = 600.0
    gain_per_k: float = 0.0

    def __post_init__(self) -> None:
        _require(self, "celsius swing_k", -273, 1000)
        _require(self, "period_s", _TINY)
        _require(self, "gain_per_k", -0.1, 0.1)


@dataclass(frozen=True, kw_only=True)
class PlantParameters:
    """Everything about the rig but its sample rate and seed.

    actuator, amplifier, sensor, noise, temperature: its parts.
    changes: steps and drifts in its gain and offset.
    """

    actuator: Actuator = field(default_factory=Actuator)
    amplifier: Amplifier = field(default_factory=Amplifier)
    sensor: Sensor = field(default_factory=Sensor)
    noise: Noise = field(default_factory=Noise)
    changes: tuple[Change, ...] = ()
    temperature: Temperature = field(default_factory=Temperature)


@dataclass(frozen=True, kw_only=True)
class Stage:
    """Several stacks that push one body, and several sensors that watch it.

    drives, sensors: how many, up to 8 of each.
    coupling: at rest, a sensor sees its paired drive in full, and each other drive times plus or minus this.
    axis_ratio: of each further drive's alpha and frequencies to those of the one before.
    paired_drives: for each sensor a drive's place, from 0; by default the drive of its number, or the last.
    gains: any other gains at rest, with a row for each sensor.
    runout_um: how far each axis swerves, on a parabola, when the axis before it crosses its stroke.
    """

    drives: int = 2
    sensors: int = 2
    coupling: float = 0.15
    axis_ratio: float = 0.85
    paired_drives: tuple[int, ...] = ()
    gains: tuple[tuple[float, ...], ...] = ()
    runout_um: float = 0.0

    def __post_init__(self) -> None:
        _require(self, "drives sensors", 1, _MAX_CHANNELS)
        _require(self, "coupling", -1, 1)
        _require(self, "runout_um")
        _require(self, "axis_ratio", 0.5, 1)
        paired = self.paired_drives
        if paired and (len(paired) != self.sensors or not set(paired) <= set(range(self.drives))):
            raise ValueError("paired_drives needs the place of a drive for each sensor, from 0")
        finite = [sum(map(math.isfinite, row)) for row in self.gains]
        if self.gains and not finite == [*map(len, self.gains)] == [self.drives] * self.sensors:
            raise ValueError(
                f"gains needs {self.sensors} rows, one for each sensor, of {self.drives} finite numbers"
            )
