"""The choice of one drive's operators, for given dynamics: how rich they are, and how large."""

from rtident.numerics.excitation import band_hz, without_lead_in
from rtident.numerics.refine.search import Search
from rtident.numerics.refine.selection import SETTLED, WORTH
from rtident.numerics.refine.starts import with_best_starts
from rtident.numerics.regression.excerpts import WINDOW_SAMPLES
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.priors import SURFACE_LENGTHS

_TAME_STDS = (0.01, 0.02, 0.04, 0.08, 0.2)
_NARROW_BAND = 3  # the ratio of its ends


def with_best_operators(search: Search, present: Fit, drive: int) -> Fit:
    """A wrong start can hide that a surface fits, and a missing surface which start does. So try both."""
    (coarse, fine), solver = SURFACE_LENGTHS, search.solver
    started = with_best_starts(search, plain := solver.solve(present, drive, knots=0), drive)
    if search.is_at_noise(started):
        return started
    if (rich := solver.solve(started, drive, knots=coarse)).errors_over(started) < SETTLED:
        rich = with_best_starts(search, solver.solve(plain, drive, knots=coarse), drive)
    best = search.better("a Preisach surface", started, rich, drive)
    if best is rich and not search.is_at_noise(rich):
        best = search.better("a finer surface", rich, solver.solve(rich, drive, knots=fine), drive)
    return best


def with_fast_terms(search: Search, present: Fit, drive: int) -> Fit:
    return search.tried("the fast terms", present, present.with_basis(drive, fast=True), drive)


def with_quick_creep(search: Search, present: Fit, drive: int) -> Fit:
    return search.better(
        "quick creep of any size", present, search.solver.solve(present, drive, viscous=True), drive
    )


def with_tamest_weights(search: Search, present: Fit, drive: int) -> Fit:
    """The last per cent of a fit costs large weights that cancel, and hold on no other drive.

    At about one frequency so does the last tenth, unless the model is so right that it leaves only noise.
    """
    basis, excerpts = present.bases[drive], search.samples.excerpts
    if basis.knots or basis.warm or basis.viscous or present.chain.friction:
        return present
    excerpt, window = excerpts.longest(WINDOW_SAMPLES, present.chain.lead_sensor(drive), drive)
    low, high = band_hz(without_lead_in(excerpt.u[window, drive]), 1.0)
    narrow = excerpts.has_clock and high < _NARROW_BAND * low and not search.is_at_noise(present)
    fast = basis.fast or (narrow and present.chain.modes.lags)
    for std in _TAME_STDS:
        tame = search.solver.solve(present, drive, tame_std=std, fast=fast)
        if tame.errors_over(present) < (1 + WORTH if narrow else 1 / SETTLED):
            return tame
    return present
