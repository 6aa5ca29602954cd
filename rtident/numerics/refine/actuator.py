"""The choice of one drive's blocks around its hysteresis: amplifier, widening, creep and integrator."""

from dataclasses import replace

import numpy as np

from rtident.base.block import column
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.amplifier import Amplifier
from rtident.numerics.hysteresis.creep import LARGEST_WEIGHT, Creep
from rtident.numerics.hysteresis.integrator import Integrator
from rtident.numerics.hysteresis.widening import Widening, run_widening
from rtident.numerics.model.dynamics import Dynamics
from rtident.numerics.refine.dynamics import with_lone_branch
from rtident.numerics.refine.operators import with_best_operators
from rtident.numerics.refine.search import Search
from rtident.numerics.refine.selection import RISKY_WORTH, WORTH
from rtident.numerics.regression.residuals import robust_weights
from rtident.numerics.solver.fit import Fit

_LIMITED_SHARES = (0.003, 0.02, 0.08, 0.2, 0.4)  # of the drive's travel, which lies beyond each trial limit
_FIRST_LAG_CYCLES, _FIRST_LAG_DAMPING = 0.005, 3.0
_FIRST_TURN = 0.1
_FIRST_BANDWIDTH = 0.3  # times the rate


def with_amplifier(search: Search, present: Fit, drive: int) -> Fit:
    """The trial limits are ranked by how much of the residual lies in what each would change."""
    if search.is_at_noise(present):
        return present
    samples, block, lead = search.samples, present.chain.operators[drive], present.chain.lead_sensor(drive)
    moves = np.sort(np.concatenate([abs(np.diff(excerpt.u[:, drive])) for excerpt in samples.each]))[::-1]
    beyond = np.cumsum(moves) - moves * np.arange(1, len(moves) + 1)
    limits = moves[
        np.searchsorted(beyond, np.multiply(_LIMITED_SHARES, moves.sum())).clip(max=len(moves) - 1)
    ]
    known = np.isfinite(residual := present.residual[:, lead])
    weights, estimate, trials = robust_weights(residual[known]), samples.estimate(present), []
    for limit in np.unique(limits[limits > 0]) * block.rate_hz * np.ptp(block.scaling.drive_range):
        sharp = replace(block, amplifier=Amplifier(bandwidth_hz=2 * block.rate_hz, slew_limit_per_s=limit))
        change = (samples.estimate(present.with_operators(drive, sharp)) - estimate)[known, lead]
        match = weights @ (change * residual[known])
        trials.append(
            (
                match
                * abs(match)
                / (weights @ change**2 + 1e-300)
                / (weights @ residual[known] ** 2 + 1e-300),
                limit,
            )
        )
    explained, limit = max(trials, default=(0.0, 0.0))
    if explained < WORTH / 2:
        return present
    amplifier = Amplifier(bandwidth_hz=_FIRST_BANDWIDTH * block.rate_hz, slew_limit_per_s=limit)
    limited = search.solver.polish(
        present.with_operators(drive, replace(block, amplifier=amplifier)), drive, steps=8
    )
    if search.better("an amplifier with a slew limit", present, limited, drive) is present:
        return present
    # Its lag alone may be the gain, and the dynamics have other ways to that.
    block = limited.chain.operators[drive]
    assert block.amplifier
    unlimited = replace(block, amplifier=block.amplifier.model_copy(update={"slew_limit_per_s": 1e30}))
    lagging = search.solver.polish(limited.with_operators(drive, unlimited), drive)
    return (
        limited
        if search.better("that limit, against its lag alone", lagging, limited, drive) is limited
        else present
    )


def with_integrator(search: Search, present: Fit, drive: int) -> Fit:
    """Its bias takes the place of a drift. A free stage has a lag behind it, and a leak has loops."""
    samples = search.samples
    # Only an excerpt from the start of its record has a known integral.
    if present.chain.operators[drive].integrator or any(each.state is not None for each in samples.each):
        return present
    if search.is_at_noise(present):
        return present
    block = replace(present.chain.operators[drive], integrator=Integrator(gain_per_s=0, bias_per_s=0))
    start = replace(present.with_operators(drive, block), drifts=False)
    leaking = search.solver.polish(start, drive, steps=2)
    best = search.better("an integrator", present, leaking, drive, RISKY_WORTH)
    if present.chain.modes.lags or leaking.errors_over(present) > 1 - RISKY_WORTH:
        return best
    lag = Dynamics(resonance_hz=_FIRST_LAG_CYCLES * block.rate_hz, damping_ratio=_FIRST_LAG_DAMPING)
    free = with_lone_branch(leaking.with_basis(drive, straight=True, knots=0), lag)
    free = search.solver.polish(free, drive, steps=20)
    # Loops have many more numbers than a lag, so it is they that must earn their place.
    free = search.better("a free stage", present, free, drive, RISKY_WORTH)
    return best if free is present else search.better("loops in place of its lag", free, best, drive)


def with_widening(search: Search, present: Fit, drive: int) -> Fit:
    """It holds over the speeds that were learnt, which must span a decade."""
    samples, block = search.samples, present.chain.operators[drive]
    if block.integrator or search.is_at_noise(present):
        return present
    meter = Widening(shift_per_decade=0, turn=_FIRST_TURN, log_speeds=(-12, 12))
    decades = samples.at_rows(
        [run_widening(column(each.u, drive), meter.numbers(block.rate_hz))[1] for each in samples.each]
    )
    low, high = np.quantile(decades, [0.05, 0.95]).tolist()
    if high - low < 1:
        return present
    widening = meter.model_copy(update={"log_speeds": (low, high)})
    start = present.with_operators(drive, replace(block, widening=widening))
    if (best := search.tried("loops that depend on the rate", present, start, drive)) is present:
        return present
    return search.solver.polish(
        with_best_operators(search, best, drive), drive
    )  # that may have hidden a surface


def with_creep_on_loops(search: Search, present: Fit, drive: int) -> Fit:
    """It takes the place of the drive's own creep, and has no more numbers than that. So less is worth it."""
    block = present.chain.operators[drive]
    if block.integrator or search.is_at_noise(present):
        return present
    weights = np.full(terms.CREEP_COUNT, block.weights[terms.LOG_CREEP])
    weights[: terms.QUICK_CREEPS] += block.weights[terms.LOG_CREEP + 1 : terms.START]
    weights = np.clip(weights / (block.slow_gain or 1), 0, LARGEST_WEIGHT)
    creeping = present.with_operators(drive, replace(block, creep=Creep(weights=weights.tolist())))
    return search.tried("creep that acts on the hysteretic motion", present, creeping, drive, WORTH / 2)
