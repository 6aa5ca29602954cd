"""The same chain for another sample rate.

Frequencies, dampings and creep times stay as they are. What counts samples is fitted anew to the frequency
response: the fast terms' weights, the delay, and the gains of the branches.

A drive is taken to be held between its samples, which delays it by half a sample on average. So that part of
a model's lag belongs to its rate, and not to the actuator. A model with less lag was learnt from a drive that
was smooth, or partly so; and one that leads, from a sensor that was read at the end of each sample.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rtident.base.block import Floats, Spectra
from rtident.base.errors import InputError
from rtident.numerics.hysteresis import spring, terms
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.hysteresis.friction import FrictionMode
from rtident.numerics.hysteresis.modes import LOWEST_CYCLES, MAX_MODES, Amplitudes, Modes
from rtident.numerics.hysteresis.operators import Operators

_POINTS, _LOWEST_SHARE = 600, 1e-3  # of the band
BAND_CYCLES = 0.48  # per sample of the lower rate; no mode is kept above it
_KNEE_SHARE = 0.05  # of the band; above it the weight falls, as a drive's power does
_RIDGE = 1e-5  # it keeps the response tame outside the band
_LAG_CYCLES, _LAG_DAMPING = (0.25, 0.48), 0.8  # of two added branches, which shape the band's upper end
_TRIED_DELAYS, _MOST_FOLDS = 25, 16


def at_rate(chain: Chain, rate_hz: float, *, own_taps: bool = False) -> Chain:
    """With `own_taps` the fast terms count the new samples even if those are shorter, which is less exact."""
    tap_rate_hz = rate_hz if own_taps else min(chain.tap_rate_hz, rate_hz)
    band_hz = BAND_CYCLES * min(chain.tap_rate_hz, rate_hz)
    sharp_hz = np.outer(np.nan_to_num(chain.modes.poles[..., 0]), 1 + np.linspace(-0.03, 0.03, 13)).ravel()
    hz = np.append(
        band_hz * np.geomspace(_LOWEST_SHARE, 1, _POINTS), sharp_hz[(sharp_hz > 0) & (sharp_hz < band_hz)]
    )
    band = _Band(
        hz, 1 / np.hypot(1, hz / (_KNEE_SHARE * band_hz)), chain.rate_hz, rate_hz, _held_share(chain)
    )
    operators = [_operators_at(block, band, tap_rate_hz) for block in chain.operators]

    modes, kept = _branches_at(chain.modes, rate_hz, band_hz)
    friction = chain.friction and _friction_at(chain.friction, chain.rate_hz, rate_hz, kept)
    # A section is up to two samples ahead of the mode that it stands for.
    nearest = chain.modes.delay_samples * rate_hz / chain.rate_hz
    least = int(band.held_share == 1)  # so that no sample shows its own drive, as before
    doubt = 2 * max(rate_hz / chain.rate_hz, 1)
    delays = np.unique(np.rint(np.linspace(nearest - doubt, nearest + doubt, _TRIED_DELAYS)).clip(least))
    trials = [
        _with_gains(chain, replace(modes, delay_samples=int(delay)), friction, band) for delay in delays
    ]
    _, modes, friction = min(trials, key=lambda trial: trial[0])
    return replace(chain, operators=operators, modes=modes, friction=friction)


@dataclass(frozen=True)
class _Band:
    """The frequencies at which the two chains must agree."""

    hz: Floats
    weights: Floats
    old_rate_hz: float
    new_rate_hz: float
    held_share: float

    def resampled(self, response: Callable[[Floats], Spectra], old_delay: int, new_delay: int) -> Spectra:
        """Return what a response becomes when the drive is held for the new samples."""
        old_hz, new_hz, held = self.old_rate_hz, self.new_rate_hz, abs(self.held_share)
        earlier_s = math.copysign(0.5, self.held_share) * (1 / old_hz - 1 / new_hz)

        def delayed(hz: Floats, factor: Floats | Spectra | float) -> Spectra:
            return (response(hz).T * (factor * np.exp(-2j * np.pi * hz * old_delay / old_hz))).T

        total = delayed(self.hz, 1 - held)
        # The steps of a slower drive reach higher frequencies, which fold back when they are sampled.
        folds = min(math.ceil(old_hz / new_hz / 2), _MOST_FOLDS)
        for fold in range(-folds, folds + 1):
            inside = abs(self.hz + fold * new_hz) <= old_hz / 2
            hz = self.hz[inside] + fold * new_hz
            hold = np.sinc(hz / new_hz) / np.sinc(hz / old_hz) * np.exp(2j * np.pi * hz * earlier_s)
            total[inside] += delayed(hz, held * hold)
        return (total.T * np.exp(2j * np.pi * self.hz * new_delay / new_hz)).T

    def fit(self, columns: Spectra, target: Spectra) -> tuple[Floats, float]:
        """Return real coefficients for each column of the target, and the sum of the squared errors."""
        weighted = np.column_stack([columns, target]) * self.weights[:, None]
        table, targets = np.split(np.vstack([weighted.real, weighted.imag]), [columns.shape[1]], axis=1)
        ridge = _RIDGE * np.diag(np.linalg.norm(table, axis=0) + 1e-30)
        table, targets = (
            np.vstack([table, ridge]),
            np.vstack([targets, np.zeros((len(ridge), target.shape[1]))]),
        )
        coefficients = np.linalg.lstsq(table, targets)[0].astype(np.float64)
        return coefficients, float(np.sum((table @ coefficients - targets) ** 2))


def _held_share(chain: Chain) -> float:
    """Return the lag of the strongest path at a low frequency, in half samples, from -1 to 1."""
    if chain.modes.delay_samples:  # no sample shows its own drive
        return 1.0
    hz = np.array([0, 0.01 * chain.tap_rate_hz])
    resonances_hz = chain.modes.poles[..., 0]
    hz[1] = min(hz[1], np.nanmin(np.append(resonances_hz, np.inf)) / 4)
    at_rest, moving = chain.dynamic_response(hz)
    gains = at_rest.real * [block.slow_gain for block in chain.operators]
    sensor, drive = np.unravel_index(abs(gains).argmax(), gains.shape)
    if not gains[sensor, drive]:
        return 0.0
    block = chain.operators[drive]
    fast = 1 + block.timed_responses(hz)[1, terms.FAST :] @ block.weights[terms.FAST :] / block.slow_gain
    fast *= block.amplifier_response(hz)[1]
    lag_s = -np.angle(fast * moving[sensor, drive] / at_rest[sensor, drive]) / (2 * np.pi * hz[1])
    return float(np.clip(2 * lag_s * chain.rate_hz, -1, 1))


def _operators_at(old: Operators, band: _Band, tap_rate_hz: float) -> Operators:
    """The fast terms also make up for what the length of a sample does to quick creep and the amplifier."""
    new = replace(old, rate_hz=band.new_rate_hz, tap_rate_hz=tap_rate_hz)
    if tap_rate_hz != old.tap_rate_hz:
        new = replace(new.without_terms_from(terms.FAST), amplifier=old.amplifier)
    columns = new.timed_responses(band.hz)
    lagging = old.amplifier_response(band.hz) / new.amplifier_response(band.hz)
    missing = (old.slow_gain + old.timed_responses(band.hz) @ old.weights) * lagging
    missing -= old.slow_gain + columns @ new.weights
    weights = new.weights.copy()
    weights[terms.FAST :] += band.fit(columns[:, terms.FAST :], missing[:, None])[0][:, 0]
    return replace(new, weights=weights)


def _branches_at(old: Modes, rate_hz: float, band_hz: float) -> tuple[Modes, list[int]]:
    """Return a direct path, the modes that the rate can hold and two lags, without gains; and those modes."""
    hz = old.poles[..., 0]
    if (hz < LOWEST_CYCLES * rate_hz).any():
        raise InputError(
            f"the model has a mode at {np.nanmin(hz):.3g} Hz, too slow for {rate_hz:g} Hz. Go lower"
        )
    limit_hz = BAND_CYCLES * rate_hz if rate_hz < old.rate_hz else np.inf
    kept = np.flatnonzero((hz <= limit_hz).all(axis=0)).tolist()[:MAX_MODES]
    lags = [(cycles * band_hz / BAND_CYCLES, _LAG_DAMPING) for cycles in _LAG_CYCLES]
    lags = [lag for lag in lags if lag[0] >= LOWEST_CYCLES * rate_hz][: MAX_MODES - len(kept)]
    poles = np.array([[(np.nan, np.nan), *level[kept], *lags] for level in old.poles])
    amplitudes = old.amplitudes and Amplitudes(
        amplitude_range=old.amplitudes.amplitude_range,
        averaged_samples=min(max(old.amplitudes.averaged_samples * rate_hz / old.rate_hz, 16), 1e6),
    )
    gains = np.zeros((*poles.shape[:2], *old.gains.shape[2:]))
    return Modes(rate_hz, 0, poles, gains, old.offsets, amplitudes), kept


def _friction_at(old: FrictionMode, old_rate_hz: float, rate_hz: float, kept: list[int]) -> FrictionMode:
    slip, ratio = old.slip, old_rate_hz / rate_hz
    if old.branch not in kept:
        raise InputError(f"the model's mode with friction lies above what {rate_hz:g} Hz can hold. Go higher")
    # Steps of the same length keep the spring's frequency as it was fitted.
    substeps = min(max(math.ceil(slip.substeps * ratio - 1e-9), 1), spring.MAX_SUBSTEPS)
    changes = {"cycles_per_sample": slip.cycles_per_sample * ratio, "substeps": substeps}
    return replace(old, branch=1 + kept.index(old.branch), slip=slip.model_copy(update=changes))


def _with_gains(
    old: Chain, modes: Modes, friction: FrictionMode | None, band: _Band
) -> tuple[float, Modes, FrictionMode | None]:
    """Fit all gains for the delay of `modes`, and keep those at rest. The squared error comes first."""
    delays, gains, squares = (old.modes.delay_samples, modes.delay_samples), modes.gains.copy(), 0.0
    parts = [(old.frictionless_modes, list(range(gains.shape[1])))]
    if friction and old.friction:
        slipping, cycles = old.friction, band.hz / band.new_rate_hz
        target = band.resampled(
            lambda hz: slipping.motion_responses(hz / old.rate_hz) @ slipping.sensor_gains, *delays
        )
        columns, on_position = friction.motion_responses(cycles), slipping.sensor_gains[:1]
        on_derivatives, squares = band.fit(columns[:, 1:], target - columns[:, :1] @ on_position)
        friction = replace(friction, sensor_gains=np.vstack([on_position, on_derivatives]))
        equivalent = replace(old.modes, gains=old.modes.gains - old.frictionless_modes.gains)
        parts[0][1].remove(friction.branch)
        parts.append((equivalent, [friction.branch]))
    for source, branches in parts:
        for level in range(len(gains)):
            target = band.resampled(partial(source.response, level=level), *delays)
            at_rest = source.gains[level, :, :, 0].sum(axis=0).T
            columns = modes.branch_responses(band.hz, level)[:, branches]
            found, more = _fit_branches(band, columns, target.reshape(len(target), -1), at_rest.ravel())
            gains[level, branches] = found.reshape(len(branches), 2, *at_rest.shape).transpose(0, 3, 1, 2)
            squares += more * (source is old.frictionless_modes)
    return squares, replace(modes, gains=gains), friction


def _fit_branches(band: _Band, columns: Spectra, target: Spectra, at_rest: Floats) -> tuple[Floats, float]:
    """The first branch's gain is what the others leave of the gain at rest."""
    first, others = columns[:, :1, 0], columns.copy()
    others[:, :, 0] -= first
    found, squares = band.fit(others.reshape(len(others), -1)[:, 1:], target - first * at_rest)
    return np.vstack([at_rest - found[1::2].sum(axis=0), found]), squares
