"""Records as they come: several files, a response apart, gaps, no clock, and mistakes in Python."""

import json
import pydoc
import re

import numpy as np
import pytest

import rtident
from tests.support.records import RECORDS, columns, rich_model
from tests.support.running import cli
from tests.support.signals import rms

PAIR = ["--drive", "1", "--measured", "2"]
DRIVE = 5 * np.sin(np.arange(600) / 9) * np.cos(np.arange(600) / 70)


def table(path, header, *signals):
    np.savetxt(path, np.column_stack(signals), delimiter=",", header=header, comments="")
    return path


def summary_of(*arguments):
    result = cli(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def test_several_files_with_a_test_and_a_report(tmp_path):
    *learnt, other = (RECORDS / f"butterfly-{volts}.csv" for volts in (900, 1050, 1200))
    options = ["--drive", "drive", "--measured", "strain", "--test", other, "--model", "hysteresis"]
    summary = summary_of(
        "fit", *learnt, *options, "--save", tmp_path / "m.json", "--report", tmp_path / "r.html"
    )
    drive, strain = columns("butterfly-1200")
    with pytest.warns(UserWarning, match="outside"):
        error = rtident.load_model(tmp_path / "m.json").predict(drive) - strain
    figures = summary["models"]["hysteresis"]
    assert (summary["samples"], summary["scored_on"], summary["records"]) == (800, "test", 2)
    assert figures["frozen"]["rmse"] == pytest.approx(rms(error)) == figures["verdict"]["frozen_rmse"]
    assert figures["frozen_less_offset"]["rmse"] == pytest.approx(error.std())
    page = (tmp_path / "r.html").read_text("utf-8")
    assert all(
        words in page for words in ("butterfly-1050.csv", "Tested on butterfly-1200.csv", "Less the offset")
    )


@pytest.mark.parametrize("kind", ["hysteresis", "efln-isr"])
def test_each_record_has_its_own_offset_and_held_back_end(kind):
    records = [(DRIVE, 2 * DRIVE), (DRIVE[::-1], 2 * DRIVE[::-1])]
    moved = [(u, y + offset) for (u, y), offset in zip(records, (50, -50), strict=True)]
    plain, result = (rtident.fit_records(one, 100, models=[kind], validate=0.25) for one in (records, moved))
    fitted = result.models[kind]
    assert (result.samples, result.held_back_samples, len(fitted.estimate)) == (1200, 300, 1200)
    np.testing.assert_allclose(fitted.estimate[-150:], fitted.model.predict(DRIVE[::-1])[-150:])
    assert fitted.frozen_less_offset.rmse < 1.5 * plain.models[kind].frozen.rmse + 0.01
    assert fitted.frozen.rmse == pytest.approx(50, abs=0.1)  # the model has the mean of the offsets


def test_a_table_with_no_clock_goes_all_the_way(tmp_path):
    learn, test, saved = (
        RECORDS / "saturating-learn.csv",
        RECORDS / "saturating-test.csv",
        tmp_path / "m.json",
    )
    assert "--no-clock" in cli("fit", learn, *PAIR).stderr
    result = cli("report", learn, *PAIR, "--no-clock", "--test", test, "--out", tmp_path / "r.html")
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "r.html").read_text("utf-8"))
    assert (result.exit_code, "Hz" in result.stdout + page, "creep" in result.stdout) == (0, False, False)
    rtident.save_model(rich_model("saturating"), saved)
    assert cli("predict", saved, test, "--drive", 1, "--out", tmp_path / "p.csv").exit_code == 0
    written = np.genfromtxt(tmp_path / "p.csv", delimiter=",", names=True)
    assert np.isnan(written["time_s"]).all()
    assert rms(written["estimate"] - columns("saturating-test")[1]) < 0.3
    target = table(tmp_path / "t.csv", "stroke (mm)", np.linspace(2, 14, 500))
    assert "/s" not in cli("compensate", saved, target, "--out", tmp_path / "d.csv").stderr
    assert (tmp_path / "d.csv").exists()


def test_regular_gaps_cost_no_other_samples(tmp_path):
    path, saved = RECORDS / "regular-gaps.csv", tmp_path / "m.json"
    options = ["--drive", "drive", "--measured", "position", "--model", "hysteresis", "--validate", "0.3"]
    summary = summary_of("fit", path, *options, "--save", saved)
    figures = summary["models"]["hysteresis"]
    assert (summary["lost_samples"], figures["rejected_samples"]) == (348, 0)
    quoted = figures["characteristics"]
    assert abs(quoted["delay_s"] - 0.06) < quoted["delay_uncertainty_s"] < 0.015
    cli("predict", saved, path, "--drive", "drive", "--out", tmp_path / "p.csv")
    error = (
        np.genfromtxt(tmp_path / "p.csv", delimiter=",", names=True)["estimate"] - columns("regular-gaps")[1]
    )
    assert rms(error[-summary["held_back_samples"] :]) == pytest.approx(figures["frozen"]["rmse"])
    assert figures["frozen"]["rmse"] < 0.02


def test_samples_after_a_gap_that_hides_the_drive_are_left_out():
    drive = np.tile(DRIVE, 3)
    measured = np.tanh(drive / 4)
    drive[700:800] = np.nan
    fitted = rtident.fit(drive, measured, 100, models=["hysteresis"]).models["hysteresis"]
    assert (100 < fitted.rejected_samples < 250, fitted.frozen.rmse < 0.01) == (True, True)


