"""The kernel against the paper's equations as printed, padasip's LMS and vectorised C, and by size."""

import ctypes
import math
import subprocess
from pathlib import Path

import numba
import numpy as np
import padasip

import rtident
from benchmarks.common import describe_machine, median_ns, scratch

TAPS, ORDER, MU, LAM = 7, 2, 0.02, 1.0
LENGTH = TAPS * (2 * ORDER + 1)
SAMPLES, PADASIP_SAMPLES, CALLS = 102_400, 5_000, 2_000


@numba.njit
def as_printed(u, d, taps, order):
    """Tables I and II element by element, with nothing allocated in the loop."""
    length = taps * (2 * order + 1)
    line, w, g, h = np.zeros(taps), np.zeros(length), np.zeros(length), np.zeros(length)
    q, estimate = 0.0, np.empty(len(u))
    for i in range(len(u)):
        for k in range(taps - 1, 0, -1):
            line[k] = line[k - 1]
        line[0] = u[i]
        for k in range(taps):
            g[k] = line[k]
            envelope = math.exp(-q * abs(line[k]))
            for n in range(1, order + 1):
                s, c = (2 * n - 1) * taps + k, 2 * n * taps + k
                g[s] = envelope * math.sin(n * math.pi * line[k])
                g[c] = envelope * math.cos(n * math.pi * line[k])
                h[s], h[c] = -abs(line[k]) * g[s], -abs(line[k]) * g[c]
        y = hw = 0.0
        for k in range(length):
            y += g[k] * w[k]
            hw += h[k] * w[k]
        e = d[i] - y
        r = e * (1 + LAM * e**4) ** -1.5
        for k in range(length):
            w[k] += MU * r * g[k]
        q += MU * r * hw
        estimate[i] = y
    return estimate


def compile_c(folder):
    library = folder / "efln.so"
    flags = ["-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC", "-Wno-psabi"]
    subprocess.run(["gcc", *flags, Path(__file__).with_name("efln.c"), "-o", library, "-lm"], check=True)
    function = ctypes.CDLL(str(library)).efln_isr
    function.argtypes = [np.ctypeslib.ndpointer(np.float64)] * 3 + [ctypes.c_long] + [ctypes.c_double] * 2

    def run(u, d):
        function(u, d, estimate := np.empty(len(u)), len(u), MU, LAM)
        return estimate

    return run


def compare(u, d, in_c):
    regressors = np.lib.stride_tricks.sliding_window_view(u, LENGTH)[:PADASIP_SAMPLES].copy()
    for estimate in (rtident.EflnIsr().process(u, d).estimate, in_c(u, d)):
        np.testing.assert_allclose(estimate, as_printed(u, d, TAPS, ORDER), atol=1e-9)
    efln, one_u, one_d = rtident.EflnIsr(), u[:1], d[:1]
    times_ns = median_ns(
        {
            "rtident": (SAMPLES, lambda: rtident.EflnIsr().process(u, d)),
            "vectorised C": (SAMPLES, lambda: in_c(u, d)),
            "as printed, under numba": (SAMPLES, lambda: as_printed(u, d, TAPS, ORDER)),
            f"padasip, {LENGTH}-tap LMS": (
                PADASIP_SAMPLES,
                lambda: padasip.filters.FilterLMS(LENGTH, mu=MU, w="zeros").run(
                    d[:PADASIP_SAMPLES], regressors
                ),
            ),
            "rtident, one sample a call": (CALLS, lambda: [efln.process(one_u, one_d) for _ in range(CALLS)]),
        }
    )
    for name, ns in times_ns.items():
        print(f"{name:<28}{ns:8.0f} ns a sample {ns / times_ns['rtident']:8.2f} x")


def by_size(u, d):
    def contender(taps):
        return len(u), lambda: rtident.EflnIsr(taps, mu_w=0.1 / taps, mu_q=0.1 / taps).process(u, d)

    for taps, ns in median_ns({2**power: contender(2**power) for power in range(1, 9)}).items():
        print(f"P = {taps:<4}{ns:8.0f} ns a sample {ns / taps:8.1f} ns a tap")


def main():
    describe_machine()
    rng = np.random.default_rng(0)
    u = rng.uniform(-0.5, 0.5, SAMPLES)
    d = np.tanh(3 * u) + rng.normal(0, 0.01, SAMPLES)
    with scratch() as folder:
        compare(u, d, compile_c(folder))
    by_size(u[:20_000], d[:20_000])


if __name__ == "__main__":
    main()
