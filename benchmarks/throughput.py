"""An unpaced run against real time, and the time from launch to the first estimate."""

import statistics
import time

from benchmarks.common import (
    SIM_RIG,
    describe_machine,
    estimates_from,
    mosquitto,
    scratch,
    start_rtident,
    summary_of,
)

SIMULATED_S, ROUNDS = 1200, 5


def main():
    describe_machine()
    with scratch() as folder, mosquitto(folder) as port:
        summary_of(start_rtident(folder, SIM_RIG.format(paced="true"), 0.5, port))  # fills the kernel cache
        first_s = []
        for _ in range(ROUNDS):
            with estimates_from(port) as received:
                launched = time.time()
                summary_of(start_rtident(folder, SIM_RIG.format(paced="true"), 0.5, port))
            first_s.append(received[0][0] - launched)
        print(
            f"launch to first estimate: median {statistics.median(first_s):.2f} s, worst {max(first_s):.2f} s"
        )
        speeds = []
        for _ in range(3):
            with scratch() as runs:
                summary = summary_of(start_rtident(runs, SIM_RIG.format(paced="false"), SIMULATED_S, port))
                speeds.append(
                    summary["recorded_samples"] / 10_000 / (time.time() - summary["started_timestamp"])
                )
        print(f"unpaced, first sample to exit: {', '.join(f'{speed:.0f}' for speed in speeds)} x real time")


if __name__ == "__main__":
    main()
