import numpy as np
import pytest
import pyvisa

from rtident import InputError, RigError
from tests.fakes.generator import FakeGenerator
from tests.fakes.rigs import DRIVERS, fake_rig
from tests.support.running import Listener, merged, recorded, run


@pytest.fixture(autouse=True)
def never_scan(monkeypatch):
    monkeypatch.setattr(pyvisa.ResourceManager, "list_resources", lambda *_: pytest.fail("it scanned"))


@pytest.mark.parametrize("make", ["keysight", "rigol"])
@pytest.mark.parametrize(
    "shape",
    [{"kind": "sine", "frequency_hz": 5}, {"kind": "chirp", "start_hz": 5, "stop_hz": 15, "sweep_s": 0.1}],
)
def test_a_waveform_that_touches_both_limits(tmp_path, make, shape):
    with fake_rig(make) as fake:
        summary = run(
            fake.content | {"excitation": shape | {"offset_v": 75, "amplitude_v": 75}, "duration_s": 2},
            tmp_path,
        )
    assert summary["state"] == "stopped", summary["reason"]
    fake.assert_safe()
    assert np.ptp(recorded(tmp_path)["drive"][17_000:20_000]) == pytest.approx(150, abs=0.5)
    limits = "SOUR1:VOLT:LIM" if make == "keysight" else "OUTP1:VOLL"
    state = fake.generator.state
    assert (state[f"{limits}:STAT"], state[f"{limits}:HIGH"], state["OUTP1"]) == ("ON", 7.502, "OFF")
    assert not fake.generator.errors


def test_beside_an_ni_device(tmp_path):
    with FakeGenerator() as generator, fake_rig("ni-input", source=generator) as fake:
        driver = {
            "kind": "visa",
            "resource": generator.resource,
            "backend": "@py",
            "input": DRIVERS["ni-input"],
        }
        excitation = {"kind": "triangle", "frequency_hz": 10, "offset_v": 20, "amplitude_v": 10}
        assert (
            run(fake.content | {"driver": driver, "excitation": excitation}, tmp_path)["state"] == "stopped"
        )
    assert recorded(tmp_path)["drive"].max() == pytest.approx(30, abs=0.1)


@pytest.mark.parametrize(
    ("prepare", "changes", "error", "message"),
    [
        (lambda g: g.ignored.add("OUTP1:LOAD"), {}, RigError, "50 ohm"),
        (lambda g: g.ignored.add("SOUR1:VOLT:LIM:HIGH"), {}, RigError, "reports 5"),
        (lambda g: g.ignored.add("SOUR1:FUNC:ARB:SRAT"), {}, RigError, "reports 40000"),
        (lambda g: g.state.pop("SOUR1:SUM:STAT"), {}, RigError, "Undefined header"),
        (lambda g: setattr(g, "identity", "Acme,Scope,1,1"), {}, InputError, "Acme"),
        (lambda g: g.unplug(), {}, RigError, "does not answer"),
        (str, {"limits": {"safe_v": 10}}, InputError, "output off"),
        (str, {"excitation": {"offset_v": 100}}, InputError, "outside limits"),
        (
            str,
            {"excitation": {"kind": "noise", "high_hz": 50, "offset_v": 75, "amplitude_v": 50}},
            InputError,
            "too long",
        ),
        (str, {"driver": {"input": DRIVERS["ni"]}}, InputError, "without an output"),
        (str, {"driver": {"input": {"monitor_gain": None}}}, InputError, "driver.input.monitor_gain"),
    ],
)
def test_refusals_leave_the_output_off(tmp_path, prepare, changes, error, message):
    with fake_rig("keysight") as fake:
        prepare(fake.generator)
        with pytest.raises(error, match=message):
            run(merged(fake.content, changes), tmp_path)
    assert not fake.asked_v.any()


def test_an_output_that_is_on_is_not_touched(tmp_path):
    with fake_rig("rigol") as fake:
        before = fake.generator.state = fake.generator.state | {"OUTP1": "ON"}
        with pytest.raises(RigError, match="by hand"):
            run(fake.content, tmp_path)
    assert fake.generator.state == before


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [("hidden_gain", 2, "50 ohm"), ("hidden_gain", 0.1, "swings"), ("scramble_uploads", True, "rougher")],
)
def test_what_read_back_cannot_show_the_measured_drive_does(tmp_path, attribute, value, message):
    with fake_rig("rigol") as fake:
        setattr(fake.generator, attribute, value)
        summary = run(fake.content | {"duration_s": 10}, tmp_path)
    assert message in summary["reason"]
    assert fake.asked_v.max() < 75
    assert fake.generator.state["OUTP1"] == "OFF"


@pytest.mark.parametrize(("offset_v", "amplitude_v", "min_v"), [(75, 0.05, 0), (75, 0.5, 0), (-10, 5, -20)])
def test_a_small_amplitude_does_not_leave_the_offset_to_jump(tmp_path, offset_v, amplitude_v, min_v):
    sine = {"kind": "sine", "frequency_hz": 10, "offset_v": offset_v, "amplitude_v": amplitude_v}
    with fake_rig("keysight") as fake:
        assert (
            run(merged(fake.content, {"excitation": sine, "limits": {"min_v": min_v}}), tmp_path)["state"]
            == "stopped"
        )
    assert abs(fake.asked_v).max() == pytest.approx(abs(offset_v) + amplitude_v, abs=0.05)
    assert abs(np.diff(fake.asked_v)).max() <= 2


def test_after_a_turn_of_the_knob_it_fades_from_where_the_generator_is(tmp_path):
    sine = {"kind": "sine", "frequency_hz": 10, "offset_v": 75, "amplitude_v": 40}
    with fake_rig("keysight") as fake:
        generator, listener = fake.generator, Listener()

        def turn(snapshot):
            if generator.state["SOUR1:VOLT"] == 4:
                for vpp in np.linspace(4, 2, 50):
                    with generator._lock:
                        generator._render(generator._count + 1)
                        generator._assign("SOUR1:VOLT", str(vpp))

        listener.show = turn
        summary = run(fake.content | {"excitation": sine, "duration_s": 30}, tmp_path, listener=listener)
    assert "nothing else controls it" in summary["reason"]
    fake.assert_safe()
