"""The basis: what the drive and its history are expanded into. All of it is in normalised units.

The model file's weights follow the order of the terms, and `export/hysteresis.c` repeats `step`. Stored
models depend on every constant here, so a change needs a new kind or format version.
"""

import numpy as np

from rtident.base.block import Floats, Spectra
from rtident.numerics.jit import inlined, kernel

BANDS, PLAYS_PER_BAND, LENGTH_COUNT, CREEP_COUNT, QUICK_CREEPS, LAG_COUNT, TAPS = 8, 4, 4, 6, 3, 3, 8

# Each band of thresholds shares one weight, which rounds off the corners of single play operators.
THRESHOLDS = 0.55 * (np.arange(1, BANDS * PLAYS_PER_BAND + 1) / (BANDS * PLAYS_PER_BAND)) ** 1.6
LENGTHS = np.array([0.04, 0.1, 0.25, 0.6])  # of travel, over which a friction state saturates
CREEP_TIMES_S = np.array([0.01, 0.1, 1.0, 10.0, 100.0, 1000.0])
LAG_SAMPLES = np.array([2.0, 6.0, 18.0])  # time constants
DEAD_BAND = 0.001  # or noise on a measured drive would count as travel
BEND_LIMIT = 0.75  # squares and cubes stop growing here, so that extrapolation is linear

# Where each group of terms begins.
CONSTANT, LINEAR, SQUARE, CUBE, STOPS = range(5)
DAHL = STOPS + 3 * BANDS
BOUC_WEN = DAHL + LENGTH_COUNT
DAHL_TIMES_DRIVE = BOUC_WEN + LENGTH_COUNT
LOG_CREEP = DAHL_TIMES_DRIVE + LENGTH_COUNT
START = LOG_CREEP + 1 + QUICK_CREEPS
FAST = START + 1  # from here on linear, zero at rest, and counted in samples
COUNT = FAST + LAG_COUNT + TAPS

# Where each group of states begins. The plays come first.
_SMOOTH = BANDS * PLAYS_PER_BAND
_DAHL = _SMOOTH + 1
_BOUC_WEN = _DAHL + LENGTH_COUNT
_CREEP = _BOUC_WEN + LENGTH_COUNT
_LAGS = _CREEP + CREEP_COUNT
_TAPS = _LAGS + LAG_COUNT
_START = _TAPS + TAPS
# Those of the other blocks follow. From `LAST_LOOPS` on they are NaN until their block has run.
LOOP_CREEP = _START + CREEP_COUNT
INTEGRAL, LAST_LOOPS, AMPLIFIED, WIDENING = range(LOOP_CREEP + CREEP_COUNT, LOOP_CREEP + CREEP_COUNT + 4)
STATES = WIDENING + 4
DRIVE_CREEP, CREEP_STATES, START_STATES = _CREEP, slice(_CREEP, _LAGS), slice(_START, LOOP_CREEP)

# The rows of `step_shares`. The last has a share for each fast lag, and then the taps' warp.
CREEP_ROW, START_ROW, FAST_ROW = range(3)
WARP = LAG_COUNT


def step_shares(rate_hz: float, tap_rate_hz: float | None = None, *, start_fades: bool) -> Floats:
    """Return how far each state moves in a sample. The fast terms count the samples of `tap_rate_hz`.

    Each tap is an all-pass filter that delays by one of those. At that rate its warp is 0: a plain delay.
    """
    creep, stretch = -np.expm1(-1 / (rate_hz * CREEP_TIMES_S)), rate_hz / (tap_rate_hz or rate_hz)
    fast = np.zeros(CREEP_COUNT)
    fast[:LAG_COUNT], fast[WARP] = -np.expm1(-1 / (stretch * LAG_SAMPLES)), (1 - stretch) / (1 + stretch)
    return np.array([creep, creep * start_fades, fast])


def prior_root() -> Floats:
    """A square root of the weights' prior covariance, in units of the error's variance."""
    spread = np.full(COUNT, 10.0)
    spread[[CONSTANT, LINEAR, SQUARE, CUBE]] = 1000, 100, 5, 5
    spread[STOPS:DAHL], spread[DAHL:DAHL_TIMES_DRIVE], spread[DAHL_TIMES_DRIVE:LOG_CREEP] = 1, 5, 3
    spread[LOG_CREEP], spread[LOG_CREEP + 1 : START], spread[START] = 0.5, 0.2, 3
    covariance = np.diag(spread**2)
    for first in range(STOPS, DAHL, BANDS):  # neighbouring thresholds have much in common
        covariance[first : first + BANDS, first : first + BANDS] += 2.0**2
    return np.linalg.cholesky(covariance)


