import json
import os
import subprocess
import sys

import numpy as np
import pytest

import rtident
from tests.support.running import as_toml, cli, sim_rig
from tests.support.signals import rms, sim_block, tones_v

COLUMNS = ("--drive", "u", "--measured", "x", "--rate", 10_000)


@pytest.fixture(autouse=True)
def record(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    block = sim_block(tones_v(1))
    np.savetxt(
        "data.csv", np.c_[block.drive, block.measured], delimiter=",", header="u (V),x (um)", comments=""
    )
    return block


def test_the_measured_stack(measured_stack):
    result = cli(
        "fit", measured_stack, "--drive", 1, "--measured", 5, "--rate", 200, "--validate", 0.5, "--json"
    )
    summary = json.loads(result.stdout)
    assert (summary["samples"], summary["rate_hz"], summary["lost_samples"]) == (14_155, 200, 0)
    model = summary["models"]["efln-isr"]
    assert model["tracking"]["rmse"] < 0.7 < model["frozen"]["rmse"] < 3


def test_predict_gives_the_frozen_error_that_fit_reported(record):
    summary = json.loads(
        cli("fit", "data.csv", *COLUMNS, "--validate", 0.4, "--save", "m.json", "--json").stdout
    )
    assert cli("predict", "m.json", "data.csv", "--drive", "u", "--out", "out.csv").exit_code == 0
    estimate = np.genfromtxt("out.csv", delimiter=",", names=True)["estimate"]
    assert rms((estimate - record.measured)[6000:]) == pytest.approx(
        summary["models"]["efln-isr"]["frozen"]["rmse"]
    )
    assert rtident.load_model("m.json").units.measured == "um"


def test_held_back_samples_do_not_touch_the_model(record):
    changed = np.r_[record.measured[:6000], 5 * record.measured[6000:] + 400]
    first, second = (
        rtident.fit(record.drive, x, 1e4, validate=0.4).models["efln-isr"] for x in (record.measured, changed)
    )
    assert first.model == second.model
    assert first.model.trained_samples == 6000
    np.testing.assert_array_equal(first.estimate, second.estimate)


def test_predict_starts_from_rest(record):
    estimate = rtident.fit(record.drive, record.measured, 1e4).models["efln-isr"].model.predict([100] * 20)
    assert np.ptp(estimate) < 1e-12


def test_warm_start_goes_on_from_the_model():
    cli("fit", "data.csv", *COLUMNS, "--save", "m.json")
    cli("fit", "data.csv", *COLUMNS, "--warm-start", "m.json", "--save", "m.json")
    assert rtident.load_model("m.json").trained_samples == 20_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "none.csv", *COLUMNS), "cannot read none.csv"),
        (("fit", "data.csv", "--rate", 1), "--drive"),
        (("fit", "data.csv", *COLUMNS, "--rate", "nan"), "positive number"),
        (("fit", "data.csv", *COLUMNS, "--validate", 1), "between 0 and 1"),
        (("fit", "data.csv", *COLUMNS, "--model", "a/b"), "Valid choices: efln-isr"),
        (("fit", "data.csv", *COLUMNS, "--measured", 1), "both column 1"),
        (("fit", "data.csv", *COLUMNS, "--save", "data.csv"), "left alone"),
        (("fit", "data.csv", *COLUMNS, "--save", "no/m.json"), "does not exist"),
        (("fit", "."), "not a run folder"),
        (("run", "none.toml"), "cannot read none.toml"),
        (("run", "data.csv"), "not valid TOML"),
        (("demo", "--duration", -1), "--duration"),
        (("demo", "--broker", "http://localhost"), "mqtt://HOST:PORT"),
        (("demo", "--out", "data.csv"), "in use"),
        (("demo", "--out", "data.csv/run"), "cannot record"),
    ],
)
def test_bad_input_is_status_2_and_one_json_object(arguments, message):
    result = cli(*arguments, "--json")
    assert (result.exit_code, message in result.stderr) == (2, True)
    assert message in json.loads(result.stdout)["error"]


def test_predict_refuses_another_rate_and_spares_other_files():
    cli("fit", "data.csv", *COLUMNS, "--save", "m.json")
    for extra, message in [
        (("--rate", 200, "--out", "o.csv"), "learnt at 10000 Hz"),
        (("--out", "data.csv"), "input as well"),
        (("--out", "m.json"), "left alone"),
    ]:
        result = cli("predict", "m.json", "data.csv", "--drive", 1, *extra)
        assert (result.exit_code, message in result.stderr) == (2, True)