@pytest.mark.parametrize("timed", ["drive", "measured"])
def test_the_response_in_a_second_file(timed, tmp_path):
    time_s, files = np.arange(600) / 250, {}
    for role, title, signal in (("drive", "u (V)", DRIVE), ("measured", "x (nm)", DRIVE**3)):
        header, signals = (f"time (s),{title}", [time_s, signal]) if role == timed else (title, [signal])
        files[role] = table(tmp_path / f"{role}.csv", header, *signals)
    result = rtident.fit_file(
        files["drive"], drive="u", measured="x", measured_file=files["measured"], end_s=2
    )
    expected = rtident.fit(DRIVE[:500], DRIVE[:500] ** 3, 250, drive_unit="V", measured_unit="nm")
    assert result.models["efln-isr"].model == expected.models["efln-isr"].model


def test_files_that_do_not_belong_together_are_refused(tmp_path):
    def record(name, rate_hz=100, unit="um", samples=600):
        header = f"u (V),x ({unit}),time (s)"
        return table(tmp_path / name, header, DRIVE[:samples], DRIVE[:samples], np.arange(samples) / rate_hz)

    first = record("a.csv")
    for more, cause in [
        (["--test", record("b.csv", rate_hz=200)], "b.csv was sampled at 200 Hz"),
        (["--test", record("c.csv", unit="nm")], "c.csv is in 'nm'"),
        (["--measured-file", record("d.csv", samples=500)], "d.csv has 500 samples"),
        ([first, "--measured-file", first], "one --measured-file for each"),
        (["--test", first, "--validate", "0.3"], "--validate or --test"),
        ([table(tmp_path / "e.csv", "u", DRIVE)], "e.csv: there is no column"),
        (["--no-clock", "--rate", "5"], "no --rate"),
        ([first] * 200, "from 1 to 200 records"),
    ]:
        result = cli("fit", first, *more, *PAIR)
        assert (result.exit_code, cause in result.stderr) == (2, True), result.stderr


def test_a_test_file_that_is_learnt_from_is_named(tmp_path):
    path = table(tmp_path / "a.csv", "u,x", DRIVE, DRIVE)
    assert "no test of unseen samples" in cli("fit", path, "--test", path, *PAIR, "--no-clock").stderr


def test_a_fit_without_validation_says_so(tmp_path):
    result = cli("fit", table(tmp_path / "a.csv", "u,x", DRIVE, DRIVE), *PAIR, "--rate", 100)
    assert "There was no validation" in " ".join(result.stdout.split())


def test_columns_rows_and_units():
    plain = rtident.fit(DRIVE, DRIVE**3, 100).models["efln-isr"].model
    result = rtident.fit(
        DRIVE[:, None], DRIVE[None] ** 3, np.array([[100]]), drive_unit="V", measured_unit="um"
    )
    model = result.models["efln-isr"].model
    assert (model.weights, model.units.drive, model.units.measured) == (plain.weights, "V", "um")


def test_settings_choose_a_kind_and_a_warm_start(tmp_path):
    result = rtident.fit(DRIVE, DRIVE, 100, settings={"kind": "hysteresis"})
    rtident.save_model(result.models["hysteresis"].model, tmp_path / "m.json")
    warm = rtident.fit(DRIVE, DRIVE, 100, settings={"warm_start": tmp_path / "m.json"})
    assert [(name, one.model.kind) for name, one in warm.models.items()] == [("hysteresis", "hysteresis")]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda _: rtident.fit(DRIVE, DRIVE, np.arange(600) / 100), "time vector"),
        (lambda _: rtident.fit(DRIVE, DRIVE, "100"), "one number of hertz"),
        (lambda _: rtident.fit([[1, 2], [3]], DRIVE, 100), "differ in length"),
        (lambda _: rtident.fit(DRIVE, DRIVE, 100, validate="0.3"), "share between"),
        (lambda _: rtident.fit(DRIVE, DRIVE, 100, test=(DRIVE, DRIVE)), "list of pairs"),
        (
            lambda _: rtident.fit(DRIVE, DRIVE, 100, validate=0.3, test=[(DRIVE, DRIVE)]),
            "`validate` or `test`",
        ),
        (lambda _: rtident.fit(DRIVE, 0 * DRIVE, 100), "stays at 0"),
        (
            lambda _: rtident.fit(DRIVE, DRIVE, 100, models=["efln-isr"], settings={"kind": "sovf-isr"}),
            "kind is",
        ),
        (lambda _: rtident.fit_records([], 100), "from 1 to"),
        (
            lambda _: rtident.fit_records([(DRIVE, DRIVE), (DRIVE, DRIVE[1:])], 100),
            r"records\[1\]: drive has",
        ),
        (lambda _: rtident.fit_file(5), "path or a list"),
        (lambda _: rtident.fit_file(RECORDS / "saturating-test.csv"), "with `drive`"),
        (lambda _: rtident.fit_file(RECORDS / "saturating-test.csv", drive=1, measured=2), "`clock=False`"),
        (
            lambda path: rtident.save_model(rtident.fit(DRIVE, DRIVE, 100), path),
            r'models\["efln-isr"\].model',
        ),
        (
            lambda _: rtident.fit(DRIVE, DRIVE, 100).models["efln-isr"].model.predict(DRIVE, DRIVE),
            "time vector",
        ),
    ],
)
def test_a_mistake_in_python_gets_a_clear_error_without_flags(call, cause, tmp_path):
    with pytest.raises(rtident.InputError, match=cause) as raised:
        call(tmp_path / "m.json")
    assert " --" not in str(raised.value)


def test_help_is_short_and_names_every_argument():
    assert pydoc.render_doc(rtident.Model).count("\n") < 110
    code = rtident.fit.__code__
    assert all(
        name in rtident.fit.__doc__ for name in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    )
