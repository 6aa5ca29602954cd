"""The batch fit: what it learns, what it refuses to invent, and that all of it can be used."""

import tracemalloc

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import rtident
from rtident.base.block import Block
from rtident.numerics.adapt.estimator import Estimator
from rtident.numerics.model import Predictor
from rtident.numerics.model.dynamics import Dynamics
from rtident.numerics.record import Part, Record
from rtident.numerics.regression import excerpts
from rtident.numerics.scaling import Scaling
from rtident.numerics.signals import Units
from rtident.numerics.solver.samples import Samples
from rtident.numerics.solver.weight_parameters import BasisColumns, BasisKey
from sim_plant import Noise, Plant, PlantParameters
from tests.support.records import RICH, columns, five_plays, hysteresis, rich_fit, rich_model, tones
from tests.support.signals import faded, learnt_model, rich_v, rms, sim_block, tones_v


def share(model, drive, measured):
    return rms(model.predict(drive) - measured) / np.ptp(measured)


def test_one_settled_butterfly():
    model = rich_model("butterfly")
    assert share(model, *columns("butterfly-1200")) < 0.003
    assert model.start.turns[-1] == -1200  # it starts on the way up
    with pytest.raises(rtident.InputError, match="does not follow the drive"):
        model.compensate([600.0])


def test_three_butterflies_predict_a_fourth_whatever_their_offsets():
    learnt = [columns(f"butterfly-{volts}") for volts in (900, 1050, 1350)]
    moved = [(drive, strain + offset) for (drive, strain), offset in zip(learnt, (400, -900, 0), strict=True)]
    drive, strain = columns("butterfly-1200")
    fitted = hysteresis(*moved, rate_hz=200, test=[(drive, strain)])
    error = fitted.model.predict(drive) - strain
    assert fitted.frozen.rmse == pytest.approx(rms(error))
    assert fitted.frozen_less_offset.rmse == pytest.approx(error.std())
    assert error.std() < 0.006 * np.ptp(strain)
    assert (fitted.verdict.grade, "offset has moved" in " ".join(fitted.verdict.text)) == ("poor", True)


def test_a_saturating_loop_without_a_clock_is_learnt_and_inverted():
    fitted, (drive, stroke) = rich_fit("saturating"), columns("saturating-test")
    assert share(fitted.model, drive, stroke) < 0.02
    assert (fitted.model.rate_hz, fitted.verdict.band_hz, fitted.verdict.spikes) == (None, None, 0)
    assert not any(word in " ".join(fitted.verdict.text) for word in ("Hz", "creep", "delay"))
    target = 8 + 6 * np.sin(np.arange(3000) / 150)
    drive_a = fitted.model.compensate(target)
    assert abs(fitted.model.predict(drive_a) - target).max() < 0.1
    assert 0.9 < drive_a.min() < drive_a.max() < 2.1  # it never runs off along a flat part
    np.testing.assert_allclose(
        fitted.model.predict(np.repeat(drive, 3), 5000)[::3], fitted.model.predict(drive)
    )


def test_one_tone_gets_no_delay_and_no_mode():
    fitted = hysteresis(columns("slow-sine"), rate_hz=2000)
    assert fitted.model.dynamics == Dynamics()
    assert fitted.characteristics.keys() == {"gain", "loop_width_percent", "loop_hz"}
    assert fitted.characteristics["loop_width_percent"] == pytest.approx(21.7, abs=1)


def test_three_modes_are_found_and_undone():
    fitted = rich_fit("three-modes")
    ringing = [one for one in fitted.model.dynamics.branches if (one.damping_ratio or 1) < 0.5]
    assert [one.frequency_hz for one in ringing] == pytest.approx([310, 840, 1500], rel=0.005)
    assert [one.damping_ratio for one in ringing] == pytest.approx([0.02, 0.015, 0.01], rel=0.1)
    assert fitted.frozen.rmse < 0.03
    target = faded(28, 28 + 10 * np.sin(2 * np.pi * 100 * np.arange(6000) / 1e4))
    assert rms(fitted.model.predict(fitted.model.compensate(target)) - target) < 0.03


def test_creep_from_switching_on_is_part_of_the_model():
    fitted = rich_fit("switched-on")
    assert not fitted.model.start.settled
    assert fitted.frozen.rmse < 0.05


def test_the_measured_loops(public_data):
    (path,) = (public_data / "afm-z-piezo").glob("*.h5")
    names = {"drive": "0/height (piezo)", "measured": "0/height (measured)"}
    fitted = rtident.fit_file(path, **names, rate_hz=2000, models=["hysteresis"]).models["hysteresis"]
    assert fitted.frozen.rmse < 0.0005 * np.ptp(fitted.model.scaling.measured_range)
    path = public_data / "mr-damper" / "ensaio.A.1.mat"
    result = rtident.fit_file(
        path, drive="dist", measured="forc", rate_hz=100, models="hysteresis", validate=0.3
    )
    assert result.models["hysteresis"].frozen.rmse < 0.025 * result.models["hysteresis"].verdict.span


