"""Figure 2, the cost, and Case 1 with Figure 3: the steady-state theory against simulation."""

from functools import partial

import numpy as np

from rtident.base.block import Floats
from rtident.base.plotting import new_figure
from rtident.numerics.filters.filter import EflnIsr
from rtident.numerics.filters.theory import steady_state_emse
from rtident.reproduce.study import Claim, Study, decibels

LAMS = (0.1, 1, 10, 100, 1000)
# The paper lists them tap by tap.
_WEIGHTS = np.array([0.3, 0.6, -0.2, 0.05, -0.27, -0.3, 0.4, -0.1, 0.01, 0.25]).reshape(2, 5).T.ravel()
_Q = -0.2
_BY_STEP = [(round(0.004 + 0.003 * i, 3), 30) for i in range(13)]
_BY_SNR = [(0.01, snr_db) for snr_db in range(5, 60, 5)]
_AGREEMENT_DB = 0.5


def draw_cost(study: Study) -> None:
    error = np.linspace(-3, 3, 601)
    figure, (cost_axes, slope_axes) = new_figure(1, 2)
    table = {"error": error}
    for lam in LAMS:
        table[f"cost_lam_{lam}"] = cost = error**2 / 2 / np.sqrt(1 + lam * error**4)
        table[f"slope_lam_{lam}"] = slope = error * (1 + lam * error**4) ** -1.5
        cost_axes.plot(error, cost, label=f"λ = {lam}")
        slope_axes.plot(error, slope)
    cost_axes.set(xlabel="error e", ylabel="Q(e)", title="(a) The ISR cost")
    slope_axes.set(xlabel="error e", ylabel="r(e)", title="(b) Its slope")
    cost_axes.legend()
    study.pictures["figure2"], study.tables["figure2"] = figure, {key: list(v) for key, v in table.items()}


def _system(step: float) -> EflnIsr:
    system = EflnIsr(taps=2, mu_w=step, mu_q=step, q=_Q)
    system.weights = _WEIGHTS
    return system


def _trial(samples: int, steps: list[float], deviations: list[float], seed: int) -> Floats:
    """At each point: the EMSE over the last quarter, and how far q and the weights end from the optimum."""
    u, noise = np.random.default_rng([1, seed]).normal(size=(2, samples))
    output, rows = _system(0).process(u, u).estimate, []
    for step, deviation in zip(steps, deviations, strict=True):
        efln = EflnIsr(taps=2, mu_w=step, mu_q=step)
        excess = (output - efln.process(u, output + deviation * noise).estimate)[-samples // 4 :]
        rows.append([np.mean(excess**2), efln.q - _Q, *(efln.weights - _WEIGHTS)])
    return np.array(rows)


def run(study: Study) -> None:
    trials, samples = (2, 100_000) if study.quick else (50, 160_000)
    points, long_u = _BY_STEP + _BY_SNR, np.random.default_rng(0).normal(size=samples)
    output_power = np.mean(_system(0).process(long_u, long_u).estimate ** 2)
    deviations = [float(np.sqrt(output_power / 10 ** (snr_db / 10))) for _, snr_db in points]

    trial = partial(_trial, samples, [step for step, _ in points], deviations)
    means = np.mean(study.map("Case 1", trial, range(trials)), axis=0)
    simulated_db = decibels(means[:, 0])
    theory_db = decibels(
        [
            steady_state_emse(_system(step), long_u, noise).emse
            for (step, _), noise in zip(points, deviations, strict=True)
        ]
    )
    steps, snrs_db = zip(*points, strict=True)
    figure, both_axes = new_figure(1, 2)
    for axes, across, part in zip(
        both_axes, (steps, snrs_db), (slice(len(_BY_STEP)), slice(len(_BY_STEP), None)), strict=True
    ):
        axes.plot(across[part], theory_db[part], label="theory")
        axes.plot(across[part], simulated_db[part], "o", markersize=4, label=f"simulation, {trials} trials")
    both_axes[0].set(xlabel="step size", ylabel="EMSE (dB)", title="(a) SNR 30 dB")
    both_axes[1].set(xlabel="SNR (dB)", ylabel="EMSE (dB)", title="(b) Step size 0.01")
    both_axes[0].legend()
    study.pictures["figure3"] = figure
    study.tables["figure3"] = {
        "step_size": steps,
        "snr_db": snrs_db,
        "theory_db": theory_db,
        "simulation_db": simulated_db,
    }
    gap_db, bias = abs(theory_db - simulated_db).max(), abs(means[points.index((0.01, 30)), 1:]).max()
    study.claims += [
        Claim(
            "The weights and q converge in the mean",
            f"within {bias:.1g} of the optimum, at 0.01 and 30 dB",
            bool(bias < 0.01),
        ),
        Claim(
            "Theory agrees with simulation",
            f"within {gap_db:.2f} dB at all {len(points)} points",
            bool(gap_db <= _AGREEMENT_DB),
        ),
    ]
