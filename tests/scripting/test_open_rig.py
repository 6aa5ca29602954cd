"""A rig that is driven from Python: what its calls play and return."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rtident
from rtident.base.event_loop import run_coroutine
from tests.fakes.rigs import DAC_STEP_V, TWO_AXES, as_parameters, fake_rig
from tests.support.brokers import wait_until
from tests.support.patience import patient_mqtt  # noqa: F401
from tests.support.remote import Operator
from tests.support.running import assert_fit_reproduces, events, recorded, sim_rig
from tests.support.signals import learnt_model, rms
from tests.test_docs import run_example

WAVE_V = 60 + 30 * np.sin(np.arange(2003) / 50)
SINE = {"kind": "sine", "frequency_hz": 20, "offset_v": 40, "amplitude_v": 10}
RICH = {"kind": "rich", "low_hz": 2, "offset_v": 75, "amplitude_v": 60, "period_s": 2}
SHORT_SCHEDULE = {"settle_s": 0.3, "learn_s": 0.8, "validate_s": 0.5}


def opened(folder, **changes):
    return rtident.open_rig(sim_rig(duration_s=None, **changes), folder)


def test_an_array_comes_back_aligned_and_the_drive_rests_between_calls(tmp_path):
    step_v = np.repeat([40.0, 44.0], 500)
    driver = {"plant": {"sensor": {"delay_samples": 37}}}
    with opened(tmp_path, driver=driver, excitation=None) as rig:
        first, second = rig.play(step_v), rig.play(WAVE_V.tolist())
        samples = rig.figures()["health"]["samples"]
        time.sleep(0.1)
        assert rig.figures()["health"]["samples"] == samples  # without a clock it waits
    np.testing.assert_array_equal(first.drive, step_v)
    np.testing.assert_array_equal(second.drive, WAVE_V)
    assert 500 <= np.argmax(first.measured - first.measured[400] > 0.7) < 506
    stored = recorded(tmp_path)
    for record in (first, second):
        np.testing.assert_array_equal(
            stored["measured"][record.first_sample :][: len(record)], record.measured
        )
    assert (stored["drive"][first.first_sample : second.first_sample].min(), stored["drive"][-1]) == (0, 0)
    assert abs(np.diff(stored["drive"])).max() <= 5
    summary = rig.close()
    assert (summary["reason"], "positioning" in summary) == ("closed by the script", False)
    assert_fit_reproduces(tmp_path, summary)
    with pytest.raises(rtident.RigError, match="the run has ended"):
        rig.play(WAVE_V)


def test_what_is_refused_moves_nothing(tmp_path):
    refused = {
        "drive_v spans 60 to 151 V": np.linspace(60, 151, 1000),
        "drive_v needs 200,000 V/s": [10, 30],
        "sample 1 is not finite": [1, np.nan],
        "no samples": [],
        "one-dimensional": np.ones((10, 2)),
        "must be an array": "sine",
        "Give duration_s": SINE,
        "no excitation": None,
    }
    with opened(tmp_path, excitation=None) as rig:
        for message, signal in refused.items():
            with pytest.raises(rtident.InputError, match=message):
                rig.play(signal)
        for message, call in {
            "at most": lambda: rig.play(SINE, 1e6),
            "positive number": lambda: rig.play(SINE, float("nan")),
            "no model 'hyst'": lambda: rig.identify(SINE, models="hyst"),
            "must be a Model": lambda: rig.follow([1, 2]),
            "no command": lambda: rig.send("explode"),
            "no excitation": lambda: rig.send("start"),
        }.items():
            with pytest.raises(rtident.InputError, match=message):
                call()
    assert not recorded(tmp_path)["drive"].any()
    with pytest.raises(rtident.InputError, match="in use"):
        opened(tmp_path)
    with pytest.raises(rtident.InputError, match="broker must be text"):
        rtident.open_rig(sim_rig(), broker=1883)


def test_identifying_twice_and_following_a_scan(tmp_path):
    scan_um = 30 + 10 * np.sin(2 * np.pi * np.arange(500) / 500)
    driver = {"plant": {"changes": [{"at_s": 2.5, "gain": 1.05}]}}  # during the play
    with opened(tmp_path, driver=driver, schedule=SHORT_SCHEDULE, excitation=RICH) as rig:
        first = rig.identify(models=["hysteresis"])
        rig.play(SINE, 0.5)
        plain, learnt = rig.follow(scan_um, passes=2), rig.follow(scan_um, learn=True, passes=15)
        second = rig.identify()
        with pytest.raises(rtident.InputError, match="reach"):
            rig.follow(scan_um + 100)
    assert (first.samples, first.lost_samples, first.scored_on) == (16_000, 0, "validation")
    assert first.models["hysteresis"].frozen.rmse < 0.06
    np.testing.assert_array_equal(learnt.target, np.tile(scan_um, 15))
    assert learnt.pass_rmse[-1] < 0.04 < 1 < plain.pass_rmse[-1]
    np.testing.assert_allclose(learnt.learnt_drive, learnt.drive[-500:], atol=0.5)
    summary = rig.close()
    assert second.models["efln-isr"].model.trained_samples == 8000
    assert summary["models"]["efln-isr"]["frozen"]["rmse"] == pytest.approx(
        second.models["efln-isr"].frozen.rmse, rel=0.05
    )
    assert (summary["positioning"]["learnt_drive"], summary["positioning"]["passes"]) == (
        "learnt_drive.csv",
        15,
    )
    assert_fit_reproduces(tmp_path, summary)


def test_the_length_of_a_scan(tmp_path):
    fast_um, model = 30 + 2 * np.sin(2 * np.pi * np.arange(40) / 40), learnt_model()
    # The model lacks the stack's mode, on which a harmonic of this scan lies. Undamped, learning may diverge.
    with opened(tmp_path, driver={"plant": {"actuator": {"damping_ratio": 0.7}}}) as rig:
        assert len(rig.follow(np.full(500, 30.0), model, passes=2)) == 1000
        with pytest.warns(UserWarning, match="Give more passes"):
            assert rig.follow(fast_um, model, learn=True, passes=14).learnt_drive is None
        errors_um = rig.follow(fast_um, model, learn=True).pass_rmse
        assert rms(errors_um[-10:]) < 0.035 < 0.2 < errors_um[0]
        with pytest.raises(rtident.InputError, match="the drive for this target needs"):
            rig.follow(np.linspace(20, 40, 500), model, passes=2)
        with pytest.raises(rtident.InputError, match="at most"):
            rig.follow(fast_um, model, passes=10**400)


def test_the_example_in_the_manual(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rtident.service.ending._MAX_SAMPLES", 0)  # no second batch fit
    assert run_example("docs/python.md", capsys)[1] < 0.033


def test_two_axes_from_an_event_loop_and_from_threads(tmp_path):
    drives_v = np.column_stack([WAVE_V, WAVE_V[::-1] - 40])

    async def cell():
        with opened(tmp_path, axes=TWO_AXES, schedule=SHORT_SCHEDULE | {"look_s": 0.8}) as rig:
            with pytest.raises(rtident.InputError, match=r"axis y: .*101"):
                rig.play(np.full((10, 2), 101.0))
            with ThreadPoolExecutor(2) as pool:
                records = list(pool.map(rig.play, [drives_v, drives_v[::-1]]))
            return records, rig.play([SINE, SINE | {"amplitude_v": 0}], 0.1), rig.identify(), rig.figures()

    (forth, back), stated, result, figures = run_coroutine(cell())
    np.testing.assert_array_equal(forth.drive, drives_v)
    np.testing.assert_array_equal(back.drive, drives_v[::-1])
    assert np.ptp(stated.drive, axis=0) == pytest.approx([20, 0], abs=0.01)
    assert list(result.models["efln-isr"].verdict.outputs) == ["x", "y"]
    assert figures["metrics"]["efln-isr/y"]["rmse"] > 0
    assert len(events(tmp_path, "looked")) == 1
    assert (recorded(tmp_path)["drive/x"][-1], recorded(tmp_path)["drive/y"][-1]) == (0, 10)


@pytest.mark.parametrize("driver", as_parameters(["ni", "framed"]))
def test_devices_with_a_clock(driver, tmp_path):
    with (
        fake_rig(driver, real_pace=True, lead_ms=100) as fake,
        rtident.open_rig(fake.content, tmp_path) as rig,
    ):
        record = rig.play(WAVE_V)
        assert rig.send("freeze")["sample"] > record.first_sample  # although MQTT may not command hardware
    np.testing.assert_allclose(record.drive, WAVE_V, atol=DAC_STEP_V)
    assert np.corrcoef(record.drive, record.measured)[0, 1] > 0.98
    fake.assert_safe()


@pytest.mark.parametrize(("stall_s", "is_lost"), [(0.15, False), (0.4, True)])
def test_a_late_computer_is_reported_and_shifts_nothing(stall_s, is_lost, tmp_path):
    slope_v = np.linspace(50, 100, 6000)
    with fake_rig("sim", real_pace=True, lead_ms=100) as fake:
        fake.content["driver"]["buffer_s"] = 0.35
        with rtident.open_rig(fake.content, tmp_path) as rig:
            driver, stalls = rig._rig.driver, [stall_s]
            read = driver.read

            def read_late():
                if stalls and fake.asked_v.max(initial=0) > 60:
                    fake.bench.clock.sleep(stalls.pop())
                return read()

            driver.read = read_late
            with pytest.warns(UserWarning, match="stood still|were lost"):
                record = rig.play(slope_v)
    arrived = np.isfinite(record.measured)
    np.testing.assert_array_equal(record.drive[arrived], slope_v[arrived])
    assert (record.lost_samples, record.lost_samples > 0) == (np.count_nonzero(~arrived), is_lost)
    assert record.held_samples == rig.close()["held_samples"] > 0


def test_an_interlock_ends_the_run(tmp_path):
    with opened(tmp_path, limits={"max_um": 30}) as rig, pytest.raises(rtident.RigError, match="max_um"):
        rig.play(WAVE_V + 50)
    assert (rig.close()["state"], recorded(tmp_path)["drive"][-1]) == ("fault", 0)


def test_commands_from_python_and_over_mqtt(tmp_path, shared_port):
    driver = {"paced": True, "buffer_s": 60, "lead_ms": 500}
    with (
        opened(tmp_path, driver=driver) as rig,
        Operator(shared_port) as operator,
        ThreadPoolExecutor(1) as pool,
    ):
        rig.send("tune", mu_w=0.01)
        (saved,) = rig.send("save")["files"]
        assert rtident.load_model(rig.folder / saved).learning.mu_w == 0.01
        rig.send("excite", excitation=SINE)
        operator.wait_for_sample(rig.send("start")["sample"] + 3000)
        assert 40 < max(operator.joined("drive")) <= 50
        rig.send("stop")

        playing = pool.submit(rig.play, SINE, 100)
        wait_until(lambda: operator.status()["state"] == "running" and len(events(tmp_path, "excite")) == 2)
        assert "a script's call" in operator.ask("excite", excitation=SINE)["error"]
        operator.do("stop")
        with pytest.raises(rtident.RigError, match="cut it short"):
            playing.result()
        rig.send("emergency_stop")
        with pytest.raises(rtident.RigError, match="emergency stop"):
            rig.play(WAVE_V)
    assert recorded(tmp_path)["drive"][-1] == 0


def test_a_recording_is_identified_and_a_generator_refused(tmp_path):
    with fake_rig("replay", tmp_path) as fake:
        fake.content["driver"]["paced"] = False
        with rtident.open_rig(fake.content, tmp_path / "run") as rig:
            with pytest.raises(rtident.InputError, match="no output"):
                rig.play(WAVE_V)
            result = rig.identify()
    assert (result.samples, result.scored_on) == (15_000, "validation")
    with fake_rig("rigol") as fake, pytest.raises(rtident.InputError, match="generator"):
        rtident.open_rig(fake.content, tmp_path / "other")


def test_a_rig_that_is_dropped_ends_its_run(tmp_path):
    opened(tmp_path, driver={"paced": True}).send("start")
    wait_until((tmp_path / "summary.json").exists)
    assert ("dropped" in events(tmp_path)[-1]["message"], recorded(tmp_path)["drive"][-1]) == (True, 0)
