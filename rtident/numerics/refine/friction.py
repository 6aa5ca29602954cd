"""The search for the mode that has friction, and for its sliders, its delay and the modes beside it."""

from dataclasses import replace

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.hysteresis import spring
from rtident.numerics.refine import springs
from rtident.numerics.refine.search import Search, is_no_worse
from rtident.numerics.refine.selection import CLEAR_LOG_EVIDENCE, FRICTION_WORTH, SETTLED, WORTH
from rtident.numerics.refine.windows import take_windows
from rtident.numerics.regression.excerpts import Excerpt
from rtident.numerics.regression.linear_fit import log_poles
from rtident.numerics.regression.modal_problem import ModalProblem
from rtident.numerics.regression.mode_search import find_modes
from rtident.numerics.regression.residuals import error_ratio
from rtident.numerics.solver.fit import Basis, Fit
from rtident.numerics.solver.friction_parameters import slip_of
from rtident.numerics.solver.samples import Samples
from rtident.numerics.solver.solver import FULLY_SETTLED, Solver

_MIN_ROWS, _SEARCH_ROWS = 600, 4000
_MORE_MODES, _MAX_SLIDERS = 3, 4
_SIZES = (0.03, 0.1, 0.3, 1.0)  # of a new slider, as shares of the spring's amplitude
_TAME_STD = 0.05  # a richer prior would let the operators stand in for the friction
_ONE_MORE_PART = 1 - WORTH / 2  # the ratio of errors that each part must reach; the whole must pass the rule


def with_friction(search: Search, linear: Fit, rival: Fit) -> Fit:
    """Return the `linear` fit with friction in one mode, if the rule prefers that to the `rival`."""
    windows = take_windows(search.samples, linear)
    if sum(np.isfinite(window.d).any(axis=1).sum() for window in windows.each) < _MIN_ROWS:
        return rival
    near = Search(Solver(Samples(windows, _SEARCH_ROWS)), search.selection)
    start = replace(linear, drifts=False)
    # The first part of a friction that can win has half of what the rival has gained.
    first_ratio = min(np.sqrt(rival.errors_over(linear)), 1 - WORTH)
    if not (found := _FrictionSearch(near).run(near.solver.solve(start), first_ratio)):
        return rival
    whole = Search(Solver(Samples(windows, 1 << 30)), search.selection)
    found = springs.with_equivalent_mode(whole.samples, whole.solver.polish(found, settled=FULLY_SETTLED))
    found = replace(found, drifts=linear.drifts)
    # Where the spring is slack shows only in how the sliders start.
    best = search.solver.solve(springs.slack_at_zero(found))
    if (centred := search.solver.solve(found)).log_evidence > best.log_evidence + CLEAR_LOG_EVIDENCE:
        best = centred
    return search.better("friction in a mode", rival, best, worth=FRICTION_WORTH)