def test_one_loop_size_still_predicts_the_others(public_data):
    learnt, other = (public_data / "piezo-ntu" / name for name in ("Model_Vi_Do.dat", "Test_Vi_Do_Di.dat"))
    options = {"drive": 1, "measured": 5, "rate_hz": 200, "start_s": 0.1, "models": ["hysteresis"]}
    assert rtident.fit_file(learnt, test=other, **options).models["hysteresis"].frozen_less_offset.rmse < 0.45


@pytest.mark.parametrize("damage", ["spikes", "burst", "overload"])
def test_outliers_do_not_move_it(damage):
    drive, stroke = columns("saturating-learn")
    if damage == "spikes":
        stroke[np.random.default_rng(0).random(len(stroke)) < 0.05] += 30
    else:
        stroke[200:212] = -40 if damage == "burst" else 9.9e37
    assert share(hysteresis((drive, stroke), rate_hz=None).model, *columns("saturating-test")) < 0.02


def test_a_level_that_only_the_fade_in_visits_is_no_outlier():
    drive_v = faded(0, 100 + (tones_v(8, (3, 7, 11), 1000) - 75) / 3, 1000)
    response = Plant(rate_hz=1000).process(drive_v)
    fitted = hysteresis((drive_v, response.measured_um), rate_hz=1000, validate=0.3)
    assert abs(fitted.model.predict(drive_v) - response.true_um).max() < 0.5
    assert (fitted.model.drive_range[0], fitted.verdict.drive_range[0] > 75) == (0, True)


@pytest.mark.parametrize("name", RICH)
@pytest.mark.filterwarnings("ignore:.*drive values lie outside")
def test_what_it_learns_is_saved_and_stays_tame(name, tmp_path):
    model = rich_model(name)
    rtident.save_model(model, tmp_path / "m.json")
    assert rtident.load_model(tmp_path / "m.json") == model
    (low, high), (lowest, highest) = model.drive_range, model.scaling.measured_range
    turns = np.random.default_rng(1).uniform(1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low, 60)
    predicted = model.predict(np.interp(np.arange(60_000) / 1000, range(60), turns))
    assert (
        lowest - (highest - lowest) / 2 < predicted.min() < predicted.max() < highest + (highest - lowest) / 2
    )


@pytest.mark.parametrize("name", RICH)
def test_the_fit_the_recursion_and_the_prediction_compute_the_same(name):
    model = rich_model(name)
    drive = np.interp(np.sin(np.arange(900) / 23) * np.cos(np.arange(900) / 200), [-1, 1], model.drive_range)
    expected = model.predict(drive)
    predictor = Predictor(model)
    np.testing.assert_allclose(
        np.concatenate([*map(predictor.process, np.split(drive, [1, 1, 400]))]), expected
    )
    block, tolerance = Block(0, drive, drive * np.nan, drive > np.inf), 1e-3 * np.ptp(expected)
    np.testing.assert_allclose(Estimator("m", model).process(block).estimate, expected, atol=tolerance)
    record = Record(
        900, model.step_rate_hz, Units(), lambda: iter([Block(0, drive, expected, drive > np.inf)])
    )
    samples = Samples(excerpts.take_excerpts([Part(record)], model.scaling, model.step_rate_hz), 1000)
    (block,), modes = model._chain().operators, model._chain().modes
    knots = block.arrays[2].shape[1] * bool(block.surface)
    key = BasisKey(
        0, (model.start,), knots, tuple(block.arrays[3]), block.amplifier, block.widening, block.creep
    )
    table = BasisColumns(samples).through_modes(modes, key)
    np.testing.assert_allclose(table @ np.append(block.weights, block.arrays[2]), samples.d, atol=1e-9)


