import numpy as np
import pytest
import scipy.io
import scipy.signal

import rtident
from rtident.numerics.hysteresis import terms
from tests.support.exported import paired_filters, stored_model
from tests.support.records import RICH, rich_model
from tests.support.running import cli
from tests.support.signals import learnt_model
from tests.support.stages import coupled_model, one_axis_model, with_every_block


def export(model, path):
    rtident.save_model(model, path.with_name("m.json"))
    return cli("export", path.with_name("m.json"), "--out", path)


def test_the_command_writes_a_source_and_a_header(tmp_path):
    assert [export(coupled_model(), tmp_path / "stage.c").exit_code for _ in range(2)] == [0, 0]
    assert "void stage_inverse_step(" in (tmp_path / "stage.h").read_text()
    assert "alloc" not in (tmp_path / "stage.c").read_text()


def test_matlab_gets_the_parameters(tmp_path):
    model = learnt_model(delay_samples=20, resonance_hz=300, damping_ratio=0.02)
    assert [export(model, tmp_path / "m.mat").exit_code for _ in range(2)] == [0, 0]
    content = scipy.io.loadmat(tmp_path / "m.mat", simplify_cells=True)
    assert (content["kind"], content["rate_hz"], content["units"]["measured"]) == ("hysteresis", 1e4, "um")
    np.testing.assert_array_equal(content["weights"], model.weights)
    hz, response = scipy.signal.freqz(
        content["dynamics"]["numerator"], content["dynamics"]["denominator"], 5000, fs=1e4
    )
    assert hz[abs(response).argmax()] == pytest.approx(300, abs=5)


@pytest.mark.parametrize("name", RICH)
def test_matlab_gets_what_the_batch_fit_adds(name, tmp_path):
    model = rich_model(name)
    assert export(model, tmp_path / "m.mat").exit_code == 0
    content = scipy.io.loadmat(tmp_path / "m.mat", simplify_cells=True)
    # Through an actuator that is a bare gain, `predict` gives the response of the dynamics alone.
    bare = {"weights": tuple(np.eye(terms.COUNT)[terms.LINEAR]), "surface": None}
    step = np.append(0, np.full(500, 0.1))
    predicted = model.model_copy(update=bare).predict(model.scaling.to_drive(step))
    np.testing.assert_allclose(
        scipy.signal.lfilter(content["dynamics"]["numerator"], content["dynamics"]["denominator"], step),
        (predicted - predicted[0]) / model.scaling.measured_half_span,
        atol=1e-7,
    )
    if model.surface:
        np.testing.assert_array_equal(content["surface"]["curves"], model.surface.curves)


@pytest.mark.parametrize("count", range(1, 9))
def test_matlab_gets_no_polynomial_that_is_not_the_model(count, tmp_path):
    modes = [(hz, 0.02, 1) for hz in np.geomspace(200, 1500, count)]
    assert export(one_axis_model(modes, rate_hz=50_000), tmp_path / "m.mat").exit_code == 0
    dynamics, step = scipy.io.loadmat(tmp_path / "m.mat", simplify_cells=True)["dynamics"], np.ones(50_000)
    rows = np.atleast_2d(dynamics["sections"])
    settled = sum(scipy.signal.lfilter(row[:2], [1, *-row[2:]], step)[-1] for row in rows)
    assert settled == pytest.approx(1)
    if "note" in dynamics:
        assert (count > 2, dynamics["numerator"].size, dynamics["denominator"].size) == (True, 0, 0)
    else:
        whole = scipy.signal.lfilter(dynamics["numerator"], dynamics["denominator"], step)
        assert whole[-1] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("name", ["modes", "slip", "coupled", "paired", "blocks"])
def test_matlab_gets_the_modes_and_the_state_space(name, tmp_path):
    several = {"coupled": coupled_model(3, 2, large_signal=True), "paired": paired_filters()}
    several["blocks"] = with_every_block(one_axis_model([(600, 0.03, 1)]))
    model = several.get(name) or stored_model(name)
    assert export(model, tmp_path / "m.mat").exit_code == 0
    content, linear = scipy.io.loadmat(tmp_path / "m.mat"), model.linearise()
    for key in "ABCD":
        np.testing.assert_array_equal(content["linear"][0, 0][key], getattr(linear, key))
    assert content["linear"][0, 0]["Ts"] == 1 / model.rate_hz
    assert content["modes"][0, 0]["frequency_hz"].ravel().tolist() == [
        one.frequency_hz for one in model.modes
    ]
    content = scipy.io.loadmat(tmp_path / "m.mat", simplify_cells=True)
    if name == "slip":
        assert content["dynamics"]["slip"]["sliders"]["loading"] == model.dynamics.slip.sliders[0].loading
    if name == "blocks":
        assert content["amplifier"]["slew_limit_per_s"] == model.amplifier.slew_limit_per_s
        np.testing.assert_array_equal(content["creep"]["weights"], model.creep.weights)
    if name == "coupled":
        assert [one["name"] for one in content["axes"]["drives"]] == ["drive1", "drive2", "drive3"]
        np.testing.assert_array_equal(content["actuators"][2]["weights"], model.actuators[2].weights)
        np.testing.assert_array_equal(
            content["coupling"]["branches"][1]["gains"], model.coupling.branches[1].gains
        )
        levels = scipy.io.loadmat(tmp_path / "m.mat")["coupling"][0, 0]["large_signal"][0, 0]["levels"]
        assert levels[-1, 0][1, 0]["frequency_hz"] == model.coupling.large_signal.levels[-1][1].frequency_hz


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("own.c", "left alone"),
        ("data.mat", "left alone"),
        ("1 x;.c", "cannot name C"),
        ("m.py", "must end in"),
    ],
)
def test_nothing_else_is_overwritten_or_guessed(name, cause, tmp_path):
    (tmp_path / "own.h").write_text("int mine;")
    scipy.io.savemat(tmp_path / "data.mat", {"x": 1})
    result = export(learnt_model(), tmp_path / name)
    assert (result.exit_code, cause in result.stderr) == (2, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.mat", "m.json", "own.h"]
