"""What every driver does."""

import threading

import numpy as np
import pytest

import rtident
from rtident.rig.load import build_rig
from sim_plant import Plant
from tests.fakes.rigs import ALL, WITH_OUTPUT, fake_rig
from tests.support.running import recorded, run

pytestmark = pytest.mark.parametrize("name", ALL)


def test_opening_and_closing_leaves_the_output_alone(name, tmp_path):
    with fake_rig(name, tmp_path) as fake:
        for _ in range(2):  # the second time shows that the first let go
            rig = build_rig(fake.content)
            device = rig.driver.open(rig.request)
            rig.driver.close()
            rig.driver.close()
            assert (device.rate_hz, rig.driver.has_output) == (10_000, name in WITH_OUTPUT)
        assert name not in WITH_OUTPUT or not fake.asked_v.any()


def test_close_works_without_open(name, tmp_path):
    with fake_rig(name, tmp_path) as fake:
        assert build_rig(fake.content).driver.close() is None


def test_a_whole_run(name, tmp_path):
    with fake_rig(name, tmp_path) as fake:
        threads = {thread for thread in threading.enumerate() if not thread.daemon}
        summary = run(fake.content, tmp_path / "run")
        assert {thread for thread in threading.enumerate() if not thread.daemon} == threads
    assert (summary["state"], summary["lost_samples"]) == ("stopped", 0), summary["reason"]
    assert summary["samples"] == 15_000 or (fake.generator and summary["samples"] > 15_000)
    channels = recorded(tmp_path / "run")
    np.testing.assert_array_equal(channels["sample_index"], np.arange(summary["samples"]))
    np.testing.assert_array_equal(
        rtident.fit_file(tmp_path / "run").models["efln-isr"].estimate, channels["estimate/efln-isr"]
    )
    assert 110 < channels["drive"].max() < 135
    if name in WITH_OUTPUT:
        fake.assert_safe()
        assert abs(channels["drive"][-1]) < 0.1

    # The same plant, sent the recorded drive, must give the recorded displacement, and best with no shift.
    expected_um = Plant().process(channels["drive"]).true_um
    errors_um = [
        np.std((channels["measured"] - np.roll(expected_um, shift))[8000:12_000]) for shift in (-1, 0, 1)
    ]
    assert errors_um[1] == min(errors_um) < 0.1
