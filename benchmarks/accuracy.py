"""Tracking and frozen errors on the paper's four signals, and on a measured record if one is given."""

import argparse

import numpy as np

import rtident
from sim_plant import Plant

SIGNALS_HZ = ((5,), (10,), (10, 20, 40), (5, 25, 45, 65, 85))
RATE_HZ, DURATION_S = 10_000, 120


def report(label, result):
    fitted = result.models["efln-isr"]
    print(f"{label:<34} tracking {fitted.tracking.rmse:7.3f}   frozen {fitted.frozen.rmse:7.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "records", nargs="*", help="200 Hz files with the drive in column 1 and um in column 5"
    )
    time_s = np.arange(RATE_HZ * DURATION_S) / RATE_HZ
    for tones_hz in SIGNALS_HZ:
        drive_v = 75 + 60 * np.mean([np.sin(2 * np.pi * hz * time_s) for hz in tones_hz], axis=0)
        result = rtident.fit(drive_v, Plant().process(drive_v).measured_um, RATE_HZ, validate=0.1)
        report(f"simulated, {'/'.join(map(str, tones_hz))} Hz", result)
    for path in parser.parse_args().records:
        for label, share in (("second half", 0.5), ("whole", None)):
            result = rtident.fit_file(path, drive=1, measured=5, rate_hz=200, validate=share)
            report(f"{path.rpartition('/')[2]}, {label}", result)


if __name__ == "__main__":
    main()
