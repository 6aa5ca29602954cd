"""How a real process ends."""

import errno
import os
import signal
import time

import numpy as np
import psutil
import pytest

import rtident
from rtident.files import run_writer
from rtident.numerics.estimator import Estimator
from rtident.rig.load import build_rig
from rtident.service.run import _Run
from tests.support.brokers import Subscriber, wait_until
from tests.support.remote import BOTH_MODELS
from tests.support.running import recorded, run, sim_rig


def assert_ramped_down(drive_v):
    assert drive_v.max() > 100
    assert (drive_v[0], drive_v[-1]) == (0, 0)
    assert abs(np.diff(drive_v)).max() <= 5


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGTSTP"])
def test_a_signal_ramps_down_even_when_repeated(launch, tmp_path, name):
    command = launch("demo", "--duration", 60, "--out", "run", "--json", "--no-dashboard")
    command.wait_until_sampling()
    with Subscriber(command.embedded_port()) as subscriber:
        for _ in range(3):
            os.killpg(command.process.pid, getattr(signal, name))  # as a terminal sends it
            time.sleep(0.05)
        summary = command.summary()
        subscriber.wait_for_state("stopped")
    assert name in summary["reason"]
    assert_ramped_down(drive_v := recorded(tmp_path / "run")["drive"])
    assert len(drive_v) == summary["samples"]


@pytest.mark.parametrize("embedded", [True, False])
def test_kill_9(launch, tmp_path, broker, embedded):
    command = launch(
        "demo", "--duration", 60, "--out", "run", *([] if embedded else ["--broker", broker.url])
    )
    command.wait_until_sampling()
    children = psutil.Process(command.process.pid).children(recursive=True)
    with Subscriber(command.embedded_port() if embedded else broker.port) as subscriber:
        wait_until(lambda: subscriber.indices()[-1:] > [23_000])
        command.kill()
        subscriber.wait_for_state("offline")
    assert len(children) == 1 + embedded  # the dashboard too
    wait_until(lambda: not any(child.is_running() and child.status() != "zombie" for child in children))
    assert rtident.fit_file(tmp_path / "run").samples > subscriber.indices()[-1] - 10_000


def test_a_disk_that_fills_up(launch, tmp_path, broker):
    run(
        sim_rig(models=BOTH_MODELS), tmp_path / "warm-up"
    )  # so that no kernel is written to its cache under the limit
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))"
    with Subscriber(broker.port) as subscriber:
        summary = launch(
            "demo", "--no-dashboard", "--out", "run", "--broker", broker.url, "--json", prelude=limit
        ).summary(status=3)
        subscriber.wait_for_state("fault")
    assert "the disk is full" in summary["error"]
    assert_ramped_down(np.array(subscriber.joined("drive")))
    result = rtident.fit_file(tmp_path / "run")
    assert (result.samples, result.notes) == (summary["recorded_samples"], [])
    assert len(recorded(tmp_path / "run")["drive"]) > 5000


def test_a_disk_that_is_full_from_the_start(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(run_writer, "replacing", full)
    with pytest.raises(rtident.RigError, match="the disk is full"):
        run(sim_rig(), tmp_path)


def failing_later(function, calls):
    remaining = iter(range(calls))

    def wrapper(*arguments):
        if next(remaining, None) is None:
            raise ZeroDivisionError("injected")
        return function(*arguments)

    return wrapper


@pytest.mark.parametrize(("owner", "method", "calls"), [(Estimator, "process", 60), (_Run, "_report", 0)])
def test_an_exception_ramps_down_and_keeps_recording(tmp_path, monkeypatch, owner, method, calls):
    monkeypatch.setattr(owner, method, failing_later(getattr(owner, method), calls))
    summary = run(sim_rig(duration_s=60, driver={"paced": True}), tmp_path)
    assert (summary["state"], "injected" in summary["reason"]) == ("fault", True)
    assert_ramped_down(drive_v := recorded(tmp_path)["drive"])
    assert len(drive_v) == summary["samples"]


def test_an_exception_in_the_driver_still_parks(tmp_path):
    rig, written = build_rig(sim_rig(duration_s=60)), []
    write = rig.driver.write
    rig.driver.write = lambda drive_v: (written.append(drive_v), write(drive_v))
    rig.driver.read = failing_later(rig.driver.read, 2)
    assert run(rig, tmp_path)["state"] == "fault"
    assert_ramped_down(np.concatenate(written))


def test_nothing_compiles_or_loads_once_the_drive_is_on(launch, tmp_path):
    (tmp_path / "rig.toml").write_text(
        'name = "a"\n[driver]\nkind = "sim"\n[[driver.plant.changes]]\nat_s = 0.4\noffset_um = 400\n'
        "[models.hysteresis]\n[models.sovf-isr]\n[models.a]\nmu_w = 5\n"
        '[excitation]\nkind = "sine"\nfrequency_hz = 9\noffset_v = 70\namplitude_v = 60'
    )
    watch = """
import sys, numba.core.dispatcher as d, rtident_drivers.sim as s
start, compile_ = s.SimDriver.start, d.Dispatcher.compile
def started(self):
    d.Dispatcher.compile = lambda *a: (print("COMPILED", a, file=sys.stderr), compile_(*a))[1]
    print("WATCHING", file=sys.stderr)
    start(self)
s.SimDriver.start = started
"""
    command = launch("run", "rig.toml", "--duration", 2, "--json", prelude=watch)
    command.summary()
    assert all(word in command.stderr for word in ("WATCHING", "stalled", "diverged"))
    assert "COMPILED" not in command.stderr
