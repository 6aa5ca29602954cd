import shutil

import numpy as np
import pytest

import rtident
from rtident.export.c_source import write_c
from rtident.numerics.axes import Channel
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.start import Start
from rtident.numerics.model import KINDS, HysteresisModel
from rtident.numerics.model.dynamics import Dynamics
from rtident.numerics.signals import Units
from sim_plant import Actuator, Plant, PlantParameters
from tests.fakes.arm_device import COMPILER, EMULATOR
from tests.support.exported import STORED, Exported, paired_filters, stored_model
from tests.support.signals import faded, learnt_model, rich_v, rms, sim_block
from tests.support.stages import coupled_model, with_every_block

pytestmark = [
    pytest.mark.posix,
    pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler"),
    pytest.mark.filterwarnings("ignore:.*drive values lie outside", "ignore:.*valid band ends"),
]

HOSTILE = "*/ #error ??/\n µm $x\\"


def model_named(name):
    if name.startswith("full "):
        return with_every_block(model_named(name.removeprefix("full ")))
    if name in KINDS:
        block = sim_block(rich_v(0.5))
        return rtident.fit(block.drive, block.measured, 1e4, models=[name]).models[name].model
    if name == "ringing":
        ringing = Dynamics(delay_samples=20.3, resonance_hz=300, damping_ratio=0.02)
        return learnt_model().model_copy(update={"dynamics": ringing, "start": Start(turns=(20, 130, 60))})
    if name == "held slip":
        content = stored_model("slip").model_dump()
        content["dynamics"]["branches"][1]["slip"] |= {"hold": 1.0, "damping_ratio": 0.005}
        return HysteresisModel.model_validate(content)
    if name.startswith("v3-"):
        return rtident.load_model(STORED / f"model-{name}.json")
    if name == "paired":
        return paired_filters()
    if name[0].isdigit():
        model = coupled_model(int(name[0]), int(name[2]), large_signal=name.endswith("moving"))
        drives = (Channel(name=HOSTILE, unit=HOSTILE), *model.axes.drives[1:])
        return model.model_copy(update={"axes": model.axes.model_copy(update={"drives": drives})})
    return stored_model(name)


def wander(ranges, share, samples, cycles):
    """Tones about the middle of each range, which fade in."""
    rng, (lows, highs) = np.random.default_rng(0), np.transpose(ranges)
    phases = np.arange(samples)[:, None, None] * cycles * rng.uniform(0.2, 1, (len(lows), 3))
    fade = np.sin(np.pi / 2 * np.minimum(np.arange(samples) / 500, 1))[:, None] ** 2
    return np.squeeze(
        (lows + highs + share * (highs - lows) * fade * np.sin(2 * np.pi * phases).mean(axis=2)) / 2
    )


@pytest.mark.parametrize(
    "name",
    [
        *KINDS,
        "ringing",
        "surface",
        "modes",
        "fresh-creep",
        "slip",
        "paired",
        "v3-converted",
        "v3-friction",
        "2x3",
        "3x2 moving",
        "full surface",
        "full 2x3",
    ],
)
def test_the_prediction_matches_python(name, tmp_path):
    model = model_named(name).model_copy(update={"units": Units(drive=HOSTILE, measured=HOSTILE)})
    drive = np.concatenate(
        [wander(model.drive_ranges, *shape)[400:] for shape in [(1, 3000, 0.01), (2, 2000, 0.3)]]
    )
    drive.reshape(len(drive), -1)[100, 0] = np.nan
    expected = model.predict(drive)
    known, output = np.isfinite(expected), Exported(model, tmp_path, flags=["-O0"]).run(drive)
    np.testing.assert_allclose(output[known], expected[known], rtol=0, atol=1e-10 * np.ptp(expected[known]))
    assert np.isfinite(output).all()


@pytest.mark.parametrize("family", ["bouc-wen", "preisach"])
def test_the_inverse_positions_the_plant_as_well_as_python(family, tmp_path):
    model, parameters = learnt_model(family), PlantParameters(actuator=Actuator(hysteresis=family))
    program = Exported(model, tmp_path, inverse=True)
    for hz in (1, 40):
        target = faded(model.predict([0.0])[0], 29 + 18 * np.sin(2 * np.pi * hz * np.arange(20_000) / 1e4))
        own, python = (
            Plant(parameters).process(one(target)).true_um for one in (program.run, model.compensate)
        )
        assert rms((own[program.lag :] - target[: -program.lag])[10_000:]) < 1.2 * rms(
            (python - target)[10_000:]
        )


@pytest.mark.parametrize(
    "name",
    [
        "ringing",
        "surface",
        "modes",
        "held slip",
        "v3-friction",
        "2x2 moving",
        "3x2",
        "full ringing",
        "full 2x2",
    ],
)
def test_the_inverse_undoes_the_model_in_single_precision(name, tmp_path):
    model = model_named(name)
    target = model.predict(wander(model.drive_ranges, 0.6, 4000, 0.004))
    program = Exported(model, tmp_path, inverse=True, single=True, flags=["-O0"])
    error = model.predict(program.run(target))[program.lag :] - target[: -program.lag]
    assert rms(error) < 3e-4 * np.ptp(target)
    assert program.lag < 300


