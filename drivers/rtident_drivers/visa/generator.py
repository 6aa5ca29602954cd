"""One channel of a function generator, set up for a waveform."""

import math
import time
from typing import NamedTuple

import numpy as np

from rtident.base.block import Floats
from rtident.driver import InputError, Request, RigError, Waveform
from rtident_drivers.visa.dialects import dialect_of
from rtident_drivers.visa.link import Link

_RANGE_V = 10.0  # into a high impedance
_MIN_VPP = 0.002
_HIGH_Z_OHM = 1e6
_SLACK_V = 0.002  # between the waveform and the generator's own limits, for its rounding
_SETTLING_S, _MAX_SETTLING_READS = 0.2, 10
_LEVEL_HEADERS = ("SOUR{n}:VOLT", "SOUR{n}:VOLT:OFFS")
_MIN_POINTS = 4096
_COARSEST_STEP = 0.02  # of the waveform's span


def _four_digits(volts: float) -> float:
    """The generators' resolution."""
    return round(float(f"{volts:.4g}"), 4)


class Levels(NamedTuple):
    """At the generator's output."""

    vpp: float
    offset_v: float

    def towards(self, other: "Levels", share: float) -> "Levels":
        return Levels(*(mine + (theirs - mine) * share for mine, theirs in zip(self, other, strict=True)))

    def rounded(self) -> "Levels":
        """To what the generator can do, without reaching further than before."""
        offset_v = _four_digits(self.offset_v)
        room_vpp = self.vpp - 2 * abs(offset_v - self.offset_v)
        vpp = _four_digits(room_vpp)
        return Levels(
            max(vpp if vpp <= room_vpp + 1e-12 else _four_digits(room_vpp * 0.999 - 5e-5), _MIN_VPP), offset_v
        )


