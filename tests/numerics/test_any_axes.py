"""What holds for one axis holds for several."""

from functools import cache

import numpy as np
import pytest

import rtident
from rtident.numerics.model import Predictor
from rtident.numerics.model.dynamics import Branch, Dynamics, LargeBranches
from tests.support.records import hysteresis
from tests.support.ringing import broadband
from tests.support.signals import faded, rms
from tests.support.springs import multisine, travel
from tests.support.stages import coupled_model, one_axis_model


def noisy(true, seed=0):
    return true + 3e-4 * np.ptp(true, axis=0) * np.random.default_rng(seed).standard_normal(true.shape)


def shares(model, drive, true):
    """Of the span, for each sensor."""
    return np.sqrt(np.mean((Predictor(model).process(drive) - true) ** 2, axis=0)) / np.ptp(true, axis=0)


def spring_record(samples, seed, sensors):
    force = faded(0, 0.6 * multisine(samples, 0.12, seed), 1000)
    position = travel(force, 0.04, "dahl", held=True)
    # The third sensor is on a lever, and also sees the force that was last applied.
    seen = np.column_stack([position, 3 - 0.6 * position, position + 0.3 * np.append(0, force[:-1])])[
        :, :sensors
    ]
    return (force, position) if sensors == 1 else (force[:, None], seen)


@cache
def spring_model(sensors):
    force, position = spring_record(8000, 0, sensors)
    return hysteresis((force, noisy(position)), rate_hz=1000).model


def test_further_sensors_see_the_friction_that_one_sees(tmp_path):
    alone, model = shares(spring_model(1), *spring_record(4000, 1, 1)), spring_model(3)
    force, positions = spring_record(4000, 1, 3)
    assert alone < 5e-4
    assert (shares(model, force, positions) < 1.25 * alone + [0, 0, 5e-5]).all()
    rtident.save_model(model, tmp_path / "m.json")
    assert rtident.load_model(tmp_path / "m.json") == model
    assert '"format_version": 3' in (tmp_path / "m.json").read_text()
    stepper = model.stepper()
    np.testing.assert_allclose(
        [*map(stepper.step, force[:500])], Predictor(model).process(force[:500]), atol=1e-9
    )


@pytest.mark.parametrize("sensors", [1, 3])
def test_a_warm_start_keeps_its_friction_through_a_short_slow_record(sensors):
    warm, force = spring_model(sensors), faded(0, 0.5 * np.sin(np.arange(1500) / 60), 1000)
    position = travel(force, 0.04, "dahl", held=True)
    seen = np.column_stack([position, 3 - 0.6 * position, position + 0.3 * np.append(0, force[:-1])])[
        :, :sensors
    ].squeeze()
    model = hysteresis((force, noisy(seen)), rate_hz=1000, warm_start=warm).model
    test = spring_record(4000, 1, sensors)
    assert (shares(model, *test) < np.maximum(2 * shares(warm, *test), 1e-3)).all()


def stage_record(samples, seed):
    drive_v = broadband(samples, seed, 2)
    return drive_v, Predictor(coupled_model()).process(drive_v)


def test_a_warm_start_of_two_axes_keeps_its_modes_through_a_few_tones():
    drive_v = 50 + 30 * np.sin(np.arange(4000)[:, None] / [60, 83]) * np.linspace(0, 1, 4000)[:, None]
    fitted = hysteresis(
        (drive_v, noisy(Predictor(coupled_model()).process(drive_v))), rate_hz=1e4, warm_start=coupled_model()
    )
    assert fitted.model.modes == coupled_model().modes
    assert (shares(fitted.model, *stage_record(5000, 1)) < 1e-3).all()


def test_two_axes_that_forget_keep_their_cross_talk_and_follow_a_change():
    drive_v, true_um = stage_record(29_000, 0)
    true_um[4000:] *= 1.03
    fitted = hysteresis((drive_v[:24_000], noisy(true_um[:24_000])), rate_hz=1e4, settings={"memory_s": 0.5})
    error_um = (Predictor(fitted.model).process(drive_v) - true_um)[24_000:]
    assert (np.sqrt(np.mean(error_um**2, axis=0)) < 1.5e-3 * np.ptp(true_um, axis=0)).all()
    assert fitted.model.learning.memory_s == 0.5