@pytest.mark.parametrize("driver", ["sim", "sim-stage", "replay"])
def test_init_writes_a_rig_that_runs(driver, tmp_path):
    (tmp_path / "data.csv").rename("measurement.csv")
    assert cli("init", "my rig.toml", "--driver", driver).exit_code == 0
    assert json.loads(cli("run", "my rig.toml", "--duration", 0.5, "--json").stdout)["state"] == "stopped"
    assert len(list(tmp_path.glob("runs/*/samples.tdms"))) == 1
    assert cli("init", "my rig.toml").exit_code == 2


def test_help_loads_nothing_heavy():
    script = "import sys, rtident.cli.app; assert not {'numpy', 'numba', 'pydantic'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def in_a_terminal(launch, *arguments):
    ours, theirs = os.openpty()
    command = launch(*arguments, stderr=theirs, env=os.environ | {"TERM": "xterm", "COLUMNS": "100"})
    os.close(theirs)
    screen = b""
    with os.fdopen(ours, "rb", buffering=0) as terminal:
        try:
            while chunk := terminal.read(4096):
                screen += chunk
        except OSError:  # how Linux reports the other end closed
            pass
    return screen.decode(), command.summary()


@pytest.mark.posix
def test_a_terminal_gets_the_live_view_and_progress_bars(launch):
    screen, summary = in_a_terminal(
        launch, "demo", "--no-dashboard", "--duration", 2.5, "--out", "[bold]run", "--json"
    )
    assert all(text in screen for text in ("frozen RMSE", "converging", "lost 0", "\x1b[", "[bold]run"))
    screen, fitted = in_a_terminal(launch, "fit", "[bold]run", "--json")
    assert "fitting" in screen
    assert fitted["models"] == summary["models"]


def test_predict_refuses_another_unit_and_writes_no_infinity(tmp_path):
    cli("fit", "data.csv", *COLUMNS, "--save", "m.json")
    (tmp_path / "mv.csv").write_text("u (mV)\n1.5\n2.5\n")
    assert "'mV'" in cli("predict", "m.json", "mv.csv", "--drive", 1, "--out", "o.csv").stderr
    rtident.save_model(rtident.load_model("m.json").model_copy(update={"weights": (1e308,) * 35}), "m.json")
    assert "overflowed" in cli("predict", "m.json", "data.csv", "--drive", 1, "--out", "o.csv").stderr
    assert "inf" not in (tmp_path / "o.csv").read_text()


def test_python_callers_habits(record):
    masked = np.ma.masked_greater(np.where(np.arange(10_000) % 10, record.measured, 9999), 9000)
    fitted = rtident.fit(record.drive, masked, 1e4, settings={"taps": np.int64(3)}).models["efln-isr"]
    assert (fitted.rejected_samples, fitted.model.structure.taps) == (1000, 3)
    options = {"drive": 1, "measured": 2, "rate_hz": 1e4}
    assert list(rtident.fit_file("data.csv", models="efln-isr", **options).models) == ["efln-isr"]
    for mistake in ({"warm_start": "m.json"}, {"decimal": "."}):
        with pytest.raises(rtident.InputError, match=next(iter(mistake))):
            rtident.fit_file("data.csv", **options, **mistake)


def test_a_usage_error_is_json_too(launch):
    assert "bad arguments" in launch("demo", "--json", "--duration", "abc").summary(status=2)["error"]


def test_a_closed_pipe_does_not_change_the_exit_status(launch):
    reader, writer = os.pipe()
    os.close(reader)
    command = launch("demo", "--duration", 0.3, stdout=writer, stderr=writer)
    os.close(writer)
    assert command.process.wait(200) == 0


def test_huge_estimates_do_not_corrupt_memory(launch, tmp_path):
    sine = {"kind": "sine", "frequency_hz": 10, "offset_v": 75, "amplitude_v": 60}
    models = {"a": {"mu_w": 1e300, "mu_q": 1e300}, "b": {"mu_w": 1e100, "mu_q": 1e100}}
    (tmp_path / "rig.toml").write_text(as_toml(sim_rig(excitation=sine, models=models)))
    summary = launch("run", "rig.toml", "--json", env=os.environ | {"PYTHONMALLOC": "debug"}).summary()
    assert summary["samples"] == 10_000