def test_memory_is_bounded_on_a_record_of_any_length():
    drive = np.sin(np.arange(1 << 16) * (2 * np.pi / 1024))
    scaling, peaks = Scaling(drive_range=(-1, 1), measured_range=(-1, 1)), []
    for blocks in (16, 16, 80):  # the first loads the kernels

        def stream(blocks=blocks):
            return (Block(n * len(drive), drive, drive, drive > 9) for n in range(blocks))

        tracemalloc.start()
        taken = excerpts.take_excerpts(
            [Part(Record(blocks * len(drive), 1e4, Units(), stream))], scaling, 1e4
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
    assert taken.usable_samples == 80 * len(drive)
    assert taken.each[-1].first_sample > 70 * len(drive)


def test_excerpts_of_a_long_record_give_as_good_a_model(monkeypatch):
    monkeypatch.setattr(excerpts, "MAX_SAMPLES", 100_000)
    drive_v = rich_v(30)
    response = Plant().process(drive_v)
    model = hysteresis((drive_v, response.measured_um), rate_hz=1e4).model
    assert rms(model.predict(drive_v) - response.true_um) < 0.03


def test_a_warm_start_claims_only_the_new_range():
    drive_v = 5 + rich_v(1) * 20 / 135
    block = sim_block(drive_v)
    for start in (
        learnt_model(),
        rtident.fit(rich_v(1), sim_block(rich_v(1)).measured, 1e4).models["efln-isr"].model,
    ):
        (fitted,) = rtident.fit(drive_v, block.measured, 1e4, warm_start=start).models.values()
        assert fitted.model.drive_range == pytest.approx((5, 25), abs=0.3)


def test_a_warm_start_keeps_what_a_short_record_cannot_show():
    drive, stroke = columns("saturating-learn")
    warm = hysteresis((drive[:125], stroke[:125]), rate_hz=None, warm_start=rich_model("saturating"))
    assert share(warm.model, *columns("saturating-test")) < 0.01
    cold = hysteresis((drive[:125], stroke[:125]), rate_hz=None)
    assert share(cold.model, *columns("saturating-test")) > 0.02


@pytest.mark.parametrize("kind", ["hysteresis", "efln-isr"])
def test_a_scaling_that_is_too_narrow_is_not_kept(kind):
    narrow_v, wide_v = 5 + rich_v(0.5) * 10 / 135, rich_v(0.5)
    start = rtident.fit(narrow_v, sim_block(narrow_v).measured, 1e4, models=[kind]).models[kind].model
    warm, cold = (
        rtident.fit(wide_v, sim_block(wide_v).measured, 1e4, models=[kind], warm_start=one)
        for one in (start, None)
    )
    assert warm.models[kind].model == cold.models[kind].model
    assert "too narrow" in warm.notes[0]


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.integers(3, 1500), st.sampled_from([None, 3.0, 5e4]))
@pytest.mark.filterwarnings("ignore:.*drive values lie outside")
def test_any_record_gives_a_usable_model_or_a_clear_error(tmp_path_factory, seed, samples, rate_hz):
    rng = np.random.default_rng(seed)
    drive = [rng.normal(size=samples), rng.normal(size=samples).cumsum(), np.arange(samples) // 50 % 2.0][
        seed % 3
    ]
    measured = [rng.normal(size=samples), scipy.signal.lfilter([1], [1, -1], drive), drive**2][seed // 3 % 3]
    for signal in (drive, measured):
        signal[rng.random(samples) < rng.choice([0, 0.02, 0.5])] = rng.choice([np.nan, np.inf, 1e12])
    try:
        fitted = hysteresis((drive, measured), rate_hz=rate_hz, validate=rng.choice([0, 0.3]))
    except rtident.InputError:
        return
    rtident.save_model(fitted.model, path := tmp_path_factory.mktemp("m") / "m.json")
    assert np.isfinite(rtident.load_model(path).predict(np.linspace(*fitted.model.drive_range, 99))).all()


def test_a_noisy_sensor_adds_no_structure():
    drive_v = rich_v(1)
    response = Plant(PlantParameters(noise=Noise(gaussian_um=2))).process(drive_v)
    model = hysteresis((drive_v, response.measured_um), rate_hz=1e4).model
    assert (model.surface, model.dynamics.branches) == (None, ())
    assert rms(model.predict(drive_v) - response.true_um) < 0.25


def test_a_filter_that_is_only_run_keeps_its_weights_and_its_range():
    narrow_v, wide_v = 5 + rich_v(0.5) * 10 / 135, 5 + rich_v(0.5) * 14 / 135
    start = rtident.fit(narrow_v, sim_block(narrow_v).measured, 1e4).models["efln-isr"].model
    result = rtident.fit(
        wide_v, sim_block(wide_v).measured, 1e4, warm_start=start, settings={"mu_w": 0, "mu_q": 0}
    )
    model = result.models["efln-isr"].model
    assert (model.weights, model.drive_range) == (start.weights, start.drive_range)


@pytest.mark.parametrize("seed", range(1, 7))
@pytest.mark.parametrize("size", [1, 0.2])
@pytest.mark.filterwarnings("ignore:.*drive values lie outside")
def test_a_plant_beyond_its_terms_gets_no_wild_weights_and_no_invented_start(seed, size):
    drive = size * tones(seed)
    noise = np.random.default_rng(0).normal(0, 0.02, len(drive))
    model = hysteresis((drive, five_plays(drive) + noise), rate_hz=1000).model
    ramps, other = (
        size * np.interp(np.arange(1500), [0, 500, 1000, 1500], [0, 110, 0, 50]),
        size * tones(seed + 50),
    )
    assert model.start.turns is None
    assert share(model, ramps, five_plays(ramps)) < 0.025
    assert share(model, other, five_plays(other)) < 0.015


def test_a_warm_start_in_another_unit_starts_afresh():
    block = sim_block(rich_v(0.5))
    result = rtident.fit(block.drive, block.measured / 1000, 1e4, warm_start=learnt_model())
    assert "another unit" in result.notes[0]
    assert result.models["hysteresis"].frozen.rmse < 4e-5
