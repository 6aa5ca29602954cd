"""Model files and run folders, including the samples of each format version in tests/stored."""

import json
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rtident
from rtident.files.run_folder import open_run
from rtident.numerics.hysteresis import terms
from tests.support.running import recorded, recorded_signal

STORED = Path(__file__).parents[1] / "stored"
BRANCH = {"frequency_hz": None, "damping_ratio": None, "gain": 2, "step_gain": 0}
EDITED = {"resonance_hz": 300, "damping_ratio": 0.1, "branches": [BRANCH | {"gain": 1}]}


@pytest.mark.filterwarnings("ignore:.*drive values lie outside")
@pytest.mark.parametrize("folder", sorted(STORED.glob("run-v*")), ids=lambda path: path.name)
def test_every_run_format_opens_and_reproduces(folder):
    result, drive = rtident.fit_file(folder), recorded_signal(folder, "drive")
    assert result.samples == json.loads((folder / "summary.json").read_text())["samples"]
    for name, fitted in result.models.items():
        np.testing.assert_allclose(fitted.estimate, recorded_signal(folder, f"estimate/{name}"), atol=1e-4)
        latest = rtident.load_model(folder / "models" / name / "latest.json")
        predicted, stored = (model.predict(drive) for model in (fitted.model, latest))
        # A batch fit may settle a little differently on another processor, and a recursion may not.
        np.testing.assert_allclose(predicted, stored, atol=1e-3 if "v1" in folder.name else 0.1)


@pytest.mark.parametrize("table", sorted(STORED.glob("model-v*.csv")), ids=lambda path: path.name)
def test_every_model_format_predicts_as_it_did(table):
    drive, estimate = np.loadtxt(table, delimiter=",", skiprows=1, usecols=(2, 3)).T
    np.testing.assert_allclose(
        rtident.load_model(table.with_suffix(".json")).predict(drive), estimate, atol=1e-9
    )


@pytest.mark.filterwarnings("ignore:.*drive values lie outside")
@pytest.mark.parametrize("path", sorted(STORED.glob("model-v*.json")), ids=lambda path: path.name)
def test_every_shape_of_model_gives_what_it_gave_when_it_was_stored(path):
    model, pinned = rtident.load_model(path), dict(np.load(path.with_suffix(".npz")))
    drive, tolerance = pinned["drive"], 1e-9 * np.ptp(pinned["estimate"])
    np.testing.assert_allclose(model.predict(drive), pinned["estimate"], rtol=0, atol=tolerance)
    stepper = model.stepper()
    np.testing.assert_allclose([*map(stepper.step, drive)], pinned["estimate"], rtol=0, atol=tolerance)
    np.testing.assert_allclose(
        [[one.frequency_hz, one.damping_ratio] for one in model.modes], pinned["modes"]
    )
    s = model.linearise()
    response = [
        s.C @ np.linalg.solve(z * np.eye(len(s.A)) - s.A, s.B) + s.D
        for z in np.exp(2j * np.pi * np.geomspace(1e-4, 0.4, 12))
    ]
    np.testing.assert_allclose(response, pinned["response"], rtol=1e-8, atol=1e-12)
    if "target" in pinned:  # each drive is searched for, to a tolerance
        found = model.compensate(pinned["target"])
        np.testing.assert_allclose(found, pinned["compensated"], rtol=0, atol=1e-4 * np.ptp(drive))


def test_a_model_with_conditions_gives_what_it_gave_when_it_was_stored():
    model, pinned = rtident.load_model(STORED / "conditions-v3.json"), np.load(STORED / "conditions-v3.npz")
    estimate = model.predict(pinned["drive"], conditions=pinned["celsius"])
    np.testing.assert_allclose(estimate, pinned["estimate"], rtol=0, atol=1e-9 * np.ptp(estimate))


def test_a_model_that_needs_nothing_new_is_saved_as_version_1(tmp_path):
    for name in ("v1-hysteresis", "v1-sovf-isr", "v2-modes", "v2-slip", "v2-large-signal", "v2-paired"):
        name = f"model-{name}.json"
        rtident.save_model(rtident.load_model(STORED / name), tmp_path / name)
        assert json.loads((tmp_path / name).read_text()) == json.loads((STORED / name).read_text())