class _FrictionSearch:
    """It adds one part at a time for as long as that pays, and then takes out what has become idle."""

    def __init__(self, search: Search) -> None:
        self._search, self._samples = search, search.samples

    def run(self, linear: Fit, first_ratio: float) -> Fit | None:
        """Return None unless the first part leaves less than this ratio of the linear model's error."""
        if self._search.is_at_noise(linear):
            return None
        tame = self._search.solver.solve(self._with_operators(linear, straight=False))
        starts = [self._richer(start) for start in springs.linear_springs(self._samples, tame)]
        promised, best = min(starts, key=lambda start: start[0])
        if promised > _ONE_MORE_PART:
            return None
        if (best := self._polished(best, 6)).errors_over(linear) > first_ratio:
            return None
        best = self._simpler(best, self._polished(self._with_operators(best, straight=True), 10))
        best = self._with_more_parts(self._with_best_delay(self._without_idle_modes(self._polished(best))))
        if not self._search.is_at_noise(best):
            anew = self._better(best, self._with_modes_found_anew(best))
            best = best if anew is best else self._with_more_parts(anew)
        best = self._without_idle_modes(best)
        if shift := springs.natural_shift(best):
            best = self._simpler(best, self._polished(springs.delayed(best, shift), 6))
        slip = best.friction.slip
        if (slip.square or slip.cube) and slip.sliders:  # the curve may only have stood in for a slider
            numbers = slip.parameters()
            numbers[[spring.SQUARE, spring.CUBE]] = 0
            best = self._simpler(best, self._polished(_with_spring(best, numbers), 3))
        if not best.bases[0].straight:
            best = self._simpler(best, self._polished(self._with_operators(best, straight=True)))
        return best

    def _polished(self, fit: Fit, steps: int = 15) -> Fit:
        return self._search.solver.polish(fit, steps=steps)

    def _better(self, present: Fit, richer: Fit) -> Fit:
        return richer if richer.errors_over(present) < _ONE_MORE_PART else present

    def _simpler(self, present: Fit, simpler: Fit) -> Fit:
        return simpler if is_no_worse(simpler, present) else present

    def _with_operators(self, fit: Fit, *, straight: bool) -> Fit:
        bases = (Basis(old.starts, fast=old.fast, straight=straight, tame_std=_TAME_STD) for old in fit.bases)
        return replace(fit, bases=tuple(bases))

    def _richer(self, fit: Fit) -> tuple[float, Fit]:
        """Return the ratio of errors that the best further part promises, and the fit with it, still idle."""
        amplitude, numbers = springs.amplitude_of(self._samples, fit), fit.friction.slip.parameters()
        dahl = [
            (0, 1 / (size * amplitude), 1 / (size * amplitude), springs.BEYOND * amplitude) for size in _SIZES
        ]
        sliders = dahl + [(0, 0, 0, size * amplitude / 2) for size in _SIZES]
        bent, is_bent = numbers.copy(), numbers[[spring.SQUARE, spring.CUBE]].any()
        if not is_bent:
            bent[[spring.SQUARE, spring.CUBE, spring.REACH]] = 1e-12, 1e-12, springs.BEYOND * amplitude
        options = [(np.append(numbers, slider), [len(numbers) + 4 * k]) for k, slider in enumerate(sliders)]
        options += [(bent, [spring.SQUARE, spring.CUBE])] * (not is_bent)
        problem = self._search.solver.whole_problem(_with_spring(fit, np.append(bent, sliders)))
        linearised, block = problem.linearised, problem.friction
        assert block
        first, present = linearised.places[block.spring].start, np.full(len(linearised.values), np.nan)
        places = [first + np.searchsorted(block.free, own) for _, own in options]
        present[np.concatenate(places)] = 0
        reference, ratios = linearised.residual(linearised.step(fixed=present)), []
        for own in places:
            fixed = present.copy()
            fixed[own] = np.nan
            step = linearised.step(fixed=fixed)
            # A slider that would need a negative stiffness is of no use.
            ratios.append(
                error_ratio(linearised.residual(step), reference) + (len(own) == 1 and step[own[0]] < 0)
            )
        return min(ratios), _with_spring(fit, options[int(np.argmin(ratios))][0])

    def _with_more_parts(self, best: Fit) -> Fit:
        while not self._search.is_at_noise(best) and len(best.friction.slip.sliders) < _MAX_SLIDERS:
            trials = [self._richer(best)]
            if best.bases[0].straight:
                freed = self._with_operators(best, straight=False)
                linearised = self._search.solver.whole_problem(freed).linearised
                trials.append((error_ratio(linearised.residual(linearised.values), best.residual), freed))
            promised, richer = min(trials, key=lambda trial: trial[0])
            if promised > SETTLED or (richer := self._better(best, self._polished(richer))) is best:
                break
            best = richer
        return best

    def _with_best_delay(self, best: Fit) -> Fit:
        for direction in (-1, 1):
            while best.chain.modes.delay_samples + direction >= 0 and not self._search.is_at_noise(best):
                if (trial := self._polished(springs.delayed(best, direction), 3)).errors_over(best) > SETTLED:
                    break
                best = trial
        return best

    def _without_idle_modes(self, best: Fit) -> Fit:
        """The linear model may have spread a moving resonance over several modes."""
        while len(log_poles(best.chain.modes)[0]) > 1:
            problem = self._search.solver.whole_problem(best)
            linearised, block, trials = problem.linearised, problem.modes, []
            assert block
            for branch in block.moving.tolist():
                fixed, gains = (
                    np.full(len(linearised.values), np.nan),
                    np.full(best.chain.modes.gains.shape, np.nan),
                )
                gains[:, branch] = -best.chain.modes.gains[:, branch]
                fixed[linearised.places[block.poles]], fixed[linearised.places[block.gains]] = (
                    0,
                    block.as_step(gains),
                )
                step = linearised.step(1e-7, fixed)
                trials.append((error_ratio(linearised.residual(step), best.residual), branch, step))
            ratio, branch, step = min(trials, key=lambda trial: trial[0])
            if ratio > 1 + WORTH:
                break
            fewer = self._simpler(
                best, self._polished(springs.without_branch(problem.applied(step), branch), 5)
            )
            if fewer is best:
                break
            best = fewer
        return best

    def _with_modes_found_anew(self, best: Fit) -> Fit:
        """Weak modes may have been hidden by the error of the linear model."""
        friction, modes, each = best.friction, best.chain.modes, []
        for window, inputs in zip(self._samples.each, self._samples.operator_outputs(best), strict=True):
            inputs = inputs[np.maximum(np.arange(len(inputs)) - modes.delay_samples, 0)]
            each.append(
                Excerpt(
                    0, 0, inputs, window.d - friction.run(inputs, friction.state_at_rest(inputs[0])), None
                )
            )
        found = find_modes(ModalProblem(each), modes.poles.shape[1] + _MORE_MODES, (0, np.empty((1, 0, 2))))
        return (
            self._polished(springs.beside(best, found.modes(modes.rate_hz)), 6) if found.mode_count else best
        )


def _with_spring(fit: Fit, numbers: Floats) -> Fit:
    return fit.with_blocks(friction=replace(fit.friction, slip=slip_of(numbers)))
