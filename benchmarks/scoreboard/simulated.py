"""The rows on seeded plants. A seed sets the plant's parameters, its drives and its noise."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.scoreboard.case import Case, Record, Row
from sim_plant import Actuator, Mode, Noise, Plant, PlantParameters, Stage
from tests.support.realistic import loops_and_noise_v, realistic
from tests.support.ringing import RingingPlant, broadband
from tests.support.signals import faded
from tests.support.springs import multisine, travel

SEEDS = (1, 2)
RESERVED_SEEDS = (8001, 8002, 8003)  # for a last look, once nothing more will be tuned
RATE_HZ = 10_000
LEARNT_SAMPLES, TESTED_SAMPLES, SHORT_SAMPLES = 20_000, 10_000, 2000
NOISE_SHARE = 3e-4  # of the span
SPIKE_SHARE = 0.01
TEST_SEED, OTHER_SEED = 100, 200  # added to a row's seed, for its further drives


def rows(seeds):
    for seed in seeds:
        for kind in PLANTS:
            name = f"sim/{kind}/{seed}"
            yield Row(name, partial(_one_drive, kind, seed))
            yield Row(f"{name}/two-sensors", partial(_one_drive, kind, seed, 2), versus=name, rivals=False)
        yield Row(f"sim/spikes/{seed}", partial(_spikes, seed), versus=f"sim/modes/{seed}")
        yield Row(f"sim/realistic/{seed}", partial(_realistic, seed))
        yield Row(f"sim/two-axes/{seed}", partial(_two_axes, seed))
        yield Row(f"sim/two-rates/{seed}", partial(_two_rates, seed), rivals=False)
        yield Row(cold := f"sim/short/{seed}", partial(_short, seed))
        for sensors, name in enumerate(("warm-start", "warm-start-two-sensors"), 1):
            yield Row(f"{cold}/{name}", partial(_short, seed, sensors, warm=True), versus=cold, rivals=False)


def _actuator(seed, hysteresis="bouc-wen", slip=0.0):
    rng = np.random.default_rng(seed)
    mode = Mode(frequency_hz=rng.uniform(400, 1500), damping_ratio=rng.uniform(0.02, 0.08), slip=slip)
    actuator = Actuator(
        hysteresis=hysteresis,
        alpha=rng.uniform(0.2, 0.4),
        creep_per_decade=rng.uniform(0.01, 0.02),
        modes=(mode,),
    )
    return PlantParameters(actuator=actuator)


def _drive_v(samples, seed, channels=1):
    return faded(0, 1.4 * broadband(samples, seed, channels))


def _stack(seed, samples, drive_seed, **options):
    drive_v = _drive_v(samples, drive_seed)
    return drive_v, Plant(_actuator(seed, **options)).process(drive_v).true_um


def _modes(seed, samples, drive_seed):
    drive = broadband(samples, drive_seed)
    return drive, RingingPlant.random(3, seed).respond(drive)


def _spring(seed, samples, drive_seed):
    cycles = np.random.default_rng(seed).uniform(0.02, 0.06)
    force = faded(0, 0.6 * multisine(samples, 3 * cycles, drive_seed), 1000)
    return force, travel(force, cycles, "dahl" if seed % 2 else "bouc-wen", held=True)


# Each gives a drive and the true motion.
PLANTS = {
    "stack": _stack,
    "preisach": partial(_stack, hysteresis="preisach"),
    "modes": _modes,
    "friction": _spring,
    "stack-with-friction": partial(_stack, slip=0.3),
}


def _sensed(drive, true, seed, sensors=1, rate_hz=RATE_HZ):
    """A second sensor has another gain and offset, and noise of its own. The first is the same without it."""

    def noisy(motion, sensor):
        noise = np.random.default_rng([seed, sensor]).standard_normal(motion.shape)
        return motion + NOISE_SHARE * np.ptp(motion, axis=0) * noise

    if sensors == 1:
        return Record(drive, noisy(true, 0), rate_hz)
    return Record(drive, np.column_stack([noisy(true, 0), noisy(0.6 * true + np.ptp(true), 1)]), rate_hz)


def _one_drive(kind, seed, sensors=1):
    learn = _sensed(*PLANTS[kind](seed, LEARNT_SAMPLES, seed), seed, sensors)
    return Case([learn], [Record(*PLANTS[kind](seed, TESTED_SAMPLES, seed + TEST_SEED), RATE_HZ)])


def _spikes(seed):
    case, rng = _one_drive("modes", seed), np.random.default_rng(seed + OTHER_SEED)
    [clean], spikes = case.learn, rng.random(LEARNT_SAMPLES) < SPIKE_SHARE
    measured = clean.measured + spikes * np.ptp(clean.measured) * rng.uniform(-1, 1, LEARNT_SAMPLES)
    return replace(case, learn=[replace(clean, measured=measured, spikes=spikes)])


def _realistic(seed):
    """The stage of the template `sim-stage`, against what its sensor would read with no noise."""
    noisy, learnt_v, tested_v = (
        realistic(seed),
        loops_and_noise_v(6, seed),
        loops_and_noise_v(4, seed + TEST_SEED),
    )
    quiet = replace(noisy, noise=Noise(gaussian_um=0))
    return Case(
        [Record(learnt_v, Plant(noisy, seed=seed).process(learnt_v).measured_um, RATE_HZ)],
        [Record(tested_v, Plant(quiet).process(tested_v).measured_um, RATE_HZ)],
    )


def _two_axes(seed):
    def run(samples, drive_seed):
        drive_v = np.column_stack([_drive_v(samples, [drive_seed, axis]) for axis in range(2)])
        return drive_v, Plant(_actuator(seed), stage=Stage()).process(drive_v).true_um

    test = Record(*run(TESTED_SAMPLES, seed + TEST_SEED), RATE_HZ)
    return Case([_sensed(*run(LEARNT_SAMPLES, seed), seed)], [test])


def _two_rates(seed):
    """A long, slow record and a short, fast one. The test is at a third rate."""

    def run(rate_hz, drive_seed):
        drive_v = _drive_v(TESTED_SAMPLES, drive_seed)
        true_um = Plant(_actuator(seed), rate_hz=rate_hz).process(drive_v).true_um
        # The plant reads at the end of a period. Between rates, sample k must be read as drive k is applied.
        return drive_v, np.append(0, true_um[:-1])

    seeds = {1000: seed, 20_000: seed + OTHER_SEED}
    learn = [_sensed(*run(hz, one), one, rate_hz=hz) for hz, one in seeds.items()]
    return Case(learn, [Record(*run(RATE_HZ, seed + TEST_SEED), RATE_HZ)])


def _short(seed, sensors=1, warm=False):
    """A short record of a stack that has lost 5 % of its gain since the long one, from which it may start."""

    def later(samples, drive_seed):
        drive_v, true_um = _stack(seed, samples, drive_seed)
        return drive_v, 0.95 * true_um

    return Case(
        [_sensed(*later(SHORT_SAMPLES, seed + OTHER_SEED), seed + OTHER_SEED, sensors)],
        [Record(*later(TESTED_SAMPLES, seed + TEST_SEED), RATE_HZ)],
        warm_from=_one_drive("stack", seed, sensors).learn[0] if warm else None,
    )
