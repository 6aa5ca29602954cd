from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtident
from rtident.base.block import Action, Block
from rtident.base.block import Change as Planned
from rtident.numerics.adapt import hysteresis_learner as learner
from rtident.numerics.adapt.rls import SquareRootRls
from rtident.numerics.hysteresis import terms
from sim_plant import Actuator, Change, Noise, Plant, PlantParameters, Sensor
from tests.support.signals import faded, learnt_model, new_estimator, rich_v, rms, sim_block, tones_v


def fit(drive, measured, rate_hz=1e4, **options):
    return rtident.fit(drive, measured, rate_hz, models=["hysteresis"], **options).models["hysteresis"]


def frozen_share(learning_v, rate_hz=10_000, unseen_hz=(7, 19, 53), settings=None, **parts):
    """The error against the true displacement on 2 s of other tones, as a share of their span."""
    unseen_v = faded(learning_v[-1], tones_v(2, unseen_hz, rate_hz), rate_hz)
    drive_v, parameters = np.append(learning_v, unseen_v), PlantParameters(**parts)
    response = Plant(parameters, rate_hz=rate_hz).process(drive_v)
    fitted = fit(
        drive_v, response.measured_um, rate_hz, validate=len(unseen_v) / len(drive_v), settings=settings
    )
    true_um = np.roll(response.true_um, parameters.sensor.delay_samples)[-len(unseen_v) :]
    return rms(fitted.estimate[-len(unseen_v) :] - true_um) / np.ptp(true_um), fitted


@pytest.mark.parametrize("drives", [1, 8])
def test_the_recursion_is_weighted_least_squares(drives):
    chain = new_estimator(kind="hysteresis").model()._chain()
    u = np.random.default_rng(0).uniform(-0.5, 0.5, 300)
    recursion = SquareRootRls(chain.operators[0], 0, chain.modes.path_sections(0, 0), None, drives)
    recursion.start_from(np.zeros(terms.COUNT), trusted=False)
    recursion.go_on_from(chain.operators[0].state_at_rest(-0.5), -0.5)
    recursion.run(np.array([0.5, -0.5]), np.zeros(2), learning=False)  # so that the state is trusted
    rows = np.empty((len(u), terms.COUNT))
    terms.expand(u, recursion.state.copy(), recursion.shares, rows)
    motions = np.random.default_rng(1).normal(size=(len(u), drives * (drives > 1)))
    d = 1e-4 * np.tanh(3 * u + motions.sum(axis=1))  # far from any outlier
    root = recursion.knowledge().covariance_root
    recursion.run(u, d, motions, learning=True)
    rows = np.hstack([rows, motions])
    expected = np.linalg.solve(rows.T @ rows + np.linalg.inv(root @ root.T), rows.T @ d)
    np.testing.assert_allclose(rows @ recursion.weights, rows @ expected, atol=1e-11)


@pytest.mark.parametrize("family", ["bouc-wen", "preisach"])
def test_it_predicts_unseen_tones_whatever_the_noise(family):
    actuator, learning_v = Actuator(hysteresis=family), rich_v(5)
    clean, fitted = frozen_share(learning_v, actuator=actuator)
    assert clean < 0.0006
    assert fitted.verdict.grade == "good"
    assert fitted.verdict.linear_rmse > 10 * fitted.verdict.frozen_rmse
    for noise in (Noise(spike_probability=0.01), Noise(stable_alpha=1.3, stable_scale_um=0.1)):
        assert frozen_share(learning_v, actuator=actuator, noise=noise)[0] < 0.0008


def test_the_measured_stack(measured_stack):
    result = rtident.fit_file(
        measured_stack, drive=1, measured=5, rate_hz=200, models=["hysteresis"], validate=0.5
    )
    fitted = result.models["hysteresis"]
    assert fitted.frozen.rmse < 0.145
    assert any("one frequency" in warning for warning in fitted.verdict.warnings)


@pytest.mark.parametrize(("rate_hz", "seconds", "speed"), [(200, 20, 0.1), (50_000, 2, 1)])
def test_any_rate(rate_hz, seconds, speed):
    unseen_hz = tuple(speed * hz for hz in (7, 19, 53))
    assert frozen_share(rich_v(seconds, rate_hz, 100 * speed), rate_hz, unseen_hz)[0] < 0.0025


@pytest.mark.parametrize(
    ("learning_v", "delay_samples", "resonance_hz"),
    [(rich_v(3, high_hz=600), 12, 400), (tones_v(4, (5, 25, 45, 65, 85)), 5, 150)],
    ids=["in the band", "above five tones"],
)
def test_a_delay_and_a_lightly_damped_mode(learning_v, delay_samples, resonance_hz):
    actuator = Actuator(resonance_hz=resonance_hz, damping_ratio=0.02, capacitance_uf=0.1)
    share, fitted = frozen_share(learning_v, actuator=actuator, sensor=Sensor(delay_samples=delay_samples))
    assert share < 0.0025
    assert fitted.model.dynamics.resonance_hz == pytest.approx(resonance_hz, rel=0.02)
    assert fitted.model.dynamics.delay_samples == pytest.approx(delay_samples + 0.8, abs=0.5)


