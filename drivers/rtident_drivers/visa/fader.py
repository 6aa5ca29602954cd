"""Fading a generator in and out on a thread of its own, while the inputs go on being read."""

import math
import threading
import time

from rtident.driver import Request, RigError, Waveform
from rtident_drivers.visa.generator import Generator, Levels

_CHECK_EVERY_STEPS = 16
_MIN_STEPS = 50
_WATCH_S = 0.25


class Fader:
    """A generator can only jump between levels. Each jump stays within one sample's share of the slew."""

    def __init__(self, generator: Generator, waveform: Waveform, request: Request, rate_hz: float) -> None:
        assert request.limits
        self.fault: RigError | None = None
        self.peak_share = 0.0  # of the way from rest to the full waveform
        self.at_full_level = self.off = False
        self._generator, self._levels, self._limits = generator, generator.rest, request.limits
        slew_v_per_s = request.limits.max_slew_v_per_s
        spare_v_per_s = max(slew_v_per_s - waveform.slew_v_per_s, 0.1 * slew_v_per_s)
        self._jump_v = 0.8 * spare_v_per_s / rate_hz / abs(request.calibration.amplifier_gain)
        self._min_pause_s = 2 / rate_hz
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="generator")

    def fade_in(self) -> None:
        self._thread.start()

    def fade_out(self) -> None:
        self._stop.set()

    def park(self, patience_s: float) -> None:
        self._stop.set()
        if self._thread.ident is None:
            return
        self._thread.join()
        deadline_s = time.monotonic() + patience_s
        while not self.off:
            try:
                if levels := self._generator.reconnect():
                    self._levels = levels
                    self._switch_off()
                self.off = True
            except RigError:
                if time.monotonic() > deadline_s:
                    raise
                time.sleep(_WATCH_S)

    def _run(self) -> None:
        generator = self._generator
        try:
            generator.switch(on=True)
            self._fade_to(generator.full, self._limits.ramp_s, inwards=True)
            self.at_full_level = not self._stop.is_set()
            while not self._stop.wait(_WATCH_S):
                generator.verify_levels(generator.full)
                if not generator.is_on():
                    raise RigError("the generator's output went off. Check it for an overload")
            self.at_full_level = False
            self._switch_off()
            self.off = True
        except Exception as error:
            problem = error if isinstance(error, RigError) else f"the fade failed with {error!r}"
            self.fault = RigError(f"{problem}. The generator may go on playing while rtident reconnects")

    def _switch_off(self) -> None:
        self._fade_to(self._generator.rest, self._limits.urgent_ramp_s, inwards=False)
        self._generator.switch(on=False)

    def _fade_to(self, target: Levels, duration_s: float, *, inwards: bool) -> None:
        start = self._levels
        distance_v = abs(target.offset_v - start.offset_v) + abs(target.vpp - start.vpp) / 2
        steps = max(math.ceil(distance_v / self._jump_v), _MIN_STEPS)
        for step in range(1, steps + 1):
            if inwards and self._stop.is_set():
                return
            self.peak_share = step / steps if inwards else self.peak_share
            self._levels = target if step == steps else start.towards(target, step / steps)
            self._generator.set_levels(self._levels, growing=target.vpp > start.vpp)
            if step % _CHECK_EVERY_STEPS == 0 or step == steps:
                self._generator.verify_levels(self._levels)
            time.sleep(max(duration_s / steps, self._min_pause_s))
