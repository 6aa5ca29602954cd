"""The search for a delay and any number of modes.

Modes are added one at a time, each where the residual's spectrum asks for it, for as long as they pay. Then
those that later ones have made idle are taken out.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.fft import irfft, rfft
from numpy.typing import NDArray

from rtident.base.block import Floats
from rtident.numerics.excitation import count_frequencies, count_peaks
from rtident.numerics.hysteresis.modes import MAX_MODES
from rtident.numerics.regression.excerpts import Excerpt, learnt_places
from rtident.numerics.regression.linear_fit import LinearFit, feedback_of
from rtident.numerics.regression.modal_problem import POLE_LIMITS, ModalProblem

Spectra = NDArray[Any]  # real or complex

_SAMPLES_PER_GAIN = 20
_LINES_PER_MODE, _PEAKS_PER_MODE, _SPECTRUM_SAMPLES = 16, 8, 1 << 14
_PAYS = 0.99  # the ratio of errors that one more mode must reach while they are added
_NEEDED = 0.97  # the ratio on some sensor, for which a mode is kept in the end
_WEAKEST_MODE = 3e-4  # normalised RMS of what it explains
_SMALLEST_GAIN = 0.003  # a share of the error
_CHANCE_SQUARES, _SQUARES_PER_GAIN = 20, 3  # in variances: more than a mode can explain of mere noise
_FEWEST_CYCLES = 25
_RINGING_DAMPING = 0.4
_NEAR_SHARE, _NEAR_LINES = 0.3, 12  # of the spectrum, on each side of a mode
_TRIAL_DAMPINGS, _GRID_POINTS, _BANDS = (0.012, 0.06, 0.3, 1.5), 8, 1200
_SEGMENT_SAMPLES, _DELAY_MOVES, _LAG_DAMPING = 4096, 4, 0.1
_QUICK, _THOROUGH = (4, 0.99), (15, 0.999)  # steps on the poles, and the ratio at which they have settled


def most_modes(each: Sequence[Excerpt]) -> int:
    """How many the drives can show. With few lines in their spectra, a mode would only fit those tones."""
    counts = [0]
    for one in each:
        u = one.u[learnt_places(one.d)]
        # Stretch by stretch, because a small signal may be the one that has the lines.
        for stretch in np.array_split(u, max(len(u) // _SPECTRUM_SAMPLES, 1)) if len(u) else ():
            for drive in stretch[-_SPECTRUM_SAMPLES:].T:
                counts += count_frequencies(drive) // _LINES_PER_MODE, count_peaks(drive) // _PEAKS_PER_MODE
    return min(max(counts), MAX_MODES)


def find_first_modes(problem: ModalProblem, max_modes: int) -> LinearFit:
    """For bare drives, where heavily damped modes below the resonances would imitate the hysteresis loop."""
    found = find_modes(problem, max_modes)
    cycles, damping = np.exp(found.poles[0]).T
    rings = damping < _RINGING_DAMPING
    kept = rings | (cycles > cycles[rings].min(initial=np.inf))
    return problem.first_fit((found.delay, found.poles[:, kept]))


def find_modes(
    problem: ModalProblem, max_modes: int, start: tuple[int, Floats] | None = None, *, weak_ones: bool = False
) -> LinearFit:
    """A `start` gives the delay and the poles to begin with.

    `weak_ones` are modes that matter little beside the rest of the error, but still in absolute terms.
    """
    search = _Search(problem)
    best = search.improve(problem.first_fit(start), delay=not start)
    max_modes = min(max_modes, len(problem.usable) // (_SAMPLES_PER_GAIN * best.gains[..., 0, 0].size))
    needed = np.full(len(best.offsets), _NEEDED)
    if weak_ones:
        shares = (_WEAKEST_MODE / problem.error_sizes) ** 2 / 2
        needed = np.maximum(needed, 1 - np.maximum(shares, _SMALLEST_GAIN))
    trial, misses = best, 0
    while trial.mode_count < max_modes and misses < 2:
        before = problem.reweigh(trial)
        # After the first few modes the delay has been found, and each trial of another is slow.
        trial = search.improve(search.with_another_mode(before), delay=not start and before.mode_count < 8)
        # One mode of a close pair may do little without the other, so one miss is forgiven.
        pays = (problem.errors(trial) < np.maximum(needed, _PAYS) * problem.errors(before)).any()
        if pays and search.significances(trial)[-1] > 1:
            best, misses = trial, 0
        else:
            misses += 1
    best = problem.reweigh(problem.solve(best.delay, best.poles))
    return search.without_idle_modes(search.improve(best, _THOROUGH), needed)


class _Search:
    def __init__(self, problem: ModalProblem) -> None:
        self._problem = problem
        self._size = _quick_size(len(problem.u))
        centred = problem.u - problem.u.mean(axis=0)
        # Tapered, or the jump from the end to the start would fill the whole spectrum.
        ramp = np.minimum(np.arange(len(centred)) * 50 / len(centred), 1)
        taper = np.sin(np.pi / 2 * np.minimum(ramp, ramp[::-1])) ** 2
        self._spectra = rfft((centred.T * taper).astype(np.float32), self._size).conj()
        lines = np.searchsorted(np.fft.rfftfreq(self._size), _grids()[0])
        self._filled, self._lines = np.diff(lines) > 0, lines[:-1][np.diff(lines) > 0]
        self._powers = self._in_bands(abs(self._spectra) ** 2).real
        self._cross, self._power = _whitened_spectra(problem)

    def improve(self, fit: LinearFit, effort: tuple[int, float] = _QUICK, *, delay: bool = True) -> LinearFit:
        """The best poles nearby, and if wanted the best delay of all."""
        fit = self._problem.move_poles(fit, *effort)
        for _ in range(_DELAY_MOVES * delay):
            if (moved := self._move_delay(fit)).delay == fit.delay:
                break
            fit = self._problem.move_poles(moved, *effort)
        return fit

    def with_another_mode(self, fit: LinearFit) -> LinearFit:
        problem = self._problem
        spectra = self._residual_spectra(fit)
        cross = np.array([self._in_bands(one * self._spectra) for one in spectra])
        found, chance = [], _local_power(spectra)
        for poles, responses, powers in _grids()[1]:
            scores = (abs(cross @ responses.T) ** 2 / (self._powers @ powers.T + 1e-300)).sum(axis=(0, 1))
            scores /= chance(poles[:, 0])
            found.append((scores.max(), poles[scores.argmax()]))
        found.sort(key=lambda pair: -pair[0])
        trials = [
            problem.solve(fit.delay, np.append(fit.poles, np.tile(pole, (len(fit.poles), 1, 1)), axis=1))
            for _, pole in found[: 4 if fit.gains[..., 0].size < 100 else 2]
        ]
        return min(trials, key=problem.error)

    def significances(self, fit: LinearFit) -> Floats:
        """For each mode, above 1 if it explains more than it would of any residual with this spectrum.

        A model's error crowds into a few lines of the spectrum, each of which a sharp mode can fit.
        """
        variances = _local_power(self._residual_spectra(fit))(fit.poles[0, :, 0]) / len(fit.residual)
        by_chance = _CHANCE_SQUARES + _SQUARES_PER_GAIN * fit.gains[:, :, :, 0].size
        # A mode or a lag that is slow beside the record would only fit its drift.
        cycles, damping = np.exp(fit.poles[0]).T * [[len(self._problem.u)], [1]]
        shown = cycles / np.maximum(2 * damping, 1) > _FEWEST_CYCLES
        return shown * self._problem.removal_costs(fit) / (by_chance * variances)

    def without_idle_modes(self, fit: LinearFit, needed: Floats) -> LinearFit:
        """An early mode may have stood in for a delay, or for a pair that was found later."""
        problem = self._problem
        while fit.mode_count:
            if (significances := self.significances(fit)).min() < 1:
                mode = significances.argmin()
                fit = self._without(fit, mode)
                continue
            for mode in np.argsort(problem.removal_costs(fit))[:2]:
                fewer = self._without(fit, mode)
                if (problem.errors(fit) > needed * problem.errors(fewer)).all():
                    fit = fewer
                    break
            else:
                break
        return fit

    def _without(self, fit: LinearFit, mode: int | np.intp) -> LinearFit:
        fewer = self._problem.solve(fit.delay, np.delete(fit.poles, mode, axis=1))
        lags = fit.poles[0, mode, 1] > np.log(_LAG_DAMPING)  # and so may have stood in for a delay
        # A twin has to take over exactly, before it shows that this mode was idle.
        distances = abs(fewer.poles[..., 0].mean(axis=0) - fit.poles[:, mode, 0].mean())
        has_twin = (distances < np.exp(fewer.poles[..., 1].mean(axis=0)) / 2).any()
        return self.improve(fewer, _THOROUGH if has_twin else _QUICK, delay=bool(lags))

    def _residual_spectra(self, fit: LinearFit) -> Spectra:
        """Of the scored samples, with zeros between them, and without the delay."""
        residual = np.zeros((fit.residual.shape[1], self._size), np.float32)
        residual[:, self._problem.at - fit.delay] = self._problem.weighted_residual(fit).T
        return rfft(residual)

    def _in_bands(self, spectra: Spectra) -> Spectra:
        bands = np.zeros((len(spectra), _BANDS), spectra.dtype)
        bands[:, self._filled] = np.add.reduceat(spectra, self._lines, axis=1)
        return bands.astype(np.result_type(bands, np.float64))

    def _move_delay(self, fit: LinearFit) -> LinearFit:
        """Spectra rank all delays roughly, and the best few are then solved exactly."""
        problem, delay = self._problem, np.exp(-1j * np.linspace(0, np.pi, self._power.shape[1]))
        paths = np.vstack([np.ones(len(delay)), _responses(fit.poles[0], delay)])
        paths = np.vstack([paths, paths * (1 - delay)])
        scores = np.zeros(problem.longest_delay + 1)
        for cross, power in zip(self._cross, self._power, strict=True):
            gram = ((paths * power) @ paths.conj().T).real
            inverse = np.linalg.inv(gram + np.diag(1e-6 * gram.diagonal() + 1e-30))
            matches = irfft(cross[:, None] * paths.conj())[..., : len(scores)]
            scores += (matches * (inverse @ matches)).sum(axis=(0, 1))
        delays = {*np.argsort(scores)[-2:].tolist(), *range(fit.delay - 2, fit.delay + 3)} - {fit.delay}
        trials = [problem.solve(one, fit.poles) for one in sorted(delays) if 0 <= one < len(scores)]
        best = min(trials, key=problem.error, default=fit)
        return best if problem.error(best) < 0.995 * problem.error(fit) else fit


def _local_power(spectra: Spectra) -> Callable[[Floats], Floats]:
    """The mean power of the lines around each of some log frequencies."""
    sums = np.append(0, np.cumsum((abs(spectra) ** 2).mean(axis=0), dtype=np.float64))
    lines = spectra.shape[1]

    def around(log_cycles: Floats) -> Floats:
        centres = 2 * (lines - 1) * np.exp(log_cycles)
        reach = np.maximum(_NEAR_SHARE * centres, _NEAR_LINES)
        low, high = np.clip([centres - reach, centres + reach], 0, lines).astype(np.intp)
        return (sums[high] - sums[low]) / (high - low) + 1e-30

    return around


def _quick_size(samples: int) -> int:
    """A length of at least this, with only small factors."""
    step = 1 << max(samples.bit_length() - 4, 0)
    return step * min(factor for factor in (8, 9, 10, 12, 15, 16) if factor * step >= samples)


def _whitened_spectra(problem: ModalProblem) -> tuple[Floats, Floats]:
    """Cross spectra by drive and sensor, and each drive's power. Slow strokes would hide a delay."""
    length = min(_SEGMENT_SAMPLES, len(problem.u) // 2 * 2)
    starts = np.linspace(0, len(problem.u) - length, min(2 * len(problem.u) // length, 40)).astype(np.intp)
    places, window = starts[:, None] + np.arange(length), np.hanning(length)
    d = np.zeros((problem.d.shape[1], *places.shape))
    for sensor, values in enumerate(problem.d.T):
        if len(known := problem.usable[np.isfinite(values[problem.usable])]):
            d[sensor] = np.interp(places, known, values[known])
    u, d = (rfft((x - x.mean(axis=2, keepdims=True)) * window) for x in (problem.u.T[:, places], d))
    power = (abs(u) ** 2).sum(axis=1)
    weights = 1 / (power + 1e-3 * power.max(axis=1, keepdims=True) + 1e-300)
    return np.einsum("isf,jsf->ijf", u.conj(), d) * weights[:, None], power * weights


def _responses(poles: Floats, delay: Floats) -> Floats:
    """A row for each pole, at the frequencies where one sample's delay is the factor `delay`."""
    a1, a2 = feedback_of(poles).T[:, :, None]
    return (1 - a1 - a2) / (1 - (a1 + a2 * delay) * delay)


@cache
def _grids() -> tuple[Floats, list[tuple[Floats, Floats, Floats]]]:
    """The edges of the bands; and for each damping its poles, their conjugate responses and their powers."""
    edges = np.geomspace(np.exp(POLE_LIMITS[0, 0]) / 2, 0.5, _BANDS + 1)
    delay, grids = np.exp(-2j * np.pi * np.sqrt(edges[1:] * edges[:-1])), []
    for damping in _TRIAL_DAMPINGS:  # the sharper a peak, the finer its grid
        cycles = np.geomspace(5e-4, 0.48, max(12, round(_GRID_POINTS / damping)))
        poles = np.log(np.column_stack([cycles, np.full(len(cycles), damping)]))
        # Less its response at rest, which the direct path makes already.
        responses = _responses(poles, delay) - 1
        grids.append((poles, responses.conj(), abs(responses) ** 2))
    return edges, grids
