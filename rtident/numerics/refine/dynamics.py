"""The choice of the dynamics: a delay, one mode, the fast terms, or many modes."""

from dataclasses import replace

import numpy as np

from rtident.base.block import Floats, column
from rtident.numerics.excitation import has_one_frequency
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.modes import Amplitudes, amplitude_shares
from rtident.numerics.model.dynamics import MAX_DELAY_SAMPLES, Dynamics
from rtident.numerics.refine.operators import with_fast_terms
from rtident.numerics.refine.search import Search
from rtident.numerics.refine.selection import SETTLED, WORTH
from rtident.numerics.regression import one_mode
from rtident.numerics.regression.excerpts import WINDOW_SAMPLES, learnt_places
from rtident.numerics.regression.linear_fit import LinearFit, log_poles
from rtident.numerics.regression.modal_problem import ModalProblem
from rtident.numerics.regression.mode_search import find_first_modes, find_modes
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.samples import Samples

STRAIGHT = 2 * np.eye(terms.COUNT)[terms.LINEAR]  # the weights that take a drive's range to a sensor's
_MODE_ROUNDS = 6
_SLIGHT_DELAY = Dynamics(delay_samples=1e-6)  # from which the solver can find a longer one


def with_best_dynamics(search: Search, static: Fit, hint: Dynamics, max_modes: int) -> Fit:
    """The `hint` is where the search for one mode begins."""
    # One frequency cannot show a mode. It shows a delay only if its amplitude varies: the loop that a delay
    # makes keeps its shape, and that of hysteresis does not.
    learnt = [excerpt.u[learnt_places(excerpt.d)] for excerpt in search.samples.each]
    if all(has_one_frequency(u[:, drive]) for u in learnt for drive in search.samples.moving_drives):
        delayed = search.solver.polish(with_lone_branch(static, _SLIGHT_DELAY))
        return delayed if delayed.errors_over(static) < SETTLED else static
    found, best = _strongest_mode(search, static, hint), static
    # A slow mode passes for a delay, so the delay alone gets its chance first.
    poles = found.poles(static.chain.rate_hz)
    lag_samples = sum(2 * damping / (2 * np.pi * cycles) - 1 for cycles, damping in poles)
    delay = Dynamics(delay_samples=np.clip(found.delay_samples + lag_samples, 0, MAX_DELAY_SAMPLES))
    for dynamics in dict.fromkeys([delay, found]):
        proposal = "a delay and one mode" if dynamics.resonance_hz else "a delay"
        lagging = _SLIGHT_DELAY if dynamics == Dynamics() else dynamics
        best = search.better(proposal, best, search.solver.polish(with_lone_branch(static, lagging)))
    best = search.for_each_drive(best, with_fast_terms)
    if max_modes < 1 or search.is_at_noise(best):
        return best
    many = _with_first_modes(search, best, max_modes)
    many = with_settled_modes(search, many, max_modes, rival=best)
    if search.samples.is_complete and best.chain.modes.rings and many.errors_over(best) > 1 - WORTH:
        # A short record may still ring from its start, which only the solver allows for.
        many = _with_modes_beside(search, best, max_modes)
    many = search.for_each_drive(many, with_fast_terms)
    return search.better(f"{many.chain.modes.poles.shape[1] - 1} modes and lags, side by side", best, many)


def with_settled_modes(search: Search, best: Fit, max_modes: int, rival: Fit | None = None) -> Fit:
    """Fit the modes to the operators' output and the operators to the modes, in turn."""
    for _ in range(_MODE_ROUNDS - 1):
        trial = with_modes_found(search, best, max_modes)
        ratio = trial.errors_over(best)
        best = with_needed_modes(best, trial)
        if ratio > SETTLED or (rival and trial.errors_over(rival) > 1.5):
            break
    return best


def with_needed_modes(present: Fit, trial: Fit) -> Fit:
    """A later search may need fewer modes. If it has more, they must lower the error."""
    has_more = trial.chain.modes.poles.shape[1] > present.chain.modes.poles.shape[1]
    return trial if trial.errors_over(present) < (SETTLED if has_more else 1 / SETTLED) else present