class Generator:
    def __init__(self, link: Link, channel: int, request: Request) -> None:
        assert request.limits
        self._link, self._channel, self._request, self._limits = link, channel, request, request.limits
        self.identity = link.connect()
        self._dialect = dialect_of(self.identity)
        if self._limits.safe_v != request.calibration.amplifier_offset_v:
            raise InputError(
                "limits.safe_v must equal amplifier.offset_v, because a generator ends with its output off, "
                f"which leaves the actuator at {request.calibration.amplifier_offset_v:g} V"
            )
        request.check_dac_range(-_RANGE_V, _RANGE_V, self._dialect.name)
        link.write("*CLS")
        if self.is_on():
            raise RigError(
                f"output {channel} of the generator is on, and switching it off could be a step. Turn its "
                "amplitude and offset down by hand, then switch it off"
            )

    def load(self, waveform: Waveform, rate_hz: float) -> None:
        """With the output off. The order matters: the load cannot change while limits are on."""
        dialect, calibration = self._dialect, self._request.calibration
        low_v, high_v = sorted(calibration.to_dac_v(v) for v in (waveform.low_v, waveform.high_v))
        self.full = Levels(high_v - low_v, (low_v + high_v) / 2)
        if self.full.vpp < 2 * _MIN_VPP:
            raise InputError(
                f"the excitation is below the generator's smallest amplitude of {2e3 * _MIN_VPP:g} mV"
            )
        low_v, high_v = sorted(calibration.to_dac_v(v) for v in (self._limits.min_v, self._limits.max_v))
        # The amplitude cannot be zero, so rest lies as near to 0 V as the limits leave room for it.
        self.rest = Levels(_MIN_VPP, min(max(0.0, low_v + _MIN_VPP / 2), high_v - _MIN_VPP / 2))
        points = None if waveform.sine_hz else self._points(waveform, rate_hz)
        self._set(
            f"{dialect.limits}:STAT OFF", f"{dialect.load} INF", "OUTP{n}:POL NORM", "SOUR{n}:VOLT:UNIT VPP"
        )
        if self._number(dialect.load) < _HIGH_Z_OHM:
            raise RigError(
                "the generator stays set for a 50 ohm load, which would double every voltage. Set High-Z"
            )
        self._set(*(f"SOUR{{n}}:{mode}:STAT OFF" for mode in dialect.modes))
        self._set("SOUR{n}:VOLT:RANG:AUTO ON", "SOUR{n}:VOLT:OFFS 0", f"SOUR{{n}}:VOLT {_MIN_VPP}")
        if points is None:
            self._set("SOUR{n}:FUNC SIN")
            self._set_and_verify("SOUR{n}:FREQ", waveform.sine_hz or 0)
        else:
            self._set(*dialect.before_upload)
            self._link.upload(dialect.upload(self._channel, points))
            self._set(*dialect.after_upload)
            self._set_and_verify(dialect.point_rate, len(points) / (waveform.period_s or 1))
        self.set_levels(self.full, growing=True)
        self.verify_levels(self.full)
        self._set("SOUR{n}:VOLT:RANG:AUTO OFF")  # or attenuator relays would interrupt the output in a ramp
        self.set_levels(self.rest, growing=False)
        self._set_and_verify(f"{dialect.limits}:HIGH", min(high_v + _SLACK_V, _RANGE_V), 1e-3)
        self._set_and_verify(f"{dialect.limits}:LOW", max(low_v - _SLACK_V, -_RANGE_V), 1e-3)
        self._set(f"{dialect.limits}:STAT ON")
        if self._ask(f"{dialect.limits}:STAT") not in ("1", "ON"):
            raise RigError("the generator does not switch its voltage limits on. Update its firmware")
        self.verify_levels(self.rest)

    def set_levels(self, levels: Levels, *, growing: bool) -> None:
        """The offset moves while the amplitude is the smaller, so that the range holds in between too."""
        vpp, offset_v = levels.rounded()
        commands = [f"SOUR{self._channel}:VOLT {vpp:.4g}", f"SOUR{self._channel}:VOLT:OFFS {offset_v:.4g}"]
        for command in reversed(commands) if growing else commands:
            self._link.write(command)

    def verify_levels(self, levels: Levels) -> None:
        self._link.check("a level")
        for header, volts in zip(_LEVEL_HEADERS, levels.rounded(), strict=True):
            self._verify(header, volts, 1e-3)

    def reconnect(self) -> Levels | None:
        """Where the generator is, whoever put it there; None if its output is off."""
        self._link.connect()
        levels = None
        for _ in range(_MAX_SETTLING_READS):  # commands of the old session may still be carried out
            previous, levels = levels, Levels(*map(self._number, _LEVEL_HEADERS))
            if levels == previous:
                break
            time.sleep(_SETTLING_S)
        self._link.write("*CLS")
        return levels if self.is_on() else None

    def is_on(self) -> bool:
        return self._ask("OUTP{n}") not in ("0", "OFF")

    def switch(self, *, on: bool) -> None:
        self._set(f"OUTP{{n}} {'ON' if on else 'OFF'}")
        if self.is_on() != on:
            raise RigError(
                f"the generator does not switch its output {'on' if on else 'off'}. Check its display"
            )

    def _points(self, waveform: Waveform, rate_hz: float) -> Floats:
        """One period, from -1 to 1. The full level becomes that of these points."""
        if not waveform.period_s:
            raise InputError(
                "a generator can only repeat a waveform. Give a file repeat = true, and a chirp a whole "
                "number of cycles: (start_hz + stop_hz) x sweep_s"
            )
        period = waveform.period_s * rate_hz
        count = min(self._dialect.max_points, max(_MIN_POINTS, math.ceil(4 * period)))
        step_v = waveform.slew_v_per_s * waveform.period_s / count
        span_v = waveform.high_v - waveform.low_v
        if count < period and step_v > min(
            _COARSEST_STEP * span_v, self._limits.max_slew_v_per_s / rate_hz / 2
        ):
            raise InputError(
                f"the excitation repeats every {waveform.period_s:g} s, too long for the {count:,} points "
                f"of a {self._dialect.name}. Shorten its period to {count / rate_hz:.3g} s"
            )
        whole, fraction = np.divmod(np.arange(count) * (period / count), 1)
        table_v = waveform.at(whole) * (1 - fraction) + waveform.at(whole + 1) * fraction
        # Generators differ in how they place a table that does not reach both ends, so make it reach them.
        ends_v = self._request.calibration.to_dac_v(table_v)
        self.full = Levels(float(np.ptp(ends_v)), float(ends_v.max() + ends_v.min()) / 2)
        return (ends_v - self.full.offset_v) / (self.full.vpp / 2)

    def _set(self, *commands: str) -> None:
        for command in commands:
            self._link.write(command.format(n=self._channel))
        self._link.check(repr("; ".join(commands).format(n=self._channel)))

    def _set_and_verify(self, header: str, value: float, tolerance: float = 0.0) -> None:
        self._set(f"{header} {value:.9g}")
        self._verify(header, value, tolerance)

    def _verify(self, header: str, value: float, tolerance: float) -> None:
        if not abs((found := self._number(header)) - value) <= tolerance + 1e-3 * abs(value):
            raise RigError(
                f"the generator was told {header.format(n=self._channel)} {value:g} and reports {found:g}. "
                "Check that nothing else controls it, and that its channels are not coupled"
            )

    def _ask(self, header: str) -> str:
        return self._link.query(f"{header.format(n=self._channel)}?").upper()

    def _number(self, header: str) -> float:
        answer = self._ask(header)
        try:
            return float(answer)  # which also reads INFINITY
        except ValueError:
            raise RigError(
                f"the generator answers {answer[:40]!r} where a number is due. Check its model"
            ) from None
