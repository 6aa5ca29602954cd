"""The choice of how each record started, and of what to make of a drift."""

from dataclasses import replace

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.start import CLOSED_SHARE, Start, SteadyLoop, is_closed_loop, turns_of_loop
from rtident.numerics.refine.search import Search, is_no_worse
from rtident.numerics.refine.selection import CLEAR_LOG_EVIDENCE, RISKY_WORTH, WORTH
from rtident.numerics.regression.chain_errors import medians_of
from rtident.numerics.regression.excerpts import Excerpt, Excerpts, learnt_places
from rtident.numerics.regression.residuals import error_ratio
from rtident.numerics.solver.fit import Fit

_MAX_OWN_STARTS = 12  # more records than this share one start
_LARGEST_CREEP = 0.1  # normalised: 5 % a decade
# A start is judged on the samples that were learnt, so it must gain twice what a held-out proposal does.
_START_RATIO = 1 - 2 * WORTH


def with_best_starts(search: Search, present: Fit, drive: int) -> Fit:
    samples, lead = search.samples, present.chain.lead_sensor(drive)
    firsts = [excerpt for excerpt in samples.excerpts.each if excerpt.state is None]
    if not any(_shows_its_start(excerpt, drive) for excerpt in firsts):
        return present
    low, high = samples.excerpts.scaling.of(0, drive).to_drive(samples.ends[drive]).tolist()

    closes = all(_closes(excerpt, lead, drive) for excerpt in firsts)
    # From zero; never driven; in mid-cycle; and on each record's own steady loop.
    options = [
        [Start(turns=turns)] * samples.record_count
        for turns in (None, (), (low, high, low), (high, low, high))
    ]
    if closes and len(firsts) == samples.record_count > 1:
        options.append(_on_own_loops(samples.excerpts, drive))

    def likeliest(records: range) -> Fit:
        before, trials = present.bases[drive].starts, []
        for option in options:
            starts = tuple(option[n] if n in records else old for n, old in enumerate(before))
            trials += [search.solver.solve(present, drive, starts=starts)] if starts != before else []
        return max(trials, key=lambda trial: trial.log_evidence)

    best = likeliest(range(samples.record_count))
    # A free surface fits one cycle from a wrong start as well as from the right one, if with larger weights.
    # A loop that closes shows that it began in mid-cycle. Any other record must show its start by its error.
    likelier = best.log_evidence > present.log_evidence + CLEAR_LOG_EVIDENCE
    if likelier and (is_no_worse(best, present) if closes else best.errors_over(present) < _START_RATIO):
        present = search.taken("another start than from zero", present, best, drive)
    for excerpt in firsts if 1 < len(firsts) <= _MAX_OWN_STARTS else []:
        best = likeliest(range(excerpt.record, excerpt.record + 1))
        if best.errors_over(present) < _START_RATIO:
            present = search.taken(
                f"a start of its own for record {excerpt.record + 1}", present, best, drive
            )
    return present


def with_best_drift(search: Search, present: Fit) -> Fit:
    """It is absent, or the creep of drives that had only just come to their first values, or left out."""
    samples, steady = search.samples, search.solver.solve(replace(present, drifts=False))
    if all(excerpt.state is None for excerpt in samples.each):
        fresh = search.solver.solve(_all_from(steady, [Start(settled=False)] * len(steady.bases)))
        fresh = search.solver.polish(fresh) if fresh.errors_over(steady) < 1 + WORTH else fresh
        plausible = all(
            abs(block.weights[terms.LOG_CREEP]) < _LARGEST_CREEP for block in fresh.chain.operators
        )
        if plausible and fresh.errors_over(steady) < 1 - WORTH and fresh.errors_over(present) < 1 + WORTH:
            return search.taken("creep from switching on", steady, fresh)
    best = steady
    # A true drift is about what a model without one misses. A far larger one has taken the place of motion.
    if error_ratio(*(_with_drift(search, fit) for fit in (present, steady))) < 1 + RISKY_WORTH:
        best = search.better("a drift in each record", steady, present)
    errors = [best.rms_error(sensor) for sensor in range(samples.d.shape[1])]
    if (disagreement := np.max(best.offsets.std(axis=0) / errors)) > WORTH:
        # Records that are cut out of a running signal would each get a false offset from their first value.
        means = np.ravel(samples.excerpts.scaling.to_drive(samples.u.mean(axis=0))).tolist()
        cut = search.solver.solve(_all_from(best, [Start(turns=(mean,), settled=False) for mean in means]))
        if is_no_worse(cut, best) and np.max(cut.offsets.std(axis=0) / errors) < _START_RATIO * disagreement:
            return search.taken("records that are cut out of a running signal", best, cut)
    return best


def _with_drift(search: Search, fit: Fit) -> Floats:
    """Return the residual less each record's offset alone."""
    samples = search.samples
    residual = samples.d - samples.estimate(fit)
    for record in np.unique(samples.record):
        residual[samples.record == record] -= medians_of(residual[samples.record == record])
    return residual


def _all_from(fit: Fit, starts: list[Start]) -> Fit:
    """Return the fit with one start for all records of each drive."""
    for drive, start in enumerate(starts):
        fit = fit.with_basis(drive, starts=(start,) * len(fit.bases[drive].starts))
    return fit


def _on_own_loops(excerpts: Excerpts, drive: int) -> list[Start]:
    first_readings = excerpts.scaling.to_measured(np.array([excerpt.d[0] for excerpt in excerpts.each]))
    zeroed = bool((abs(first_readings) < 1e-6 * excerpts.scaling.measured_half_span).all())
    drives = (excerpts.scaling.of(0, drive).to_drive(excerpt.u[:, drive]) for excerpt in excerpts.each)
    return [Start(turns=turns_of_loop(loop), steady_loop=SteadyLoop(zeroed=zeroed)) for loop in drives]


def _closes(excerpt: Excerpt, sensor: int, drive: int) -> bool:
    """Whether it is a cycle or two that end where they began."""
    known = np.isfinite(excerpt.d[:, sensor])
    u, d = excerpt.u[known, drive], excerpt.d[known, sensor]
    return is_closed_loop(u) and bool(abs(d[-1] - d[0]) < CLOSED_SHARE * np.ptp(d))


def _shows_its_start(excerpt: Excerpt, drive: int) -> bool:
    """Whether a fair share of what is learnt comes before the drive has wiped out the operators' memory."""
    u = excerpt.u[:, drive]
    travel = np.cumsum(abs(np.diff(u, prepend=u[0])))[learnt_places(excerpt.d)]
    return bool(np.mean(travel < np.ptp(u)) > 0.01)