def with_modes_found(search: Search, fit: Fit, max_modes: int, *, weak_ones: bool = False) -> Fit:
    modes = fit.chain.modes
    problem = modal_problem(search.samples, fit, modes.amplitudes, solved=fit)
    found = find_modes(problem, max_modes, (modes.delay_samples, log_poles(modes)), weak_ones=weak_ones)
    # A lag and a loop stand in for each other. Fitted only in turn, they would take many rounds to part.
    return search.solver.polish(with_modes(fit, found, modes.amplitudes))


def modal_problem(
    samples: Samples,
    fit: Fit,
    amplitudes: Amplitudes | None = None,
    *,
    static: bool = False,
    solved: Fit | None = None,
) -> ModalProblem:
    """Return the problem from the fit's operators to the sensors, less any `solved` fit's drift."""
    each = [
        replace(excerpt, u=v)
        for excerpt, v in zip(
            samples.without_drift(solved) if solved else samples.each,
            samples.operator_outputs(fit),
            strict=True,
        )
    ]
    shares = np.concatenate([amplitude_shares(excerpt.u, amplitudes) for excerpt in samples.each])
    return ModalProblem(each, shares, static=static)


def with_modes(fit: Fit, found: LinearFit, amplitudes: Amplitudes | None = None) -> Fit:
    chain = replace(fit.chain, modes=found.modes(fit.chain.rate_hz, amplitudes))
    return replace(fit, chain=chain.with_unit_gains())


def with_bare_drives(fit: Fit) -> Fit:
    operators = [replace(block, weights=STRAIGHT, surface=None) for block in fit.chain.operators]
    return replace(
        fit.with_blocks(operators=operators),
        bases=tuple(replace(basis, fast=False) for basis in fit.bases),
    )


def _with_modes_beside(search: Search, lone: Fit, max_modes: int) -> Fit:
    """Search from a lone mode on, in the samples less what their start and drift have added."""
    samples, bare, each = search.samples, with_bare_drives(lone), []
    plain = np.split(samples.estimate(lone) + lone.residual, np.cumsum([*map(len, samples.rows_at)])[:-1])
    for excerpt, at, values in zip(samples.each, samples.rows_at, plain, strict=True):
        each.append(replace(excerpt, u=2 * excerpt.u, d=np.full(excerpt.d.shape, np.nan)))
        each[-1].d[at] = values
    found = find_modes(
        ModalProblem(each), max_modes, (lone.chain.modes.delay_samples, log_poles(lone.chain.modes))
    )
    return search.solver.polish(with_modes(bare, found), steps=8)


def _with_first_modes(search: Search, fit: Fit, max_modes: int) -> Fit:
    bare = with_bare_drives(fit)
    return search.solver.polish(
        with_modes(bare, find_first_modes(modal_problem(search.samples, bare, solved=fit), max_modes))
    )


def with_lone_branch(static: Fit, dynamics: Dynamics) -> Fit:
    """Give every path these dynamics."""
    modes, (lone, _) = static.chain.modes, dynamics.blocks(static.chain.rate_hz)
    gains: Floats = lone.gains * modes.gains_at_rest[:, None]
    return static.with_blocks(modes=replace(lone, gains=gains, offsets=modes.offsets))


def _strongest_mode(search: Search, static: Fit, hint: Dynamics) -> Dynamics:
    """Search on the clearest path, less what the other drives do to its sensor."""
    samples, drive, at_rest = search.samples, search.drives(static)[0], static.chain.modes.gains_at_rest
    errors = [static.rms_error(sensor) for sensor in range(samples.d.shape[1])]
    sensor = int(np.argmax(abs(at_rest[drive]) / np.maximum(errors, 1e-9)))
    excerpt, window = samples.excerpts.longest(WINDOW_SAMPLES, sensor, drive)
    place = [other is excerpt for other in samples.excerpts.each].index(True)
    others = samples.operator_outputs(static)[place][window] @ (
        at_rest[:, sensor] * (np.arange(len(at_rest)) != drive)
    )
    u, block = column(excerpt.u, drive), static.chain.operators[drive]
    block.run(u[: window.start], state := samples.state_before(excerpt, drive, static.bases[drive].starts))
    rows = np.empty((len(others), terms.COUNT))
    terms.expand(block.amplified(u)[window], state, block.arrays[0], rows)
    work = one_mode.search(
        rows,
        samples.without_drift(static)[place].d[window, sensor] - others,
        hint,
        block.rate_hz,
        thorough=True,
    )
    return one_mode.run_to_end(work) or hint
