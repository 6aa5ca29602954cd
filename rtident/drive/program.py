"""What the output does over a run: ramp up, excite, ramp down, rest."""

import math

import numpy as np

from rtident.base.block import Floats
from rtident.base.errors import InputError
from rtident.drive.limiter import DriveLimits, Limiter, ease
from rtident.drive.waveforms import Waveform


class Program:
    """A stated duration includes both ramps, so that a run has exactly the samples asked for."""

    def __init__(
        self,
        waveform: Waveform,
        limits: DriveLimits,
        rate_hz: float,
        start_v: float,
        samples: int | None,
        rest_samples: int,
        min_fade_in_samples: int = 0,
    ) -> None:
        limits.check(waveform)
        self._waveform, self._limits, self._rate_hz, self._start_v = waveform, limits, rate_hz, start_v
        self.limiter = Limiter(limits, rate_hz, start_v)
        self.limiter.apply(np.empty(0))  # compiles now, not with the drive on
        self._ramp_s = limits.ramp_s if samples is None else min(limits.ramp_s, samples / rate_hz / 4)
        # The fade-in adds to the waveform's own slope, so it gets only the slew that is left, or a tenth.
        spare = max(1 - waveform.slew_v_per_s / limits.max_slew_v_per_s, 0.1)
        gentle = min_fade_in_samples if samples is None else min(min_fade_in_samples, samples // 2)
        self._up_samples = max(self._ramp_samples(start_v, spare), gentle)
        self._rest_samples = rest_samples
        ending = self._ramp_samples(limits.safe_v, 1.0) + rest_samples
        if samples is not None and samples < self._up_samples + ending:
            raise InputError(
                f"a run of {samples / rate_hz:g} s is too short to ramp up and down within the slew limit. "
                f"Give at least {2 * (self._up_samples + ending) / rate_hz:.2g} s"
            )
        self._planned_stop = math.inf if samples is None else samples - ending
        self._own_stop = math.inf if waveform.samples is None else self._up_samples + waveform.samples
        self._ending = ending
        self.written = 0
        self.ramp_down_at: int | None = None  # in written samples, as is `end`
        self.end: int | None = None
        self._ramp_down_v = np.empty(0)

    def take(self, count: int, late_samples: int = 0) -> Floats:
        """The next samples. `late_samples` is how long the device has played without any of ours."""
        parts = [np.empty(0)]
        if self.end is None:
            stop = min(self._planned_stop - late_samples, self._own_stop)
            playing = int(max(0, min(count, stop - self.written)))
            parts.append(self._emit(self._excite(playing)))
            count -= playing
            if self.written >= stop:
                self.stop()
                self.end = self.written + self._ending
        if count > 0:
            ramp_v, self._ramp_down_v = self._ramp_down_v[:count], self._ramp_down_v[count:]
            parts.append(self._emit(np.append(ramp_v, np.full(count - len(ramp_v), self._limits.safe_v))))
        return np.concatenate(parts)

    def stop(self, *, urgent: bool = False) -> None:
        """Begin the ramp-down with the next sample taken, or hurry one that is under way."""
        ramp_s = min(self._ramp_s, self._limits.urgent_ramp_s) if urgent else self._ramp_s
        if self.end is None or (urgent and len(self._ramp_down_v)):
            ramp_v = self._limits.ramp_to_safe(self.limiter.last_v, self._rate_hz, ramp_s)
            if self.end is None or len(ramp_v) < len(self._ramp_down_v):
                self._ramp_down_v, self.end = ramp_v, self.written + len(ramp_v) + self._rest_samples
        if self.ramp_down_at is None:
            self.ramp_down_at = self.written

    def rescue_ramp(self, held_v: float) -> Floats:
        """From wherever a device was left to the safe level."""
        ramp_v = self._limits.ramp_to_safe(held_v, self._rate_hz)
        return Limiter(self._limits, self._rate_hz, held_v).apply(ramp_v)

    def _ramp_samples(self, level_v: float, slew_share: float) -> int:
        distance_v = max(abs(self._waveform.high_v - level_v), abs(self._waveform.low_v - level_v))
        duration_s = max(self._ramp_s, self._limits.shortest_ramp_s(distance_v) / slew_share)
        return max(1, math.ceil(duration_s * self._rate_hz))

    def _excite(self, count: int) -> Floats:
        index = np.arange(self.written, self.written + count, dtype=np.float64)
        waits = self._waveform.waits_for_ramp
        request_v = self._waveform.at(np.maximum(index - self._up_samples, 0) if waits else index)
        if self.written >= self._up_samples:
            return request_v
        faded_v = self._start_v + ease(index / self._up_samples) * (request_v - self._start_v)
        return np.where(index < self._up_samples, faded_v, request_v)

    def _emit(self, request_v: Floats) -> Floats:
        output_v = self.limiter.apply(request_v)
        self.written += len(output_v)
        return output_v
