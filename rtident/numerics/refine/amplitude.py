"""The choice of whether the modes and their gains follow the amplitude."""

import numpy as np

from rtident.numerics.hysteresis.modes import Amplitudes, amplitude_shares, running_amplitude
from rtident.numerics.refine.dynamics import modal_problem, with_modes
from rtident.numerics.refine.search import Search
from rtident.numerics.refine.selection import SETTLED, WORTH
from rtident.numerics.regression.excerpts import learnt_places
from rtident.numerics.regression.linear_fit import log_poles
from rtident.numerics.regression.mode_search import find_modes
from rtident.numerics.solver.fit import Fit

_AVERAGED_SAMPLES = (128, 512, 2048)
_MIN_AMPLITUDE_RATIO = 1.3
_MIDDLE_SHARE = 0.15  # of the samples


def with_amplitude_levels(search: Search, linear: Fit) -> Fit:
    """Return the fit with a small and a large level, if the amplitude varies and that promises a gain."""
    samples, modes = search.samples, linear.chain.modes
    plain, trials = modal_problem(samples, linear), []
    reference = plain.first_fit((modes.delay_samples, log_poles(modes)))
    for averaged in _AVERAGED_SAMPLES:
        levels = [running_amplitude(each.u, float(averaged))[learnt_places(each.d)] for each in samples.each]
        small, large = np.quantile(np.concatenate(levels), [0.01, 0.99]).tolist()
        if large > _MIN_AMPLITUDE_RATIO * small:
            amplitudes = Amplitudes(amplitude_range=(small, large), averaged_samples=averaged)
            problem = modal_problem(samples, linear, amplitudes)
            found = problem.first_fit((modes.delay_samples, np.repeat(reference.poles, 2, axis=0)))
            found = problem.move_poles(found, 6, 0.98)
            trials.append(
                (float(np.exp(np.log(found.error_sizes / reference.error_sizes).mean())), found, amplitudes)
            )
    if not trials:
        return linear
    ratio, found, amplitudes = min(trials, key=lambda trial: trial[0])
    if ratio > 1 - WORTH:
        return linear
    moving = search.solver.polish(with_modes(linear, found, amplitudes))
    return search.better("modes that follow the amplitude", linear, moving)


def with_clear_middle_level(search: Search, fit: Fit) -> Fit:
    """A strong bend comes before any further modes, or twins would stand in for it."""
    if not _covers_the_middle(search, fit):
        return fit
    modes = fit.chain.modes
    problem, (small, large) = modal_problem(search.samples, fit, modes.amplitudes), log_poles(modes)
    straight = problem.first_fit((modes.delay_samples, log_poles(modes)))
    bent = problem.move_poles(
        problem.solve(modes.delay_samples, np.array([small, (small + large) / 2, large])), 2, SETTLED
    )
    if problem.error(bent) > (1 - 2 * WORTH) * problem.error(straight):
        return fit
    return search.solver.polish(with_modes(fit, bent, modes.amplitudes))


def with_middle_level(search: Search, fit: Fit) -> Fit:
    """Where the records cover the middle of the amplitude's range, the change need not be straight."""
    if not _covers_the_middle(search, fit):
        return fit
    modes = fit.chain.modes
    problem, (small, large) = modal_problem(search.samples, fit, modes.amplitudes), log_poles(modes)
    # Twin modes may have stood in for the bend, and are now idle.
    start = modes.delay_samples, np.array([small, (small + large) / 2, large])
    bent = find_modes(problem, len(small), start, weak_ones=True)
    ratio = problem.error(bent) / problem.error(problem.solve(modes.delay_samples, log_poles(modes)))
    is_simpler = bent.mode_count < len(small)
    return (
        with_modes(fit, bent, modes.amplitudes) if ratio < (1 / SETTLED if is_simpler else SETTLED) else fit
    )


def _covers_the_middle(search: Search, fit: Fit) -> bool:
    if len((modes := fit.chain.modes).poles) != 2:
        return False
    shares = np.concatenate([amplitude_shares(each.u, modes.amplitudes) for each in search.samples.each])
    return bool(np.mean(abs(shares - 0.5) < 0.2) >= _MIDDLE_SHARE)
