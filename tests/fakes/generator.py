"""A function generator behind a SCPI socket on loopback, which renders its output at 10 kHz.

Its source has 50 ohm and the amplifier's input is high, so set for a 50 ohm load it gives twice the volts.
"""

import re
import socket
import threading
import time
from contextlib import suppress

import numpy as np

RATE_HZ = 10_000
IDENTITIES = {
    "keysight": "Agilent Technologies,33522B,MY00000000,3.05-1.19-2.00-52-00",
    "rigol": "Rigol Technologies,DG1062Z,DG1ZA000000000,03.01.12",
}
_COMMON = {
    "OUTP1": "OFF",
    "OUTP1:POL": "INV",
    "SOUR1:VOLT:UNIT": "VRMS",
    "SOUR1:VOLT:RANG:AUTO": "ON",
    "SOUR1:FUNC": "SQU",
}
_NUMBERS = {"SOUR1:VOLT": 1.0, "SOUR1:VOLT:OFFS": 0.0, "SOUR1:FREQ": 1e3, "SOUR1:FUNC:ARB:SRAT": 4e4}
_DIALECTS = {
    "keysight": (
        "OUTP1:LOAD",
        "SOUR1:VOLT:LIM",
        "AM FM PM FSK BPSK PWM SUM SWE BURS",
        "SOUR1:FUNC:ARB SOUR1:FUNC:ARB:FILT",
    ),
    "rigol": ("OUTP1:IMP", "OUTP1:VOLL", "MOD SUM SWE BURS HARM", "SOUR1:FUNC:ARB:MODE"),
}


class FakeGenerator:
    def __init__(self, make="keysight"):
        self.make, self.identity = make, IDENTITIES[make]
        self._load, self._limits, modes, extra = _DIALECTS[make]
        self.state = _COMMON | _NUMBERS | {f"SOUR1:{mode}:STAT": "OFF" for mode in modes.split()}
        self.state |= dict.fromkeys(extra.split(), "") | {self._load: 50.0, f"{self._limits}:STAT": "ON"}
        self.state |= {f"{self._limits}:HIGH": 5.0, f"{self._limits}:LOW": -5.0}
        self.errors, self.ignored, self.stall_s, self.hidden_gain = ["-113,an old error"], set(), 0, 1.0
        self.scramble_uploads = False
        self._points, self._rendered, self._count, self._cursor = np.zeros(8), [], 0, 0
        self._unpulled, self._parser = np.empty(0), threading.Lock()
        self._lock, self._began_s = threading.RLock(), time.perf_counter()
        self._server, self._connections = socket.create_server(("127.0.0.1", 0)), []
        self.resource = f"TCPIP0::127.0.0.1::{self._server.getsockname()[1]}::SOCKET"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.unplug()

    def unplug(self):
        for connection in (self._server, *self._connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            connection.close()

    # The output

    @property
    def asked_v(self):
        """In actuator volts, behind a gain of 20."""
        with self._lock:
            self._render(self._count + 1)
            return 20 * np.concatenate(self._rendered)

    def attach(self):
        """A DAQ starts to sample."""
        with self._lock:
            self._render()
            self._unpulled = np.empty(0)

    def pull(self, count, rate_hz):
        with self._lock:
            self._render(self._count + count - len(self._unpulled))
            volts, self._unpulled = self._unpulled[:count], self._unpulled[count:]
            return volts

    def _render(self, at_least=0):
        state, end = (
            self.state,
            max(int((time.perf_counter() - self._began_s) * RATE_HZ), at_least, self._count),
        )
        time_s, self._count = np.arange(self._count, end) / RATE_HZ, end
        if state["SOUR1:FUNC"] == "SIN":
            shape = np.sin(2 * np.pi * state["SOUR1:FREQ"] * time_s)
        else:
            shape = self._points[(time_s * state["SOUR1:FUNC:ARB:SRAT"]).astype(int) % len(self._points)]
        gain = (state["OUTP1"] == "ON") * (2 if state[self._load] == 50 else 1) * self.hidden_gain
        self._rendered.append(gain * (state["SOUR1:VOLT:OFFS"] + state["SOUR1:VOLT"] / 2 * shape))
        self._unpulled = np.concatenate([self._unpulled, self._rendered[-1]])

    # SCPI

    def _accept(self):
        with suppress(OSError):
            while True:
                self._connections.append(self._server.accept()[0])
                threading.Thread(target=self._serve, args=(self._connections[-1],), daemon=True).start()

    def _serve(self, connection):
        with suppress(OSError), connection.makefile("rb") as stream:
            while line := stream.readline():
                block = None
                if match := re.match(rb"([^#]*)#(\d)", line):  # a block may hold newlines
                    start = match.end() + int(match[2])
                    end = start + int(line[match.end() : start])
                    line, block = match[1], (line + stream.read(end + 1 - len(line)))[start:end]
                with self._parser:  # one for all connections
                    stall_s, self.stall_s = self.stall_s, 0
                    time.sleep(stall_s)
                with self._lock:
                    self._render(self._count + 1)  # a command takes at least one sample
                    answer = self._obey(*line.decode().strip().lstrip(":").partition(" ")[::2], block)
                if answer is not None:
                    connection.sendall(f"{answer}\n".encode())

    def _obey(self, header, argument, block):
        if header == "*IDN?":
            return self.identity
        if header == "SYST:ERR?":
            return self.errors.pop(0) if self.errors else '+0,"No error"'
        if header.endswith("?") and header[:-1] in self.state:
            value = self.state[header[:-1]]
            return {"ON": 1, "OFF": 0}.get(value, value) if self.make == "keysight" else value
        if header == "*CLS":
            self.errors.clear()
        elif header in self.state:
            self._assign(header, argument)
        elif (self.make, header) in (("keysight", "SOUR1:DATA:ARB:DAC"), ("rigol", "SOUR1:TRAC:DATA:DAC16")):
            self._upload(argument, block)
        elif (self.make, header) != ("keysight", "SOUR1:DATA:VOL:CLE"):
            self.errors.append('-113,"Undefined header"')
        return None

    def _upload(self, argument, block):
        if block is None:
            points, most = np.array(argument.split(",")[1:], float) / 32767, 65536
        else:
            points, most = np.frombuffer(block, "<u2") / 16383 * 2 - 1, 16384
            self.state["SOUR1:FUNC"] = "ARB"
        if not 8 <= len(points) <= most or abs(points).max() > 1:
            self.errors.append('-222,"Data out of range"')
        self._points = np.random.default_rng(0).permutation(points) if self.scramble_uploads else points

    def _assign(self, header, argument):
        if header in self.ignored:
            return
        value = (
            9.9e37
            if argument == "INF"
            else float(argument)
            if isinstance(self.state[header], float)
            else argument
        )
        if header in ("SOUR1:VOLT", "SOUR1:VOLT:OFFS"):
            value = round(float(f"{value:.4g}"), 4)
        state = self.state | {header: value}
        limited, half_vpp = state[f"{self._limits}:STAT"] == "ON", state["SOUR1:VOLT"] / 2
        top_v = 5 if state[self._load] == 50 else 10
        low_v, high_v = (
            (state[f"{self._limits}:{end}"] for end in ("LOW", "HIGH")) if limited else (-top_v, top_v)
        )
        if (
            half_vpp < 0.001
            or not low_v + half_vpp - 1e-9 <= state["SOUR1:VOLT:OFFS"] <= high_v - half_vpp + 1e-9
        ):
            self.errors.append('-222,"Data out of range"')
        elif header == self._load and limited:
            self.errors.append('-221,"Settings conflict"')
        else:
            self.state = state
