"""Fading a generator in and out on a thread of its own, while the inputs go on being read."""

import math
import threading
import time

from rtident.driver import DriveLimits, RigError, Waveform
from rtident_drivers.visa.generator import Generator

_CHECK_EVERY_STEPS = 16
_WATCH_S = 0.25


class Fader:
    """A generator can only jump between levels. Each jump stays within one sample's share of the slew."""

    def __init__(self, generator: Generator, waveform: Waveform, limits: DriveLimits, rate_hz: float) -> None:
        self.fault: RigError | None = None
        self.peak_level = 0.0
        self.at_full_level = self.off = False
        self._generator, self._level = generator, generator.min_level
        distance_v = max(abs(waveform.low_v - limits.safe_v), abs(waveform.high_v - limits.safe_v))
        spare_v_per_s = max(limits.max_slew_v_per_s - waveform.slew_v_per_s, 0.1 * limits.max_slew_v_per_s)
        self._step = min(0.8 * spare_v_per_s / rate_hz / distance_v, 0.02)
        self._pause_s = max(limits.ramp_s * self._step, 2 / rate_hz)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="generator")

    def fade_in(self) -> None:
        self._thread.start()

    def fade_out(self) -> None:
        self._stop.set()

    def park(self) -> None:
        self._stop.set()
        if self._thread.ident is None:
            return
        self._thread.join()
        if not self.off:
            if (level := self._generator.reconnect()) is not None:
                self._level = level
                self._switch_off()
            self.off = True

    def _run(self) -> None:
        generator = self._generator
        try:
            self.peak_level = self._level
            generator.switch(on=True)
            self._fade_to(1.0)
            self.at_full_level = not self._stop.is_set()
            while not self._stop.wait(_WATCH_S):
                generator.verify_level(1.0)
                if not generator.is_on():
                    raise RigError("the generator's output went off. Check it for an overload")
            self.at_full_level = False
            self._switch_off()
            self.off = True
        except Exception as error:
            self.fault = error if isinstance(error, RigError) else RigError(f"the fade failed with {error!r}")

    def _switch_off(self) -> None:
        self._fade_to(self._generator.min_level)
        self._generator.switch(on=False)

    def _fade_to(self, target: float) -> None:
        start, rising = self._level, target > self._level
        steps = math.ceil(abs(target - start) / self._step)
        for step in range(1, steps + 1):
            if rising and self._stop.is_set():
                return
            self._level = target if step == steps else start + (target - start) * step / steps
            self.peak_level = max(self.peak_level, self._level)
            self._generator.set_level(self._level, rising=rising)
            if step % _CHECK_EVERY_STEPS == 0 or step == steps:
                self._generator.verify_level(self._level)
            time.sleep(self._pause_s)
