"""What is expected of the weights before any sample is seen."""

from functools import cache
from typing import NamedTuple

import numpy as np

from rtident.base.block import Floats, Range
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.surface import CURVES, PLAYS_PER_CURVE
from rtident.numerics.solver.fit import Basis
from rtident.numerics.solver.linearised import FREE_STD

# The knots of a coarse and a fine surface, and the shares of the range over which its density changes.
SURFACE_LENGTHS = {26: (0.25, 0.07), 44: (0.25, 0.07, 0.03)}
_WARM_STD = (1e-3, 0.05)  # larger changes would spoil the loops that the new records do not cover
_KEPT_VARIANCE = 0.999


class Group(NamedTuple):
    """Weights that are shrunk together: `root` times independent numbers of one standard deviation."""

    places: slice
    root: Floats
    prior_std: Range = FREE_STD


def groups_of(basis: Basis, span: float, *, creeps: bool) -> list[Group]:
    """Return the groups of a basis whose surface spans this much of the normalised drive.

    It has the terms of the drive's own creep only if it `creeps`.
    """
    if basis.straight:
        return _loop_groups()[:1]
    if basis.tame_std or basis.warm:
        # The recursion's prior is what a piezo's terms usually weigh.
        root, std = terms.prior_root(), (basis.tame_std, basis.tame_std) if basis.tame_std else _WARM_STD
        places = [slice(terms.LINEAR, terms.LOG_CREEP)] + [slice(terms.LOG_CREEP + 1, terms.START)] * creeps
        places += [slice(terms.FAST, terms.COUNT)] * basis.fast
        groups = _creep_groups(viscous=False)[:creeps] + [Group(at, root[at, at], std) for at in places]
    else:
        groups = _loop_groups() + creeps * _creep_groups(viscous=basis.viscous)
        taps = terms.FAST + terms.LAG_COUNT
        groups += basis.fast * [_alike(terms.FAST, taps), _alike(taps, terms.COUNT)]
    if basis.warm:  # its gain may have changed by any amount
        weights = np.append(basis.warm.weights, basis.warm.arrays[2] if basis.knots else ())
        weights[[terms.CONSTANT, terms.START]] = 0
        groups.append(Group(slice(0, len(weights)), weights[:, None], (1.0, 1.0)))
    if basis.knots in SURFACE_LENGTHS:
        curves = slice(terms.COUNT, terms.COUNT + CURVES * basis.knots)
        groups += [Group(curves, root) for root in _surface_roots(basis.knots, round(span, 1))]
    return groups


@cache
def _alike(start: int, stop: int, length: float = 0.0, prior_std: Range = FREE_STD) -> Group:
    """Neighbouring weights are alike over `length` places."""
    places = np.arange(stop - start)
    covariance = np.exp(-abs(places[:, None] - places) / length) if length else np.eye(len(places))
    return Group(slice(start, stop), np.linalg.cholesky(covariance).astype(np.float64), prior_std)


def _loop_groups() -> list[Group]:
    frictions = range(terms.DAHL, terms.LOG_CREEP, terms.LENGTH_COUNT)
    return [
        _alike(terms.LINEAR, terms.SQUARE, prior_std=(10.0, 10.0)),
        _alike(terms.SQUARE, terms.STOPS),
        *(_alike(at, at + terms.BANDS, 3) for at in range(terms.STOPS, terms.DAHL, terms.BANDS)),
        *(_alike(at, at + terms.LENGTH_COUNT, 1) for at in frictions),
        # Dry friction is the narrowest band alone, with a weight far beyond those of the others.
        _alike(terms.STOPS, terms.STOPS + 1, prior_std=(1e-4, 300.0)),
    ]


def _creep_groups(*, viscous: bool) -> list[Group]:
    """Creep is a few per cent a decade. More would stand in for a delay, and fail at other speeds."""
    return [
        _alike(terms.LOG_CREEP, terms.LOG_CREEP + 1, prior_std=(0.01, 0.012)),
        _alike(terms.LOG_CREEP + 1, terms.START, prior_std=FREE_STD if viscous else (1e-4, 0.004)),
    ]


@cache
def _surface_roots(knots: int, span: float) -> list[Floats]:
    """The curves' slopes are the Preisach density, which is smooth. It is zero where no play can go."""
    radii = terms.THRESHOLDS.reshape(-1, PLAYS_PER_CURVE).mean(axis=1) / max(span, 0.1)
    centres = np.linspace(-0.5, 0.5, knots - 1)
    reached = abs(centres) <= 0.5 + 1 / knots - radii[:, None]
    # A curve is the running sum of its slopes, and is zero in the middle.
    summing = np.tril(np.ones((knots, knots - 1)), -1) / (knots - 2)
    summing -= summing[knots // 2 - 1 : knots // 2 + 1].mean(axis=0)
    roots = []
    for length in SURFACE_LENGTHS[knots]:
        along, across = _smooth(centres, length), _smooth(radii, length)
        density = np.kron(across, along) * np.outer(*2 * [(reached * np.gradient(radii)[:, None]).ravel()])
        on_plays = np.kron(np.eye(CURVES - 1), summing) @ _root(density) * 10
        roots.append(np.vstack([np.zeros((knots, on_plays.shape[1])), on_plays]))
    on_drive = summing @ smooth_root(centres, SURFACE_LENGTHS[knots][-1])
    return [*roots, np.vstack([on_drive, np.zeros(((CURVES - 1) * knots, on_drive.shape[1]))])]


def smooth_root(places: Floats, length: float) -> Floats:
    """Return a root of the covariance of values that are alike over this length."""
    return _root(_smooth(places, length))


def _smooth(places: Floats, length: float) -> Floats:
    return np.exp(-0.5 * ((places[:, None] - places) / length) ** 2)


def _root(covariance: Floats) -> Floats:
    variances, shapes = np.linalg.eigh(covariance)
    kept = np.cumsum(variances) > (1 - _KEPT_VARIANCE) * variances.sum()
    return shapes[:, kept] * np.sqrt(variances[kept])
