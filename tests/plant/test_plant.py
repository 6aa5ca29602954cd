import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

from sim_plant import Actuator, Amplifier, Change, Noise, Plant, PlantParameters, Sensor
from sim_plant._dynamics import CREEP_TIMES_S, Dynamics


def plant(seed=0, **parameters):
    return Plant(PlantParameters(**parameters), seed=seed)


def settled_loop(peak_v, frequency_hz=1):
    period = round(1e4 / frequency_hz)
    drive_v = peak_v / 2 * (1 - np.cos(2 * np.pi * np.arange(4 * period) / period))
    position_um = Plant().process(drive_v).true_um[-period:]
    width_um = (position_um[: period // 2 : -1] - position_um[1 : period // 2]).max()
    return np.ptp(position_um), width_um / np.ptp(position_um)


@pytest.mark.parametrize("frequency_hz", [0.2, 1, 5])
def test_stroke_and_loop_width(frequency_hz):
    stroke_um, width = settled_loop(150, frequency_hz)
    assert stroke_um == pytest.approx(58.83, rel=0.001 if frequency_hz == 1 else 0.02)
    assert 0.10 < width < 0.15


def test_small_loops_are_narrower():
    assert settled_loop(20)[1] < 0.6 * settled_loop(150)[1]


def test_integration_matches_scipy():
    actuator, amplifier = Actuator(), Amplifier(current_limit_ma=200)
    slew, omega = 1e3 * 200 / actuator.capacitance_uf, 2 * np.pi * actuator.resonance_hz

    def derivative(_, state, target_v):
        v, h, x, speed, *lags = state
        dv = np.clip((target_v - v) * 2 * np.pi * amplifier.bandwidth_hz, -slew, slew)
        dh = actuator.alpha * dv - actuator.beta_per_v * abs(dv) * h - actuator.gamma_per_v * dv * abs(h)
        force = v - h + actuator.creep_per_decade * sum(lags)
        acceleration = omega**2 * (force - x) - 2 * actuator.damping_ratio * omega * speed
        return [dv, dh, speed, acceleration, *((v - h - np.array(lags)) / CREEP_TIMES_S)]

    # It starts with a step, which meets the current limit and rings the mode.
    drive_v = 75 + 60 * np.sin(2 * np.pi * 45 * np.arange(250) / 1e4)
    states = [np.zeros(9)]
    for target_v in drive_v:
        states.append(
            solve_ivp(derivative, (0, 1e-4), states[-1], args=(target_v,), rtol=1e-8, atol=1e-9).y[:, -1]
        )
    voltage_v, position_v = Dynamics(actuator, amplifier, 1e4).advance(drive_v)
    np.testing.assert_allclose(voltage_v, np.array(states)[1:, 0], atol=1e-4)
    np.testing.assert_allclose(position_v, np.array(states)[1:, 2], atol=0.05)  # 0.04 % of the stroke


def test_creep_is_linear_in_log_time():
    position_um = Plant(rate_hz=100).process(np.full(10_001, 100.0)).true_um
    np.testing.assert_allclose(np.diff(position_um[[100, 1000, 10_000]]) / position_um[10], 0.015, rtol=0.1)


def test_a_step_rings_at_the_resonance():
    position_um = plant(actuator=Actuator(resonance_hz=800, damping_ratio=0.01)).process([2.0] * 1000).true_um
    assert 10 * abs(np.fft.rfft(position_um - position_um.mean())).argmax() == pytest.approx(800, abs=10)


def test_current_limit_caps_the_slew():
    voltage_v = plant(amplifier=Amplifier(current_limit_ma=100)).process([150.0] * 50).actuator_v
    np.testing.assert_allclose(np.diff(voltage_v), 0.1 / 5.4e-6 / 1e4)


def test_converters_round_and_rail():
    response = Plant(rate_hz=10).process(np.linspace(10, 10.2, 400))
    np.testing.assert_allclose(np.diff(np.unique(response.actuator_v.round(9))), 20 * 20 / 2**14, atol=1e-8)
    assert np.diff(np.unique(response.measured_um)).min() == pytest.approx(20 / 2**16 / 0.008)
    clipped = plant(sensor=Sensor(adc_range_v=0.2)).process(np.linspace(0, 150, 1000))
    assert clipped.measured_um.max() == pytest.approx(25, abs=0.01)
    assert (clipped.railed[0], clipped.railed[-1]) == (False, True)


def noise_um(**noise):
    fine = Sensor(adc_bits=40, adc_range_v=1000)
    return plant(noise=Noise(**{"gaussian_um": 0} | noise), sensor=fine).process(np.zeros(50_000)).measured_um


def test_noise_has_the_stated_distributions():
    assert stats.kstest(noise_um(gaussian_um=0.5), stats.norm(scale=0.5).cdf).pvalue > 0.001
    for alpha in (1.0, 1.6, 2.0):
        stable = noise_um(stable_scale_um=0.5, stable_alpha=alpha)
        for t in (1, 3):
            assert np.cos(t * stable).mean() == pytest.approx(np.exp(-((0.5 * t) ** alpha)), abs=0.01)
    spikes = noise_um(spike_probability=0.02, spike_um=9)
    assert [(spikes > 8).mean(), (spikes < -8).mean()] == pytest.approx([0.01, 0.01], abs=0.002)


def test_scheduled_step_and_drift():
    drive_v = np.full(4000, 50.0)
    changes = (Change(at_s=0.1, gain=2), Change(at_s=0.2, over_s=0.1, offset_um=4))
    changed, plain = plant(changes=changes).process(drive_v).true_um, Plant().process(drive_v).true_um
    at = [999, 1000, 2500, 3999]
    np.testing.assert_allclose(changed[at], plain[at] * [1, 2, 2, 2] + [0, 0, 2, 4])


@given(st.lists(st.integers(0, 500), max_size=8), st.integers(0, 99))
def test_same_seed_same_output_for_any_split(cuts, seed):
    parameters = {
        "noise": Noise(stable_scale_um=0.1, spike_probability=0.1),
        "sensor": Sensor(delay_samples=3),
        "changes": (Change(at_s=0.01, over_s=0.02, gain=2),),
    }
    drive_v, split = np.linspace(0, 100, 500), plant(seed, **parameters)
    parts = np.concatenate([split.process(part).measured_um for part in np.split(drive_v, sorted(cuts))])
    np.testing.assert_array_equal(parts, plant(seed, **parameters).process(drive_v).measured_um)
    assert (parts != plant(seed + 1, **parameters).process(drive_v).measured_um).any()


def test_refuses_nonsense():
    with pytest.raises(ValueError, match="stable_alpha"):
        Noise(stable_alpha=3)
    with pytest.raises(ValueError, match="finite"):
        Plant().process([np.nan])


def test_the_preisach_stack_closes_its_inner_loops_and_is_not_symmetric():
    actuator = Actuator(hysteresis="preisach", creep_per_decade=0)

    def after(*turns_v):
        plant = Plant(PlantParameters(actuator=actuator), rate_hz=1000)
        return plant.process(np.repeat(turns_v, 50)).true_um[49::50]

    assert after(120, 40, 90, 60, 90, 40)[-1] == pytest.approx(after(120, 40)[-1], abs=1e-6)  # wiped out
    low, high = np.diff(after(150, 0, 40, 0))[-1], np.diff(after(150, 110, 150, 110))[-1]
    assert abs(low / high - 1) > 0.02
    _, top, down, bottom, up = after(0, 150, 75, 0, 75)
    assert 0.1 < (down - up) / (top - bottom) < 0.16