def test_an_older_run_is_learnt_anew_only_when_asked():
    folder = STORED / "run-v1-reset"
    stored, refined = (rtident.fit_file(folder, validate=share) for share in (None, 0.1))
    assert "was not recomputed" in stored.notes[0]
    assert stored.models["hysteresis"].model == rtident.load_model(folder / "models/hysteresis/latest.json")
    assert (refined.notes, refined.models["hysteresis"].model.weights[terms.START]) == ([], 0)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("surface", {"surface": {"drive_range": [0, 1], "curves": [[0, 0, 0]]}}, "needs 17 curves"),
        ("modes", {"rate_hz": None}, "rate_hz"),
        ("modes", {"rate_hz": 900}, "every mode must lie"),
        ("modes", {"dynamics": {"branches": [BRANCH]}}, "add up to 1"),
        ("modes", {"dynamics": {"resonance_hz": 300}}, "both its frequency and its damping"),
        ("modes", {"dynamics": {"branches": [BRANCH | {"gain": 1, "frequency_hz": 9}]}}, "both its"),
        ("modes", {"dynamics": EDITED}, "Edit that branch too"),
        ("modes", {"trained_range": [0, 1e300]}, "trained_range: 1e.300 lies far outside"),
        ("modes", {"trained_range": [9, 1]}, r"must be \[low, high\]"),
        ("modes", {"start": {"turns": [-1e9]}}, "turns: -1e.09 lies far outside"),
        ("modes", {"weights": [1e200] * 56}, "weights: 1e.200 is far beyond"),
        ("modes", {"scaling": {"drive_range": [0, 1e200], "measured_range": [0, 1]}}, "no signal spans"),
        ("fresh-creep", {"rate_hz": 1e300}, "the sample rate must be"),
    ],
)
def test_damaged_models_of_version_2_are_refused(tmp_path, name, changes, message):
    content = json.loads((STORED / f"model-v2-{name}.json").read_text())
    (tmp_path / "m.json").write_text(json.dumps(content | changes))
    with pytest.raises(rtident.InputError, match=message):
        rtident.load_model(tmp_path / "m.json")


@pytest.mark.filterwarnings("ignore:.*drive values lie outside")
@pytest.mark.parametrize("place", [terms.LINEAR, terms.LOG_CREEP, terms.FAST + 1, terms.COUNT - 3])
@pytest.mark.parametrize("weight", [1e3, -1e7])
def test_a_huge_weight_never_makes_compensate_miss_in_silence(place, weight):
    model = rtident.load_model(STORED / "model-v2-slip.json")
    low, high = model.drive_range
    target = model.predict((low + high) / 2 + 0.15 * (high - low) * np.sin(np.arange(1500) / 200) ** 2)
    weights = np.where(np.arange(terms.COUNT) == place, weight, model.weights)
    model = model.model_copy(update={"weights": tuple(weights)})
    with suppress(rtident.InputError):
        assert np.std((model.predict(model.compensate(target)) - target)[500:]) < 0.02 * np.ptp(target)


def test_a_model_survives_saving_exactly(tmp_path):
    model = rtident.load_model(STORED / "model-v1.json")
    rtident.save_model(model, tmp_path / "m.json")
    assert rtident.load_model(tmp_path / "m.json") == model
    (tmp_path / "m.json").write_text((tmp_path / "m.json").read_text(), encoding="utf-16")
    assert rtident.load_model(tmp_path / "m.json") == model


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 99}, "Upgrade rtident"),
        ({"format": "other"}, "rtident-model"),
        ({"weights": [1.0]}, "needs 35"),
        ({"q": float("nan")}, "q: "),
        ({"kind": "pickle"}, "efln-isr"),
        ({"structure": {"taps": 10**9, "order": 2}}, "structure.taps"),
        ({"scaling": {"drive_range": [1, 1], "measured_range": [0, 1]}}, "scaling.drive_range"),
    ],
)
def test_damaged_models_are_refused(tmp_path, changes, message):
    (path := tmp_path / "m.json").write_text(
        json.dumps(json.loads((STORED / "model-v1.json").read_text()) | changes)
    )
    with pytest.raises(rtident.InputError, match=message):
        rtident.load_model(path)


@given(st.floats(0, 1), st.booleans())
def test_a_run_cut_at_any_byte_opens_with_a_true_prefix(tmp_path_factory, share, zero_tail):
    folder = shutil.copytree(STORED / "run-v1", tmp_path_factory.mktemp("t") / "run")
    whole, content = recorded(folder)["measured"], (folder / "samples.tdms").read_bytes()
    kept = content + bytes(int(share * 999)) if zero_tail else content[: int(share * len(content))]
    (folder / "samples.tdms").write_bytes(kept)
    record = open_run(folder)
    measured = np.concatenate([[], *(block.measured for block in record.blocks())])
    np.testing.assert_array_equal(measured, whole[: record.samples])
    assert record.samples >= len(whole) * (1 if zero_tail else share - 0.45)


def test_a_manifest_cannot_point_outside_its_folder(tmp_path):
    folder = shutil.copytree(STORED / "run-v1", tmp_path / "run")
    manifest = json.loads((folder / "run.json").read_text()) | {"models": ["../other"]}
    (folder / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(rtident.InputError, match="cannot be a name"):
        open_run(folder)


def test_missing_or_repeated_samples_do_not_pass_unseen(tmp_path):
    folder = shutil.copytree(STORED / "run-v1", tmp_path / "run")
    content = (folder / "samples.tdms").read_bytes()
    (folder / "events.jsonl").write_text('{"kind": "ramp_down", "sample": 1e999}\n')
    (folder / "samples.tdms").write_bytes(content[: content.rindex(b"TDSm")])
    assert [" of the 500 samples" in note or "events" in note for note in rtident.fit_file(folder).notes] == [
        True
    ] * 2
    (folder / "samples.tdms").write_bytes(2 * content)
    with pytest.raises(rtident.InputError, match="goes backwards"):
        rtident.fit_file(folder)
