"""The optional blocks of the chain, each learnt from a simulated plant that has its effect."""

import json
from functools import cache

import numpy as np
import pytest

import rtident
from sim_plant import Actuator, Amplifier, Noise, Plant, PlantParameters, Sensor, Stage
from tests.support.realistic import loops_and_noise_v
from tests.support.records import hysteresis
from tests.support.signals import faded, rms
from tests.support.stages import coupled_model, one_axis_model, with_every_block

RATE_HZ = 2000
QUIET = {"noise": Noise(gaussian_um=0.005), "sensor": Sensor(sensitivity_v_per_um=0.1)}
pytestmark = pytest.mark.filterwarnings("ignore:.*drive values lie outside")


def plant(actuator=None, amplifier=None, **others):
    actuator = Actuator(
        **{"resonance_hz": 300, "damping_ratio": 0.05, "creep_per_decade": 0} | (actuator or {})
    )
    return PlantParameters(
        actuator=actuator, amplifier=Amplifier(**amplifier or {"current_limit_ma": 1e5}), **QUIET | others
    )


def learnt_and_error(parameters):
    """The fit, and its error on another drive as a share of the span."""
    learnt_v, tested_v = loops_and_noise_v(5, 1, RATE_HZ), 0.9 * loops_and_noise_v(5, 2, RATE_HZ)
    fitted = hysteresis(
        (learnt_v, Plant(parameters, rate_hz=RATE_HZ).process(learnt_v).measured_um),
        rate_hz=RATE_HZ,
        drive_unit="V",
    )
    true_um = Plant(parameters, rate_hz=RATE_HZ).process(tested_v).true_um
    return fitted, rms(fitted.model.predict(tested_v) - true_um) / np.ptp(true_um)


def blocks_of(model):
    return {
        name
        for name in ("amplifier", "widening", "creep", "integrator", "sensor_curves")
        if getattr(model, name)
    }


def test_a_plain_stack_gets_no_block_and_its_mode_has_its_figures():
    fitted, error = learnt_and_error(plant())
    assert (blocks_of(fitted.model), "slew_limit_per_s" in fitted.characteristics) == (set(), False)
    assert error < 1e-3
    ((mode,), (figures,)) = fitted.modes, fitted.mode_figures
    assert abs(mode.frequency_hz - 300) < figures.frequency_uncertainty_hz < 3
    assert abs(mode.damping_ratio - 0.05) < figures.damping_uncertainty < 0.01
    assert figures.strength == pytest.approx(1, abs=0.15)


def test_an_amplifiers_slew_limit_is_learnt_and_quoted():
    fitted, error = learnt_and_error(plant(amplifier={"current_limit_ma": 27}))
    assert fitted.characteristics["slew_limit_per_s"] == pytest.approx(5000, rel=0.02)
    assert error < 2e-3


def test_creep_acts_on_the_hysteretic_motion():
    fitted, error = learnt_and_error(plant({"creep_per_decade": 0.04, "alpha": 0.5}))
    assert "creep" in blocks_of(fitted.model)
    assert fitted.characteristics["creep_percent_per_decade"] == pytest.approx(3.9, abs=0.6)
    assert error < 1.3e-3


def test_loops_that_widen_with_the_rate_are_learnt():
    fitted, error = learnt_and_error(plant({"widening_per_decade": 0.15}))
    assert fitted.model.widening.shift_per_decade > 0
    assert error < 3e-3


def test_a_leak_gets_an_integrator_and_a_drifting_sensor_does_not():
    fitted, error = learnt_and_error(plant({"leak_per_s": 0.2}))
    assert "integrator" in blocks_of(fitted.model)
    assert error < 3e-3
    drive_v = loops_and_noise_v(5, 1, RATE_HZ)
    drifting_um = Plant(plant(), rate_hz=RATE_HZ).process(drive_v).measured_um + np.linspace(
        0, 3, len(drive_v)
    )
    assert not hysteresis((drive_v, drifting_um), rate_hz=RATE_HZ).model.integrator


def test_a_free_stage_gets_an_integrator_and_a_lag():
    def record(seed):
        force_n = np.repeat(np.random.default_rng(seed).uniform(-1, 1, 40), 100)
        speed, position_mm = 0.0, [0.0]
        for push in force_n[:-1]:
            speed += (50 * push - speed) / 60
            position_mm.append(position_mm[-1] + speed / 1000)
        return force_n, np.array(position_mm)

    force_n, position_mm = record(0)
    model = hysteresis(
        (force_n, position_mm + np.random.default_rng(0).normal(0, 0.002, 4000)), rate_hz=1000
    ).model
    force_n, position_mm = record(1)
    assert model.integrator
    assert rms(model.predict(force_n) - position_mm) < 0.03 * np.ptp(position_mm)


