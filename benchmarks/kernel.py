"""The kernel against the paper's equations as printed, under numba, and against padasip's LMS."""

import math
import statistics
import time

import numba
import numpy as np
import padasip

import rtident
from benchmarks.common import describe_machine

TAPS, ORDER, MU, LAM = 7, 2, 0.02, 1.0
LENGTH = TAPS * (2 * ORDER + 1)
SAMPLES, PADASIP_SAMPLES, ROUNDS = 100_000, 5_000, 21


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


def main():
    describe_machine()
    rng = np.random.default_rng(0)
    u = rng.uniform(-0.5, 0.5, SAMPLES)
    d = np.tanh(3 * u) + rng.normal(0, 0.01, SAMPLES)
    regressors = np.lib.stride_tricks.sliding_window_view(u, LENGTH)[:PADASIP_SAMPLES].copy()
    np.testing.assert_allclose(
        rtident.EflnIsr().process(u, d).estimate, as_printed(u, d, TAPS, ORDER), atol=1e-9
    )
    contenders = {
        "rtident": (SAMPLES, lambda: rtident.EflnIsr().process(u, d)),
        "as printed, under numba": (SAMPLES, lambda: as_printed(u, d, TAPS, ORDER)),
        f"padasip, {LENGTH}-tap LMS": (
            PADASIP_SAMPLES,
            lambda: padasip.filters.FilterLMS(LENGTH, mu=MU, w="zeros").run(d[:PADASIP_SAMPLES], regressors),
        ),
    }
    times_ns = {name: [] for name in contenders}
    for _ in range(ROUNDS):  # in turn, so that all meet the same disturbances
        for name, (samples, run) in contenders.items():
            began = time.perf_counter()
            run()
            times_ns[name].append((time.perf_counter() - began) / samples * 1e9)
    ours_ns = statistics.median(times_ns["rtident"])
    for name, rounds in times_ns.items():
        median_ns = statistics.median(rounds)
        print(f"{name:<26}{median_ns:8.0f} ns a sample {median_ns / ours_ns:7.1f} x")


if __name__ == "__main__":
    main()