@pytest.mark.parametrize("turn_samples", [1, 3000])
def test_sensors_that_are_never_valid_at_once_are_both_learnt(turn_samples):
    drive_v, true_um = stage_record(18_000, 0)
    its_turn = (np.arange(len(drive_v))[:, None] // turn_samples + [0, 1]) % 2 == 0
    model = hysteresis((drive_v, np.where(its_turn, noisy(true_um), np.nan)), rate_hz=1e4).model
    assert (shares(model, *stage_record(5000, 1)) < 1.5e-3).all()
    assert [mode.frequency_hz for mode in model.modes] == pytest.approx([600, 1400], rel=0.005)


def test_frozen_is_the_error_of_predict_whatever_the_records_offsets():
    records = [(force, noisy(position) + offset) for (force, position), offset in
               zip((spring_record(1200, seed, 1) for seed in (2, 3)), (-1, 1), strict=True)]  # fmt: skip
    fitted = hysteresis(*records, rate_hz=1000, validate=0.25)
    errors = [(Predictor(fitted.model).process(force) - position)[900:] for force, position in records]
    assert fitted.frozen.rmse == pytest.approx(rms(errors)) == pytest.approx(1, rel=0.1)
    assert fitted.frozen_less_offset.rmse < 0.3


def test_each_sensor_gets_its_resonance_with_an_uncertainty():
    drive_v, true_um = stage_record(10_000, 0)
    verdict = hysteresis((drive_v, noisy(true_um)), rate_hz=1e4, validate=0.2).verdict
    for output in verdict.outputs.values():
        figures = output.characteristics
        assert abs(figures["resonance_hz"] - 600) < figures["resonance_uncertainty_hz"] < 6


def test_friction_is_found_in_a_mode_that_two_drives_load():
    def record(samples, seed):
        forces = np.column_stack(
            [faded(0, 0.5 * multisine(samples, 0.12, 2 * seed + n), 1000) for n in (0, 1)]
        )
        slipping = travel(forces @ [1, -0.4], 0.04, "dahl", held=True)
        return forces, np.column_stack([slipping, 0.3 * slipping + np.append(0, forces[:-1, 1])])

    forces, positions = record(8000, 0)
    model = hysteresis((forces, noisy(positions)), rate_hz=1000).model
    assert model.coupling.friction
    assert (shares(model, *record(4000, 1)) < 1e-3).all()


def test_the_mode_of_one_axis_follows_the_amplitude(tmp_path):
    def branches(hz, gain):
        return (
            Branch(frequency_hz=None, damping_ratio=None, gain=0, step_gain=0),
            Branch(frequency_hz=hz, damping_ratio=0.02, gain=gain, step_gain=0),
        )

    large = LargeBranches(
        amplitude_range=(0.03, 0.2), averaged_samples=512, levels=[branches(570, 1.05)], offset=0.1
    )
    plant = one_axis_model().model_copy(
        update={"dynamics": Dynamics(branches=branches(600, 0.95), large_signal=large)}
    )

    def record(seed, size=1.0):
        drive_v = 50 + size * (broadband(16_000, seed) - 50) * np.interp(
            np.arange(16_000), [0, 8000, 16_000], [0.2, 1, 0.2]
        )
        return drive_v, Predictor(plant).process(drive_v)

    drive_v, true_um = record(0)
    model = hysteresis((drive_v, noisy(true_um)), rate_hz=1e4).model
    assert model.dynamics.large_signal
    assert shares(model, *record(1, 0.7)) < 2e-3
    rtident.save_model(model, tmp_path / "m.json")
    assert rtident.load_model(tmp_path / "m.json") == model
    assert '"format_version": 3' in (tmp_path / "m.json").read_text()


def test_each_path_gets_its_own_fraction_of_a_delay():
    def record(seed):
        drive_v, index = broadband(6000, seed, 2), np.arange(6000)
        late = [
            np.interp(index - lag, index, drive) for lag, drive in zip((3.3, 3.8), drive_v.T, strict=True)
        ]
        return drive_v, np.column_stack(late) @ [[1, 0.1], [-0.15, 1]]

    drive_v, true_um = record(0)
    model = hysteresis((drive_v, noisy(true_um)), rate_hz=1e4).model
    assert (shares(model, *record(1)) < 2e-4).all()