def test_dynamics_found_after_the_history_has_wrapped(monkeypatch):
    monkeypatch.setattr(learner, "_HISTORY_SAMPLES", 1 << 15)
    learning_v = np.append(np.zeros(40_000), rich_v(5))
    estimator = new_estimator(kind="hysteresis")
    estimator.process(block := sim_block(learning_v, sensor=Sensor(delay_samples=30)))
    assert round(estimator.model().dynamics.delay_samples) == 30
    assert (estimator.model().predict(block.drive) - block.measured)[-10_000:].std() < 0.1


@pytest.mark.parametrize(("volt", "micrometre", "offset"), [(1e-3, 1e-6, 0), (-20, 1e3, 5e6)])
def test_any_units(volt, micrometre, offset):
    block = sim_block(rich_v(1))
    plain = fit(block.drive, block.measured, validate=0.3)
    scaled = fit(block.drive * volt, block.measured * micrometre + offset, validate=0.3)
    assert scaled.frozen.rmse / micrometre == pytest.approx(plain.frozen.rmse, rel=0.02)


def test_forgetting_follows_drift():
    drift = (Change(at_s=1, over_s=4, gain=1.1, offset_um=2),)
    kept, forgot = (frozen_share(rich_v(10), changes=drift, settings=s)[0] for s in (None, {"memory_s": 1}))
    assert forgot < min(0.004, kept / 3)


@pytest.mark.parametrize("idle_v", [np.full(300_000, 75.0), tones_v(30, (10,))], ids=["constant", "one tone"])
def test_forgetting_does_not_wind_up(idle_v):
    learning_v = rich_v(4)
    share, _ = frozen_share(np.append(learning_v, faded(learning_v[-1], idle_v)), settings={"memory_s": 0.5})
    assert share < 0.0035


@settings(max_examples=5)
@given(st.lists(st.integers(1, 9000), min_size=1, max_size=30))
def test_results_do_not_depend_on_block_size(cuts):
    block = sim_block(rich_v(0.9), sensor=Sensor(delay_samples=9))
    block.drive[:3] = block.drive[4000] = block.measured[5000:5003] = np.nan
    whole, split = (new_estimator(kind="hysteresis", memory_s=0.3) for _ in range(2))
    for change in (Planned(6100, Action.FREEZE), Planned(6333, Action.RESUME)):
        whole.plan(change)
        split.plan(change)
    edges = sorted({0, *cuts, len(block)})
    parts = [split.process(block.part(a, b)).estimate for a, b in pairwise(edges)]
    np.testing.assert_array_equal(np.concatenate(parts), whole.process(block).estimate)
    assert (split.model(), split.scores()) == (whole.model(), whole.scores())
    assert whole.model().dynamics.delay_samples > 5


@settings(max_examples=15)
@given(st.lists(st.floats(), min_size=1, max_size=20), st.integers(0, 9))
def test_no_value_breaks_it(values, seed):
    rng, block = np.random.default_rng(seed), sim_block(rich_v(0.3))
    for signal in (block.drive, block.measured):
        signal[rng.integers(0, len(block), len(values))] = values
    estimator = new_estimator(kind="hysteresis", memory_s=0.1)
    estimator.process(block.part(0, 2000))
    estimator.process(Block(2500, block.drive[2500:], block.measured[2500:], block.railed[2500:]))
    assert np.isfinite(estimator.model().weights).all()


def test_a_saved_model_predicts_a_fresh_actuator_and_warm_starts(tmp_path):
    rtident.save_model(learnt_model(), tmp_path / "m.json")
    model, drive_v = rtident.load_model(tmp_path / "m.json"), faded(0, tones_v(1, (3, 31)))
    response = Plant().process(drive_v)
    assert model == learnt_model()
    assert rms(model.predict(drive_v) - response.true_um) < 0.1
    assert np.ptp(model.predict(np.full(5000, 75.0))) < 1e-9
    warm = rtident.fit(drive_v[:3000], response.measured_um[:3000], 1e4, warm_start=model).models[
        "hysteresis"
    ]
    assert warm.frozen.rmse < 0.15


def test_another_rate_is_refused_and_another_range_is_warned_of():
    with pytest.raises(rtident.InputError, match="learnt at 10000 Hz"):
        learnt_model().predict([50.0], rate_hz=5000)
    with pytest.warns(UserWarning, match="outside 0 to 135"):
        assert np.isfinite(learnt_model().predict(np.linspace(0, 300, 99))).all()


def test_settings_of_another_kind_are_refused():
    with pytest.raises(rtident.InputError, match="taps: does not apply"):
        fit([0, 1.0], [0, 1.0], settings={"taps": 3})
    with pytest.raises(rtident.InputError, match="kind hysteresis, not efln-isr"):
        rtident.fit([0, 1.0], [0, 1.0], 1e4, models=["efln-isr"], warm_start=learnt_model())


def test_a_reset_forgets_the_delay_and_the_mode():
    block = sim_block(rich_v(0.9), sensor=Sensor(delay_samples=9))
    estimator = new_estimator(kind="hysteresis")
    estimator.plan(Planned(len(block) - 50, Action.RESET))
    estimator.process(block.part(0, len(block) - 60))
    assert estimator.model().dynamics.delay_samples >= 8
    estimator.process(block.part(len(block) - 60))
    assert estimator.model().dynamics.delay_samples == 0
