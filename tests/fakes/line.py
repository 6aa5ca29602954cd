"""A serial device on a pseudo-terminal: it has a clock, a baud rate, and resets when the port is opened."""

import os
import pty
import select
import threading
import time
import tty
from contextlib import suppress

import numpy as np

BOOT_NOISE = b"\xff\x00\xfeboot v1.2\r\n12,ready\x00\x03"


class LineDevice:
    """Subclasses have `boot()`, `hear(bytes)` and `step(seconds)`, which returns bytes to send."""

    baud = None  # None for native USB
    boot_s = 0.2

    def __init__(self):
        self._master, slave = pty.openpty()
        tty.setraw(slave)
        self.port = os.ttyname(slave)
        os.close(slave)
        os.set_blocking(self._master, False)
        self.hung = False  # neither hears nor speaks
        self.damage_sent = self.damage_heard = lambda data: data
        self.failure = None
        self.lock = threading.RLock()
        self._ending, self._connected, self._awake_s = threading.Event(), False, None
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ending.set()
        self._thread.join()
        self.unplug()
        if self.failure:
            raise self.failure

    def unplug(self):
        """The device keeps its power."""
        with self.lock:
            if self._master is not None:
                os.close(self._master)
                self._master = None

    def _run(self):
        last_s = time.perf_counter()
        try:
            while not self._ending.wait(0.003):
                with self.lock:
                    now_s = time.perf_counter()
                    heard = self._listen(now_s)
                    if self._awake_s is not None and now_s > self._awake_s:
                        # Time first: what was just heard cannot have acted in the past.
                        sent = self.step(now_s - last_s)
                        self.hear(b"" if self.hung else self.damage_heard(heard))
                        self._send(b"" if self.hung else self.damage_sent(sent))
                    last_s = now_s
        except BaseException as error:
            self.failure = error

    def _listen(self, now_s):
        if self._master is None:
            return b""
        poller = select.poll()
        poller.register(self._master, select.POLLIN)
        was_connected, self._connected = (
            self._connected,
            not any(e & select.POLLHUP for _, e in poller.poll(0)),
        )
        if self._connected and not was_connected and (self.boot_s or self._awake_s is None):
            self.boot()
            self._awake_s = now_s + self.boot_s
            self._send(BOOT_NOISE if self.boot_s else b"")
        heard = b""
        with suppress(OSError):
            while chunk := os.read(self._master, 65536):
                heard += chunk
        return heard

    def _send(self, data):
        """What the host's buffer cannot take is lost, as on a UART."""
        written = 0
        if data and self._master is not None and self._connected:
            with suppress(OSError):
                while written < len(data):
                    written += os.write(self._master, data[written:])
        if written < len(data) and self._connected:
            self.overflowed(data[written:])

    def overflowed(self, lost):
        pass


class SampleClock:
    def __init__(self):
        self._fraction = 0.0

    def ticks(self, seconds, rate_hz):
        count, self._fraction = divmod(self._fraction + seconds * rate_hz, 1)
        return int(count)


def to_codes(volts, low_v, high_v, bits):
    return np.clip(np.rint((volts - low_v) / (high_v - low_v) * 2**bits), 0, 2**bits - 1).astype(int)