def rest(path: Floats, *, settled: bool = True) -> Floats:
    """The state after the drive went through these values in straight lines, and stopped at the last.

    Unless it has `settled`, the creep of the last move has not begun.
    """
    state, origin, u = np.zeros(STATES), path[0], path[-1]
    plays, smooth = np.full(_SMOOTH, origin), origin
    dahl, bouc_wen = np.zeros((2, LENGTH_COUNT))
    for turn in path[1:]:
        plays = np.clip(plays, turn - THRESHOLDS, turn + THRESHOLDS)
        move = min(max(smooth, turn - DEAD_BAND), turn + DEAD_BAND) - smooth
        smooth, limit = smooth + move, np.sign(move) * LENGTHS
        dahl = dahl - (limit - dahl) * np.expm1(-abs(move) / LENGTHS)
        elastic = np.where(bouc_wen * move < 0, np.minimum(abs(bouc_wen), abs(move)), 0)
        bouc_wen = bouc_wen + np.sign(move) * elastic
        bouc_wen = bouc_wen - (limit - bouc_wen) * np.expm1(-(abs(move) - elastic) / LENGTHS)
    state[:_CREEP] = np.concatenate([plays, [smooth], dahl, bouc_wen])
    state[_CREEP:_START] = u
    if not settled:
        state[_CREEP:_LAGS] = path[-2:][0]
    state[START_STATES], state[LAST_LOOPS:] = (u - origin) / CREEP_COUNT, np.nan
    return state


def start_term(state: Floats) -> float:
    return state[START_STATES].sum()


@inlined
def _bounded(x: float) -> float:
    return min(max(x, -BEND_LIMIT), BEND_LIMIT)


@inlined
def step(u: float, state: Floats, shares: Floats, terms: Floats) -> None:
    """Move `state` on by one sample and fill in `terms`."""
    x = _bounded(u)
    terms[CONSTANT], terms[LINEAR], terms[SQUARE], terms[CUBE] = 1.0, u, x * x, x * x * x
    for i in range(_SMOOTH):
        state[i] = min(max(state[i], u - THRESHOLDS[i]), u + THRESHOLDS[i])
    for band in range(BANDS):
        first = second = third = 0.0
        for i in range(band * PLAYS_PER_BAND, (band + 1) * PLAYS_PER_BAND):
            play = _bounded(state[i])
            first, second, third = first + state[i], second + play * play, third + play * play * play
        terms[STOPS + band] = u - first / PLAYS_PER_BAND
        terms[STOPS + BANDS + band] = x * x - second / PLAYS_PER_BAND
        terms[STOPS + 2 * BANDS + band] = x * x * x - third / PLAYS_PER_BAND

    smooth = min(max(state[_SMOOTH], u - DEAD_BAND), u + DEAD_BAND)
    move, state[_SMOOTH] = smooth - state[_SMOOTH], smooth
    for i in range(LENGTH_COUNT):
        # The trapezoidal rule; a jump of over two lengths lands on the limit instead of beyond it.
        gain = min(1 / (LENGTHS[i] + 0.5 * abs(move)), 1 / max(abs(move), 1e-300))
        dahl, bouc_wen = state[_DAHL + i], state[_BOUC_WEN + i]
        dahl += gain * (LENGTHS[i] * move - abs(move) * dahl)
        # Elastic on the way back to zero, and like Dahl's beyond it.
        loading = move if bouc_wen * move >= 0 else (bouc_wen + move) * (abs(move) > abs(bouc_wen))
        bouc_wen += move - loading
        bouc_wen += gain * (LENGTHS[i] * loading - abs(loading) * bouc_wen)
        state[_DAHL + i], state[_BOUC_WEN + i] = dahl, bouc_wen
        terms[DAHL + i], terms[BOUC_WEN + i], terms[DAHL_TIMES_DRIVE + i] = dahl, bouc_wen, dahl * x

    creep = start = 0.0
    for i in range(CREEP_COUNT):
        state[_CREEP + i] += shares[CREEP_ROW, i] * (u - state[_CREEP + i])
        creep += state[_CREEP + i] - u
        left = state[_START + i] * (1 - shares[START_ROW, i])
        state[_START + i] = left if abs(left) > 1e-30 else 0.0  # subnormal numbers are slow
        start += state[_START + i]
    terms[LOG_CREEP], terms[START] = creep, start
    for i in range(QUICK_CREEPS):
        terms[LOG_CREEP + 1 + i] = state[_CREEP + i] - u

    for i in range(LAG_COUNT):
        state[_LAGS + i] += shares[FAST_ROW, i] * (u - state[_LAGS + i])
        terms[FAST + i] = state[_LAGS + i] - u
    newer, warp = u, shares[FAST_ROW, WARP]
    for i in range(TAPS):
        lead = warp * (newer - state[_TAPS + i])
        newer, state[_TAPS + i] = state[_TAPS + i] + lead, newer + lead
        terms[FAST + LAG_COUNT + i] = newer - u


@kernel
def expand(u: Floats, state: Floats, shares: Floats, rows: Floats) -> None:
    """One row of terms for each sample."""
    for i in range(len(u)):
        step(u[i], state, shares, rows[i])


def linear_responses(shares: Floats, delay: Spectra) -> Spectra:
    """Return a column for each term, at the frequencies where one sample's delay is the factor `delay`.

    Only those of creep and of the fast terms are not zero.
    """
    responses, delay = np.zeros((len(delay), COUNT), np.complex128), delay[:, None]
    creeps, lags = (
        share / (1 - (1 - share) * delay) - 1 for share in (shares[CREEP_ROW], shares[FAST_ROW, :LAG_COUNT])
    )
    warp = shares[FAST_ROW, WARP]
    taps = ((warp + delay) / (1 + warp * delay)) ** np.arange(1, TAPS + 1) - 1
    responses[:, LOG_CREEP], responses[:, LOG_CREEP + 1 : START] = (
        creeps.sum(axis=1),
        creeps[:, :QUICK_CREEPS],
    )
    responses[:, FAST:] = np.hstack([lags, taps])
    return responses
