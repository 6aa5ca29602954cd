"""The batch fit of a hysteresis model, for any number of axes.

It begins with the plainest model, and takes each richer one only by the rule of `selection`.
"""

from dataclasses import replace

import numpy as np

from rtident.base.block import Floats
from rtident.base.errors import InputError
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.hysteresis.start import Start
from rtident.numerics.model import ChainModel, Model
from rtident.numerics.model.conversion import blank_chain, lone_mode
from rtident.numerics.model.dynamics import Dynamics
from rtident.numerics.refine import dynamics
from rtident.numerics.refine.actuator import (
    with_amplifier,
    with_creep_on_loops,
    with_integrator,
    with_widening,
)
from rtident.numerics.refine.amplitude import (
    with_amplitude_levels,
    with_clear_middle_level,
    with_middle_level,
)
from rtident.numerics.refine.friction import with_friction
from rtident.numerics.refine.operators import with_best_operators, with_quick_creep, with_tamest_weights
from rtident.numerics.refine.search import Search, is_no_worse
from rtident.numerics.refine.selection import RISKY_WORTH, WORTH, Selection
from rtident.numerics.refine.sensors import with_sensor_curves
from rtident.numerics.refine.starts import with_best_drift, with_best_starts
from rtident.numerics.regression.excerpts import Excerpts
from rtident.numerics.regression.mode_search import most_modes
from rtident.numerics.solver.fit import Basis, Fit, fit_around
from rtident.numerics.solver.samples import Samples
from rtident.numerics.solver.solver import FULLY_SETTLED, Solver

_CHOOSING_ROWS, _FINAL_ROWS = 4000, 20_000
_MIN_ROWS_PER_DRIVE, _MIN_ROWS_FOR_DYNAMICS = 8, 300
_UNCHANGED_STD = 1e-5  # of a weight


def fit_batch(
    adapted: ChainModel, excerpts: Excerpts, warm_start: Model | None, selection: Selection
) -> ChainModel:
    """Return the batch model; or the `adapted` one of the recursion, if there is too little to fit."""
    if not (best := _best_fit(adapted._chain(), excerpts, warm_start, selection)):
        return adapted
    model = adapted._with_chain(best.finished_chain(), excerpts.usable_samples)
    return model.model_validate(model.model_dump())


def condition_effects(blank: ChainModel, excerpts: Excerpts) -> Floats:
    """Return what the excerpts' conditions do, normalised: (gain and offset, conditions, sensors)."""
    if not (best := _best_fit(blank._chain(), excerpts, None, Selection())):
        raise InputError("too few samples are usable to learn what the conditions do")
    return best.condition_effects


def _best_fit(chain: Chain, excerpts: Excerpts, warm_start: Model | None, selection: Selection) -> Fit | None:
    rows = np.min(sum(np.isfinite(excerpt.d).sum(axis=0) for excerpt in excerpts.each))
    if rows < _MIN_ROWS_PER_DRIVE * len(chain.operators):
        return None
    search = Search(Solver(Samples(excerpts, _CHOOSING_ROWS)), selection)
    if not search.samples.moving_drives:
        return None
    has_dynamics = excerpts.has_clock and len(search.samples.d) >= _MIN_ROWS_FOR_DYNAMICS
    max_modes = most_modes(excerpts.each) * has_dynamics
    best = search.for_each_drive(_plainest(search, chain), with_best_operators)
    if has_dynamics and not search.is_at_noise(best):
        best = search.for_each_drive(best, with_integrator)
        if best.chain.modes.lags:  # it is a free stage, whose lag is all that its drift lets one see
            max_modes = 0
        else:
            best = _with_dynamics(search, best, lone_mode(chain) or Dynamics(), max_modes)
        best = search.for_each_drive(best, with_widening)
    if best.chain.modes.rings and max_modes and not search.is_at_noise(best):
        best = _with_nonlinear_modes(search, best, max_modes)
    best = with_sensor_curves(search, best)
    if warm_start:
        best = _beside_warm_start(search, best, warm_start)
    if excerpts.has_clock and best.drifts:
        best = with_best_drift(search, best)
    best = search.for_each_drive(best, with_tamest_weights)
    final_rows = round(_FINAL_ROWS / np.sqrt(chain.modes.gains_at_rest.size))  # so that memory grows slowly
    if not search.samples.is_complete and final_rows > _CHOOSING_ROWS:
        search = Search(Solver(Samples(excerpts, final_rows)), selection)
    # A warm start's dynamics may be more than these samples can show.
    return search.solver.polish(best, steps=0 if best.bases[0].warm else 1, settled=FULLY_SETTLED)


