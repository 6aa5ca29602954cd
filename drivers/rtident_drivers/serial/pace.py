"""Checking a stream's rate against the host's clock.

Samples can arrive late but never early, so the earliest arrivals show the device's clock, however unevenly
the host reads.
"""

from rtident.driver import RigError

TOLERANCE = 0.02
_WINDOW_S = 1.0
_JITTER_S = 0.02
_STRIKES = 3


def delivered_rate_hz(arrivals: list[tuple[float, int]]) -> float:
    """From (time, samples so far) pairs; at least three."""
    third = len(arrivals) // 3
    early, late = arrivals[0], arrivals[-1]
    for _ in range(3):
        rate_hz = (late[1] - early[1]) / (late[0] - early[0])
        early, late = (
            min((time_s * rate_hz - count, (time_s, count)) for time_s, count in part)[1]
            for part in (arrivals[:third], arrivals[-third:])
        )
    return (late[1] - early[1]) / (late[0] - early[0])


class PaceWatch:
    """During a run, this catches a loss that the stream itself does not show."""

    def __init__(self, rate_hz: float, tolerance: float) -> None:
        self._rate_hz, self._drift_s = rate_hz, tolerance * _WINDOW_S
        self._baseline: tuple[float, float] | None = None  # time and lag of the last good window
        self._window_start_s: float | None = None
        self._least_lag_s, self._strikes = float("inf"), 0

    def observe(self, now_s: float, samples: int) -> None:
        self._least_lag_s = min(self._least_lag_s, now_s - samples / self._rate_hz)
        self._window_start_s = self._window_start_s or now_s
        if now_s - self._window_start_s < _WINDOW_S:
            return
        lag_s, self._least_lag_s, self._window_start_s = self._least_lag_s, float("inf"), now_s
        then_s, lag_then_s = self._baseline or (now_s, lag_s)
        # The baseline follows only as fast as a clock may drift, so that a steady loss adds up. That is
        # counted in windows rather than seconds, or a long stall would excuse what was lost in it.
        followed_s = min(max(lag_s, lag_then_s - self._drift_s), lag_then_s + self._drift_s)
        if abs(lag_s - followed_s) <= _JITTER_S:
            self._baseline, self._strikes = (now_s, followed_s), 0
            return
        self._strikes += 1
        if self._strikes >= _STRIKES:
            missing = round((lag_s - lag_then_s) * self._rate_hz)
            raise RigError(
                f"the device no longer delivers {self._rate_hz:g} Hz: over the last {now_s - then_s:.0f} "
                f"s about {abs(missing):,} samples {'are missing' if missing > 0 else 'too many came'}. "
                "Check its timing and the cable, and send a sample counter if the dialect allows one"
            )
