"""Keeping a driver's output fed, and knowing at which sample the run ends."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from rtident.base.block import Block, Event, Floats
from rtident.drive.limiter import DriveLimits
from rtident.drive.program import Program
from rtident.drive.waveforms import Waveform
from rtident.driver import DeviceInfo, Driver, WaveformDriver

_REST_S = 0.1  # recorded after a fade, for the samples still on their way
_REFILL_SHARE = 0.25  # of the lead; fewer, longer writes cost less
_GENTLE_LEADS = 6


def fade_in_samples(device: DeviceInfo) -> int:
    """What is queued is played whatever happens. Over one lead, a gentle start adds at most a quarter."""
    return _GENTLE_LEADS * device.lead_samples if device.gentle_start else 0


def held_output_warning(device: DeviceInfo, limits: DriveLimits | None) -> str | None:
    if not limits or device.start_v is None or limits.is_at_rest(device.start_v):
        return None
    return (
        f"THE OUTPUT IS LIVE: it holds {device.start_v:.1f} V, not the safe {limits.safe_v:g} V, until a run "
        "has started from there and ramped down"
    )


class Output(ABC):
    """Sample indices here are the device's."""

    start_v = float("nan")  # the drive before sample 0, if known
    end_sample: int | None = None
    ramp_down_sample: int | None = None
    found_live = False  # not at the safe level when the device was opened
    held_samples = 0  # for which the output ran dry

    @property
    def limited_samples(self) -> int:
        return 0

    def note_progress(self, block: Block) -> Event | None:
        """Called with each block before it is processed."""
        return None

    @abstractmethod
    def feed(self) -> None:
        """Called before the start and after each block."""

    @abstractmethod
    def wind_down(self, next_sample: int, *, urgent: bool = False) -> None:
        """End as soon as the limits allow. May be called again."""

    @abstractmethod
    def park(self) -> None:
        """The last resort, called on every exit."""


class NoOutput(Output):
    def __init__(self, samples: int | None) -> None:
        self.end_sample = samples

    def feed(self) -> None:
        """An input-only device takes nothing."""

    def wind_down(self, next_sample: int, *, urgent: bool = False) -> None:
        self.end_sample = next_sample

    def park(self) -> None:
        """There is nothing to park."""


class QueuedOutput(Output):
    """Writes are paced by reads, with a fixed lead, so a ramp-down begins at most one lead late."""

    def __init__(
        self,
        driver: Driver,
        device: DeviceInfo,
        waveform: Waveform,
        limits: DriveLimits,
        samples: int | None,
        delay_samples: int,
        later: Sequence[tuple[int, Waveform]] = (),
    ) -> None:
        self._validation_planned = bool(later)
        self._limits, self._rate_hz, self._delay_samples = limits, device.rate_hz, delay_samples
        self._driver, self._lead_samples = driver, device.lead_samples
        self.start_v = limits.safe_v if device.start_v is None else device.start_v
        self.found_live = held_output_warning(device, limits) is not None
        self._program = Program(
            waveform,
            limits,
            device.rate_hz,
            self.start_v,
            samples,
            delay_samples + 1,
            fade_in_samples(device),
            later,
        )

    @property
    def limited_samples(self) -> int:
        return self._program.limiter.limited_samples

    def note_progress(self, block: Block) -> Event | None:
        program, played = self._program, self._driver.played_samples
        if program.end is not None and played >= program.end:
            return None  # whatever was held now was the safe level
        newly_held = block.end_sample - played - self.held_samples
        if newly_held <= 0:
            return None
        self.held_samples += newly_held
        self._place_end()
        message = f"the host was late, and the output held its value for {newly_held:,} samples"
        return Event(block.end_sample - 1, "underflow", message)

    def feed(self) -> None:
        room = self._lead_samples - (self._program.written - self._driver.played_samples)
        if room >= self._lead_samples * _REFILL_SHARE:
            self._driver.write(self._program.take(room, self.held_samples))
            self._place_end()

    def wind_down(self, next_sample: int, *, urgent: bool = False) -> None:
        self._program.stop(urgent=urgent)
        self._place_end()

    def park(self) -> None:
        self._driver.park(lambda held_v: self._limits.rescue_ramp(held_v, self._rate_hz))

    def pause(self) -> tuple[int, int]:
        """Ramp to the safe level and stay there. Return the samples at which the ramp begins and ends."""
        begins = self._program.written + self.held_samples
        return begins, begins + self._program.pause()

    def cancel_validation(self) -> None:
        if self._validation_planned:
            self._validation_planned = False
            self._program.drop_last_planned()

    def switch(self, waveform: Waveform) -> int:
        """Fade to this waveform in place of all that was planned. Return the sample at which it begins."""
        self._program.replace_plan(waveform)
        return self._program.written + self.held_samples

    def target_of(self, block: Block) -> Floats:
        """The displacement that was wanted at an aligned block's samples."""
        first = block.first_sample - self._delay_samples - self.held_samples
        return self._program.target_at(np.arange(first, first + len(block), dtype=np.float64))

    def _place_end(self) -> None:
        program = self._program
        if program.end is not None and program.ramp_down_at is not None:
            self.end_sample = program.end + self.held_samples
            if self.ramp_down_sample is None:
                self.ramp_down_sample = program.ramp_down_at + self.held_samples


class FadedOutput(Output):
    """For a source that plays by itself. Its fade-out takes an unknown time, and follows the duration."""

    def __init__(
        self,
        driver: WaveformDriver,
        device: DeviceInfo,
        waveform: Waveform,
        limits: DriveLimits,
        samples: int | None,
    ) -> None:
        limits.check(waveform)
        driver.load(waveform)
        self._driver, self._limits, self._rate_hz, self._samples = driver, limits, device.rate_hz, samples
        self._next_sample = 0

    def note_progress(self, block: Block) -> None:
        self._next_sample = block.end_sample

    def feed(self) -> None:
        if self.ramp_down_sample is not None or (self._samples and self._next_sample >= self._samples):
            self.wind_down(self._next_sample)

    def wind_down(self, next_sample: int, *, urgent: bool = False) -> None:
        if self.ramp_down_sample is None:
            self.ramp_down_sample = next_sample
        if self._driver.fade_out() and self.end_sample is None:
            self.end_sample = next_sample + round(_REST_S * self._rate_hz) + 1

    def park(self) -> None:
        self._driver.park(lambda held_v: self._limits.rescue_ramp(held_v, self._rate_hz))