@pytest.mark.parametrize("name", ["ringing", "held slip", "2x2 moving", "full ringing"])
def test_the_inverse_goes_on_from_a_drive_that_it_did_not_command(name, tmp_path):
    model = model_named(name)
    low, high = np.transpose(model.drive_ranges)
    shares = np.interp(np.arange(3000), [0, 500, 1000], [0.1, 0.95, 0.5])
    history = np.squeeze(low + (high - low) * shares[:, None])
    parked = model.predict(history)[-1]
    moves = np.outer(np.sin(np.arange(1500) / 200) ** 2, 0.1 * model.scaling.measured_half_span)
    target = np.squeeze(parked + moves)
    program = Exported(model, tmp_path, inverse=True, flags=["-O0", f"-DFOLLOWED={len(history)}"])
    drive = program.run(np.concatenate([history, target]))[len(history) :]
    assert abs(drive[0] - history[-1]).max() < 2e-3 * np.ptp(history)
    error = model.predict(drive, history=history)[program.lag :] - target[: -program.lag]
    assert rms(error) < 5e-3 * np.ptp(moves)


def test_the_inverse_stays_in_the_learnt_range_and_recovers(tmp_path):
    model = learnt_model().model_copy(update={"trained_range": (20.1, 120.1)})
    wild = np.random.default_rng(0).choice([np.nan, np.inf, -1e20, 1e20, 0, 30, 60], 3000)
    program = Exported(model, tmp_path, inverse=True, single=True)
    drive = program.run(np.concatenate([[np.nan], wild, np.full(1000, 30.0)]))
    assert (drive.min(), drive.max()) == pytest.approx((20.1, 120.1))
    assert 20.1 <= drive.min() < drive.max() <= 120.1
    assert abs(model.predict(drive)[-500:] - 30).max() < 0.02


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("inverse", [False, True])
def test_a_sample_that_is_no_number_counts_as_the_one_before_under_any_optimiser(single, inverse, tmp_path):
    signal = wander([(15, 40) if inverse else (30, 120)], 1, 1500, 0.004)
    signal[[500, 700, 900, 1100]] = signal[[499, 699, 899, 1099]]
    spoilt = signal.copy()
    spoilt[[500, 700, 900, 1100]] = np.nan, np.inf, -np.inf, 9.9e37
    program = Exported(learnt_model(), tmp_path, inverse=inverse, single=single, flags=["-Ofast"])
    np.testing.assert_array_equal(program.run(spoilt), program.run(signal))


def test_a_wild_drive_is_ignored_if_it_is_alone_and_else_cut_off(tmp_path):
    program, steady = Exported(learnt_model(), tmp_path, flags=["-O0"]), np.full(300, 60.0)
    spiked, stuck = steady.copy(), np.append(steady[:100], np.full(200, 9999.0))
    spiked[100] = 9999
    np.testing.assert_array_equal(program.run(spiked), program.run(steady))
    low, high = learnt_model().scaling.drive_range
    np.testing.assert_allclose(program.run(stuck), program.run(np.minimum(stuck, 2 * high - low + 1)))
    assert program.run(stuck)[-1] > program.run(steady)[-1] + 30


def test_a_float_keeps_slow_creep_and_a_low_mode(tmp_path):
    weights = np.array(learnt_model().weights)
    weights[terms.LOG_CREEP] = 0.2
    low = Dynamics(resonance_hz=10, damping_ratio=0.05)
    model = learnt_model().model_copy(update={"weights": tuple(weights), "dynamics": low, "rate_hz": 50_000})
    drive = np.append(120.0, np.full(1_000_000, 128.0))
    single = Exported(model, tmp_path, single=True, flags=["-ffast-math"]).run(drive)
    assert abs(single - model.predict(drive)).max() < 2e-5 * np.ptp(model.scaling.measured_range)


@pytest.mark.skipif(
    not (shutil.which(COMPILER) and shutil.which(EMULATOR)), reason="needs the ARM compiler and QEMU"
)
def test_the_inverse_runs_on_an_arm_core(tmp_path):
    model = learnt_model()
    target = wander([(10, 48)], 1, 2000, 0.004)
    double = Exported(model, tmp_path, inverse=True).run(target)
    program = Exported(model, tmp_path, inverse=True, single=True, arm=True)
    assert abs(program.run(target) - double).max() < 2e-4 * np.ptp(model.drive_range)
    assert 1000 < program.instructions.max() < 30_000


@pytest.mark.parametrize("name", ["efln-isr", "butterfly"])
def test_a_model_that_cannot_be_inverted_says_so(name, tmp_path):
    weights = np.array(learnt_model().weights)
    weights[terms.SQUARE] = 8
    butterfly = learnt_model().model_copy(update={"weights": tuple(weights)})
    header = write_c(butterfly if name == "butterfly" else model_named(name), tmp_path / "m.c")[0].read_text()
    assert ("There is no inverse" in header, "_inverse_step" in header) == (True, False)