def test_run_out_between_axes_is_learnt_as_a_curve():
    def record(seed):
        drive_v = np.column_stack([loops_and_noise_v(3, 2 * seed + axis, RATE_HZ) for axis in (0, 1)])
        return drive_v, Plant(plant(), rate_hz=RATE_HZ, stage=Stage(runout_um=0.5)).process(drive_v)

    drive_v, response = record(0)
    model = hysteresis((drive_v, response.measured_um), rate_hz=RATE_HZ).model
    drive_v, response = record(1)
    first, second = np.std(model.predict(drive_v) - response.true_um, axis=0)
    assert model.sensor_curves
    assert second < min(1.5 * first, 0.05)


@pytest.mark.parametrize("sensors", [1, 2])
def test_a_model_with_every_block_is_stored_stepped_inverted_and_converted(sensors, tmp_path):
    model = with_every_block(
        coupled_model() if sensors > 1 else one_axis_model([(600, 0.03, 1)], delay_samples=2)
    )
    rtident.save_model(model, tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text())["format_version"] == 3
    loaded = rtident.load_model(tmp_path / "m.json")

    def drive_v(rate_hz):
        time_s = np.arange(0.4 * rate_hz)[:, None] / rate_hz
        return np.squeeze(
            50 + 30 * np.sin(2 * np.pi * time_s * [11, 17][:sensors]) * np.minimum(time_s / 0.1, 1) ** 2
        )

    expected_um, stepper = model.predict(drive_v(1e4)), loaded.stepper()
    np.testing.assert_allclose([*map(stepper.step, drive_v(1e4))], expected_um, atol=1e-9)
    assert rms(loaded.predict(loaded.compensate(expected_um)) - expected_um) < 2e-4 * np.ptp(expected_um)
    assert rms(loaded.at_rate(5e4).predict(drive_v(5e4))[::5] - expected_um) < 3e-3 * np.ptp(expected_um)


def test_linearise_has_the_amplifier_and_the_integrator():
    from scipy.signal import dlsim

    plain = one_axis_model()
    model = with_every_block(plain)
    step = np.append(0, np.ones(20_000))
    response, reference = (dlsim(one.linearise(), step)[1].ravel() for one in (model, plain))
    assert response[1] / response[30] == pytest.approx(1 - np.exp(-2 * np.pi * 0.15), abs=0.02)
    assert (response[-1] - response[10_000]) / (0.05 * 20 / 100) == pytest.approx(1, abs=0.1)
    assert reference[-1] == pytest.approx(reference[10_000])


@cache
def steady_loops(amplitude):
    """As a loop tester takes it: the third time round, and zeroed at its first sample."""
    drive = amplitude * np.sin(2 * np.pi * np.arange(1201) / 400)
    plays, response = np.zeros(12), []
    for value in drive:
        plays = np.clip(plays, value - np.linspace(0, 0.7, 12), value + np.linspace(0, 0.7, 12))
        response.append(np.tanh(2 * plays.mean()) ** 2)
    return drive[800:], np.array(response[800:]) - response[800]


def test_a_loop_testers_records_predict_a_steady_loop_of_another_size():
    model = hysteresis(*map(steady_loops, (0.5, 0.7, 0.85, 1.0)), rate_hz=None).model
    drive, response = steady_loops(0.78)
    assert model.start.steady_loop.zeroed
    assert rms(model.predict(drive) - response) < 0.02 * np.ptp(response)
    assert abs(model.predict(drive, history=[0.0])[0]) > 1e-3


def test_a_calibration_makes_compensation_aim_at_the_true_position():
    model, readings_um = one_axis_model([(600, 0.03, 1)]), np.linspace(0, 40, 21)

    def true_um(reading_um):
        return 1.02 * reading_um + 0.3 * np.sin(np.pi * reading_um / 40)

    calibrated = model.calibrated(readings_um, true_um(readings_um))
    target_um = faded(20, 20 + 12 * np.sin(np.arange(6000) / 200))
    assert rms(true_um(model.predict(calibrated.compensate(target_um))) - target_um) < 0.003
    for readings, references, cause in [
        ([1, 1], [1, 2], "two different"),
        ([1, 2], [1e3, 2e3], "unit"),
        ([1, 2], [1, np.nan], "finite"),
    ]:
        with pytest.raises(rtident.InputError, match=cause):
            model.calibrated(readings, references)
