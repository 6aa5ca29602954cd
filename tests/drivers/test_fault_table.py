"""Every driver against every fault. docs/hardware.md shows the same table."""

import os
import signal
import time

import numpy as np
import pytest

import rtident
from rtident.numerics.estimator import Estimator
from rtident.rig.load import build_rig
from rtident.service.pipeline import Pipeline
from tests.fakes.rigs import ALL, WITH_OUTPUT, fake_rig
from tests.support.brokers import wait_until
from tests.support.running import recorded, run

FAULTS = ("unplug", "timeout", "overrun", "underflow", "SIGINT", "SIGTERM", "estimator")
GOES_ON, COUNTS_A_GAP = "goes on", "counts a gap"
UNREACHABLE = "MAY STILL BE LIVE"
GENERATOR = (UNREACHABLE, "does not answer", COUNTS_A_GAP, GOES_ON)
# What unplug, timeout, overrun and underflow lead to: one of the above, or a fault with these words.
OUTCOMES = {
    "sim": ("injected", "injected", COUNTS_A_GAP, GOES_ON),
    "ni": (UNREACHABLE, "delivers no samples", "memory overflowed", "ran out of samples"),
    "framed": (UNREACHABLE, UNREACHABLE, COUNTS_A_GAP, "ran out of samples"),
    "keysight": GENERATOR,
    "rigol": GENERATOR,
    "ni-input": ("device was lost", "delivers no samples", COUNTS_A_GAP, GOES_ON),
    "dataq": ("was lost", "no valid samples", COUNTS_A_GAP, GOES_ON),
    "text": ("was lost", "no valid samples", COUNTS_A_GAP, GOES_ON),
    "replay": ("injected", "injected", GOES_ON, GOES_ON),
}


def break_the_device(name, fault, fake, driver):
    if name in ("sim", "replay"):  # they have no device, so their read fails instead

        def read():
            raise rtident.RigError(f"injected {fault}")

        driver.read = read
    elif name.startswith("ni"):
        setattr(fake.device, "unplugged" if fault == "unplug" else "clock_stopped", True)
    elif fault == "unplug":
        (fake.generator or fake.device).unplug()
    elif fake.generator:
        fake.generator.stall_s = 4.5  # longer than one attempt to reconnect
    else:
        fake.device.hung = True


def overrun(name, fake):
    """With an output, a late host underflows first; so there the input alone is made to lose data."""
    if name == "ni":
        fake.device.next_read_error = -200361
    elif name == "framed":
        until_s = time.perf_counter() + 0.05
        fake.device.damage_sent = lambda data: data if time.perf_counter() > until_s else b""
    else:
        time.sleep(2.4)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", ALL)
def test_cell(name, fault, tmp_path, monkeypatch):
    with fake_rig(name, tmp_path) as fake:
        duration_s = {"underflow": 2, "overrun": 3.9}.get(fault, 30)
        rig, pending, process = (
            build_rig(fake.content | {"duration_s": duration_s}),
            [fault],
            Pipeline.process,
        )

        def inject():
            if fault.startswith("SIG"):
                os.kill(os.getpid(), getattr(signal, fault))
            elif fault == "estimator":
                monkeypatch.setattr(Estimator, "process", lambda *_: 1 / 0)
            elif fault == "underflow":  # longer than the lead; an input alone just has a backlog
                time.sleep(0.55 if name in ("sim", "ni", "framed", "ni-input", "replay") else 0.05)
            elif fault == "overrun":
                overrun(name, fake)
            else:
                break_the_device(name, fault, fake, rig.driver)

        def process_then_inject(pipeline, block):
            process(pipeline, block)
            if pending and block.end_sample > 7000 and block.drive[-1] > 60:
                pending.clear()
                inject()

        monkeypatch.setattr(Pipeline, "process", process_then_inject)
        summary = run(rig, tmp_path / "run")
        monkeypatch.undo()
        if name == "framed":  # cut off from the host, it plays its queue before it parks
            wait_until(lambda: not fake.asked_v[-1000:].any(), 5)

    outcome = dict(zip(FAULTS, (*OUTCOMES[name], GOES_ON, GOES_ON, "ZeroDivisionError"), strict=True))[fault]
    assert not pending
    if outcome in (GOES_ON, COUNTS_A_GAP):
        assert summary["state"] == "stopped", summary["reason"]
        assert (summary["lost_samples"] > 0) == (outcome == COUNTS_A_GAP)
        assert (fault in summary["reason"]) == fault.startswith("SIG")
    else:
        assert (summary["state"], outcome in summary["reason"]) == ("fault", True), summary["reason"]
    if name in WITH_OUTPUT:
        reachable = outcome != UNREACHABLE
        assert reachable == (UNREACHABLE not in summary["reason"])
        fake.assert_safe(parked=reachable or name == "framed")  # the firmware needs no host for that
        assert not (fake.generator and reachable) or fake.generator.state["OUTP1"] == "OFF"

    index = recorded(tmp_path / "run")["sample_index"]
    assert len(index) == summary["samples"] == rtident.fit_file(tmp_path / "run").samples > 7000
    assert (np.diff(index) > 0).all()
    assert index[-1] + 1 == summary["samples"] + summary["lost_samples"]
