"""The one rule, and its log."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtident.numerics.refine.selection import Selection
from rtident.numerics.solver.linearised import Linearised, Unknowns
from sim_plant import Plant
from tests.support.records import hysteresis
from tests.support.ringing import RingingPlant, broadband
from tests.support.running import cli
from tests.support.signals import faded, rms

ROWS = 2400


def noise(seed, size=0.01):
    return np.random.default_rng(seed).normal(0, size, ROWS)


@given(st.integers(0, 1000))
def test_only_a_gain_that_is_clear_and_worth_having_is_taken(seed):
    present, selection = noise(seed), Selection()
    transient = present + 0.03 * (np.arange(ROWS) < 90) * np.sign(present)
    assert selection.takes("a fifth everywhere", present, 0.8 * present)
    assert not selection.takes("a twentieth everywhere", present, 0.95 * present)
    assert not selection.takes("much in one stretch", transient, present)
    assert not selection.takes("below what any actuator repeats to", present / 1000, present / 2000)
    assert [(one.taken, round(one.gain_percent)) for one in selection.decisions[:2]] == [
        (True, 20),
        (False, 5),
    ]
    assert selection.decisions[2].gain_percent > 10


def test_outliers_and_gaps_hide_no_gain_and_one_sensor_can_earn_a_part():
    present = np.column_stack([noise(0), noise(1, 0.1)])
    proposed = present * [0.7, 1]
    for residual in (present, proposed):
        residual[::50] += 5
        residual[:1000, 1] = np.nan
    selection = Selection().about("x")
    assert selection.takes("more", present, proposed)
    (decision,) = selection.decisions
    assert (decision.proposal, decision.gain_percent) == (
        "x: more",
        pytest.approx(30, abs=0.5),
    )


def test_a_fit_tells_why_it_has_its_structure(tmp_path):
    drive = broadband(6000, 0)
    np.savez(tmp_path / "a.npz", drive=drive, measured=RingingPlant.random(2, 0).measure(drive, 0))
    result = cli(
        "fit",
        tmp_path / "a.npz",
        "--drive",
        "drive",
        "--measured",
        "measured",
        "--rate",
        1000,
        "--model",
        "hysteresis",
        "--json",
    )
    decisions = json.loads(result.stdout)["models"]["hysteresis"]["decisions"]
    taken = " | ".join(one["proposal"] for one in decisions if one["taken"])
    assert ("side by side" in taken, "surface" in taken) == (True, False)
    assert all(
        one["gain_percent"] > max(2 * one["standard_error_percent"], 10)
        for one in decisions
        if one["taken"] and "start" not in one["proposal"]
    )


def stack_record(samples, seed, gain=1.0):
    drive_v = faded(0, 1.4 * broadband(samples, seed))
    return drive_v, gain * Plant(seed=seed).process(drive_v).measured_um


@pytest.mark.filterwarnings("ignore:.*drive values lie outside")
def test_a_short_record_of_half_the_range_changes_only_the_gain_of_a_warm_start():
    earlier = hysteresis(stack_record(12_000, 0), rate_hz=1e4).model
    later = hysteresis(stack_record(2000, 1, 0.95), rate_hz=1e4, warm_start=earlier).model
    drive_v, measured_um = stack_record(6000, 2)
    assert rms(later.predict(drive_v) - 0.95 * measured_um) < 1.5 * rms(
        earlier.predict(drive_v) - measured_um
    )


def test_the_first_move_is_not_held_out_because_no_other_rows_could_teach_it():
    first_move = 1.0 * (np.arange(ROWS) < 50)
    group = Unknowns(np.column_stack([np.ones(ROWS), first_move]), (10.0, 10.0))
    held_out = Linearised(
        [group], (0.01 * first_move + noise(0, 1e-3))[:, None], [], [], (1.0, 1.0), None
    ).held_out()
    assert rms(held_out[:50]) < 2e-3
