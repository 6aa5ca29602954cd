"""Conditions that scale the gain, through Python, the commands, a rig file and the C."""

import shutil
from functools import cache

import numpy as np
import pytest

import rtident
from rtident.numerics.signals import Units
from rtident.rig.models import ModelSettings, starting_model
from sim_plant import Actuator, Amplifier, Plant, PlantParameters, Temperature
from tests.support.exported import Exported
from tests.support.realistic import loops_and_noise_v
from tests.support.running import cli
from tests.support.signals import faded, rms

RATE_HZ = 1000
pytestmark = pytest.mark.filterwarnings("ignore:.*drive values lie outside")


def record(seed, **temperature):
    drive_v = (1 - 0.1 * seed) * loops_and_noise_v(5, seed, RATE_HZ)
    parameters = PlantParameters(
        actuator=Actuator(resonance_hz=200, creep_per_decade=0),
        amplifier=Amplifier(current_limit_ma=1e5),
        temperature=Temperature(
            **{"celsius": 25, "swing_k": 5, "period_s": 4, "gain_per_k": 0.004} | temperature
        ),
    )
    return drive_v, Plant(parameters, rate_hz=RATE_HZ).process(drive_v)


@cache
def result():
    drive_v, response = record(0)
    return rtident.fit(drive_v, response.measured_um, RATE_HZ, conditions=response.celsius, validate=0.1)


def model():
    return result().models["hysteresis"].model


def test_the_gain_follows_the_temperature():
    drive_v, response = record(1, period_s=7)
    assert rms(model().predict(drive_v, conditions=response.celsius) - response.true_um) < 0.05
    assert rms(model().predict(drive_v, conditions=25) - response.true_um) > 0.3
    assert model().conditions.each[0].gains == pytest.approx([0.004], rel=0.05)
    assert rms((result().models["hysteresis"].estimate - record(0)[1].true_um)[-500:]) < 0.05
    target_um = faded(5, 28 + 10 * np.sin(np.arange(5000) / 100), RATE_HZ)
    drive_v = model().compensate(target_um, conditions=response.celsius)
    assert rms(model().predict(drive_v, conditions=response.celsius) - target_um) < 0.005


def test_it_refuses_to_run_without_them_unless_they_are_constant():
    drive_v = record(1)[0]
    for use in (
        lambda m: m.predict(drive_v),
        lambda m: m.compensate([20.0]),
        lambda m: m.stepper(),
        lambda m: m.linearise(),
    ):
        with pytest.raises(rtident.InputError, match="depends on condition1"):
            use(model())
        use(model().at_conditions(28))
    np.testing.assert_allclose(
        model().at_conditions(28).predict(drive_v), model().predict(drive_v, conditions=28)
    )
    with pytest.raises(rtident.InputError, match="learnt without conditions"):
        model().at_conditions(28).predict(drive_v, conditions=28)
    with pytest.raises(rtident.InputError, match="depends on"):
        starting_model(None, ModelSettings(), RATE_HZ, Units(), model().scaling.model_copy, model())
    warm = starting_model(
        None, ModelSettings(conditions=[28]), RATE_HZ, Units(), model().scaling.model_copy, model()
    )
    assert warm.scaling == model().at_conditions(28).scaling


@pytest.mark.parametrize(
    ("conditions", "cause"),
    [
        ([25, 26], "2 samples"),
        ([25, np.nan, 25], "no usable value at sample 1"),
        (np.ones((3, 2)), "shape"),
        (298, "Check their unit"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is extrapolated")
def test_bad_conditions_are_named(conditions, cause):
    with pytest.raises(rtident.InputError, match=cause):
        model().predict([1.0, 2, 3], conditions=conditions)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"conditions": np.full(5000, 25.0)}, "stays at 25"),
        ({"conditions": np.arange(100.0)}, "100 samples"),
        ({"conditions": np.full(5000, np.nan)}, "no usable value"),
        ({"conditions": np.arange(5000.0), "models": ["efln-isr"]}, "only a hysteresis"),
        ({"conditions": np.arange(5000.0), "test": [([1.0, 2], [1.0, 2])]}, "fit_records"),
    ],
)
def test_a_fit_names_bad_conditions(options, cause):
    drive_v, response = record(0)
    with pytest.raises(rtident.InputError, match=cause):
        rtident.fit(drive_v, response.measured_um, RATE_HZ, **options)


def test_the_commands_take_a_column_or_a_constant(tmp_path):
    drive_v, response = record(0)
    logged = np.where(np.arange(5000) % 50 == 0, response.celsius, np.nan)  # a slow thermometer
    table = np.column_stack([np.arange(5000) / RATE_HZ, drive_v, response.measured_um, logged])
    np.savetxt(
        data := tmp_path / "a.csv", table, delimiter=",", header="time_s,drive,measured,celsius", comments=""
    )
    saved, out = tmp_path / "m.json", tmp_path / "out.csv"
    learnt = cli(
        "fit", data, "--drive", "drive", "--measured", "measured", "--condition", "celsius", "--save", saved
    )
    assert "for a unit of celsius" in learnt.stderr
    assert "depends on celsius" in cli("predict", saved, data, "--drive", "drive", "--out", out).stderr
    cli("predict", saved, data, "--drive", "drive", "--condition", "celsius", "--out", out)
    assert rms(np.loadtxt(out, delimiter=",", skiprows=1)[:, 3] - response.true_um) < 0.05

    table[:, 2] = faded(5, 28 + 10 * np.sin(np.arange(5000) / 100), RATE_HZ)
    np.savetxt(data, table, delimiter=",", header="time_s,drive,wanted,celsius", comments="")
    cli(
        "compensate",
        saved,
        data,
        "--target",
        "wanted",
        "--condition",
        "celsius",
        "--out",
        found := tmp_path / "d.csv",
    )
    target_um, found_v = np.loadtxt(found, delimiter=",", skiprows=1)[:, 2:].T
    np.testing.assert_allclose(target_um, table[:, 2])
    assert rms(rtident.load_model(saved).predict(found_v, conditions=response.celsius) - target_um) < 0.02

    (calibration := tmp_path / "c.csv").write_text("reading,reference\n0,0\n30,30.6\n60,61.2\n")
    cli("export", saved, "--at-condition", 28, "--calibration", calibration, "--out", tmp_path / "plain.json")
    np.testing.assert_allclose(
        rtident.load_model(tmp_path / "plain.json").predict(drive_v),
        1.02 * rtident.load_model(saved).predict(drive_v, conditions=28),
        atol=1e-6,
    )


@pytest.mark.posix
@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_c_takes_them_with_each_sample(tmp_path):
    drive_v, flags = record(1)[0], ["-O0", "-DCONDITION=29"]
    expected_um = model().predict(drive_v, conditions=29)
    np.testing.assert_allclose(Exported(model(), tmp_path, flags=flags).run(drive_v), expected_um, atol=1e-9)
    target_um = faded(5, 28 + 10 * np.sin(np.arange(3000) / 100), RATE_HZ)
    program = Exported(model(), tmp_path, inverse=True, flags=flags)
    reached_um = model().predict(program.run(target_um), conditions=29)
    assert rms(reached_um[program.lag :] - target_um[: -program.lag]) < 0.01
