"""An unpaced run against real time, the time to the first estimate, and the highest rate that is held."""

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


def highest_rate(folder, port):
    for rate_hz in (200_000, 400_000, 700_000, 1_000_000):
        rig = (
            f"rate_hz = {rate_hz}"
            + SIM_RIG.format(paced="true")
            + f"[mqtt]\ndecimate = {rate_hz // 10_000}\n"
        )
        with scratch() as runs, estimates_from(port) as received:
            summary = summary_of(start_rtident(runs, rig, 20, port))
        losses = {key: summary[key] for key in ("lost_samples", "held_samples", "dropped_messages")}
        print(
            f"{rate_hz:,} Hz for 20 s: {losses}, {sum(count for _, _, count, _ in received):,} estimates "
            "received"
        )
        if any(losses.values()):
            break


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
        highest_rate(folder, port)


if __name__ == "__main__":
    main()
