"""The effects that are off by default, each against the same plant without it."""

import numpy as np
import pytest

from sim_plant import Actuator, Noise, Plant, PlantParameters, Sensor, Stage, Temperature
from tests.support.realistic import loops_and_noise_v, realistic

STROKE_UM = Actuator().stroke_um


def respond(drive_v, stage=None, **parts):
    parts = {"noise": Noise(gaussian_um=0), "sensor": Sensor(adc_bits=32)} | parts
    return Plant(PlantParameters(**parts), stage=stage).process(drive_v)


def cycles_v(hz):
    return 75 * (1 - np.cos(2 * np.pi * hz * np.arange(round(3e4 / hz)) / 1e4))


def width_um(hz, **actuator):
    last = respond(cycles_v(hz), actuator=Actuator(**actuator)).true_um[-round(1e4 / hz) :]
    return last[3 * len(last) // 4] - last[len(last) // 4]


def test_loops_widen_with_the_speed():
    slow, fast = (width_um(hz, widening_per_decade=0.1) / width_um(hz) for hz in (1, 10))
    assert slow < fast - 0.03 > 1


def test_saturation_flattens_the_ends_and_keeps_the_stroke():
    plain, saturated = (respond(cycles_v(1), actuator=Actuator(saturation=s)).true_um for s in (0, 0.3))
    assert np.ptp(saturated[-10_000:]) == pytest.approx(STROKE_UM, rel=0.002)
    assert np.gradient(saturated)[24_500] < 0.95 * np.gradient(plain)[24_500]


def test_a_leak_moves_a_stack_at_rest():
    plain, leaking = (respond(np.full(10_000, 50), actuator=Actuator(leak_per_s=s)).true_um for s in (0, 0.1))
    assert (leaking - plain)[[4999, -1]] == pytest.approx(
        (leaking - plain)[-1] * np.array([0.5, 1]), rel=0.01
    )
    assert (leaking - plain)[-1] == pytest.approx(0.1 * plain[-1], rel=0.3)


def test_the_gain_follows_the_temperature():
    warm = respond(cycles_v(5), temperature=Temperature(celsius=30, swing_k=2, period_s=0.4, gain_per_k=0.01))
    assert (warm.celsius.min(), warm.celsius.max()) == pytest.approx((28, 32))
    np.testing.assert_allclose(warm.true_um, respond(cycles_v(5)).true_um * (1 + 0.01 * (warm.celsius - 22)))


def test_bow_and_hum_are_in_the_reading_alone():
    bowed = respond(cycles_v(5), sensor=Sensor(adc_bits=32, bow=0.01))
    assert (bowed.measured_um - bowed.true_um).max() == pytest.approx(0.01 * STROKE_UM, rel=1e-3)
    humming = respond(np.zeros(10_000), noise=Noise(gaussian_um=0, hum_um=0.1, hum_hz=60))
    assert abs(np.fft.rfft(humming.measured_um - humming.true_um))[60] / 5000 == pytest.approx(0.1, rel=1e-3)


def test_an_axis_swerves_when_the_one_before_it_moves():
    drive_v = np.column_stack([cycles_v(5), 0 * cycles_v(5)])
    straight, swerving = (respond(drive_v, Stage(runout_um=um)).true_um for um in (0, 0.2))
    assert (swerving - straight).max(axis=0) == pytest.approx([0, 0.2], abs=1e-4)


def test_the_realistic_stage_gives_the_same_in_blocks_of_any_length():
    drive_v, plant = loops_and_noise_v(2, 0), Plant(realistic())
    parts = [plant.process(part).measured_um for part in np.split(drive_v, [1, 777, 9000])]
    np.testing.assert_allclose(np.concatenate(parts), Plant(realistic()).process(drive_v).measured_um)