def _plainest(search: Search, chain: Chain) -> Fit:
    """Return the fit with no surface and no dynamics."""
    # A drift could not be told from a condition that changes steadily.
    bases = (Basis((Start(),) * search.samples.record_count),) * len(chain.operators)
    bare = dynamics.with_bare_drives(
        Fit(blank_chain(chain), bases, drifts=not search.samples.conditions.size)
    )
    if len(chain.paired_drives) * len(bases) > 1:
        bare = dynamics.with_modes(
            bare, dynamics.modal_problem(search.samples, bare, static=True).first_fit()
        )
    return search.solver.polish(bare)


def _with_dynamics(search: Search, static: Fit, hint: Dynamics, max_modes: int) -> Fit:
    # A lag that the model lacks would be imitated by large weights that cancel, and spoil every other loop.
    # Where the record cannot show a delay, quick creep takes it up with less harm.
    viscous = search.for_each_drive(static, with_quick_creep)
    plain = search.solver.solve(_with_knots(static, [0] * len(static.bases)))
    dynamic = dynamics.with_best_dynamics(search, plain, hint, max_modes)
    if (limited := search.for_each_drive(dynamic, with_amplifier)) is not dynamic:
        # Lags and loops have stood in for the amplifier, so they are chosen anew.
        pairs = zip(plain.chain.operators, limited.chain.operators, strict=True)
        plain = plain.with_blocks(operators=[replace(old, amplifier=new.amplifier) for old, new in pairs])
        anew = dynamics.with_best_dynamics(search, search.solver.solve(plain), hint, max_modes)
        dynamic = anew if is_no_worse(anew, limited) else limited
    if dynamic is not plain:  # the ringing may have hidden a leak
        dynamic = search.for_each_drive(dynamic, with_integrator)
    if (dynamic := search.for_each_drive(dynamic, with_creep_on_loops)) is plain:
        return viscous
    dynamic = search.for_each_drive(dynamic, with_best_operators)
    for drive, basis in enumerate(dynamic.bases):
        if basis.knots and not dynamic.chain.operators[drive].creep:  # the loops' error may have hidden it
            dynamic = with_creep_on_loops(search, dynamic, drive)
    # A surface has hundreds of coefficients, so it must earn its place against dynamics, and not the reverse.
    knots = [[basis.knots for basis in fit.bases] for fit in (static, dynamic)]
    fewer = np.min(knots, axis=0).tolist()
    plain = static if fewer == knots[0] else search.solver.solve(_with_knots(static, fewer))
    if search.better("those dynamics, against the same model without any", plain, dynamic) is plain:
        return viscous
    if plain is not static:
        return search.better("a surface in place of those dynamics", dynamic, viscous)
    return dynamic if viscous is static else search.better("quick creep in their place", dynamic, viscous)


def _with_knots(fit: Fit, knots: list[int]) -> Fit:
    for drive, count in enumerate(knots):
        fit = fit.with_basis(drive, knots=count)
    return fit


def _with_nonlinear_modes(search: Search, linear: Fit, max_modes: int) -> Fit:
    """A resonance that moves with the amplitude has friction, or else a level for each amplitude."""
    moving = with_amplitude_levels(search, linear)
    if (best := with_friction(search, linear, moving)) is not moving or moving is linear:
        return best
    moving = dynamics.with_settled_modes(search, with_clear_middle_level(search, moving), max_modes)
    moving = search.for_each_drive(moving, with_best_operators)
    weaker = dynamics.with_modes_found(search, moving, max_modes, weak_ones=True)
    moving = dynamics.with_needed_modes(moving, weaker)
    return search.solver.solve(with_middle_level(search, moving))


def _beside_warm_start(search: Search, fresh: Fit, warm_start: Model) -> Fit:
    """Only the gain of the warm start changes, unless the samples refute its loops or its structure."""
    worth = RISKY_WORTH if warm_start.trained_samples > search.samples.excerpts.usable_samples else WORTH
    start = fit_around(warm_start._chain().with_unit_gains(), search.samples.record_count)
    scaled = replace(start, bases=tuple(replace(basis, tame_std=_UNCHANGED_STD) for basis in start.bases))
    scaled, changed = (
        search.for_each_drive(search.solver.solve(fit), with_best_starts) for fit in (scaled, start)
    )
    kept = search.better("other loops than the warm start's", scaled, changed, worth=worth)
    return search.better("a new structure in place of the warm start's", kept, fresh, worth=worth)
