"""A few short stretches of the learning, on which a search can afford many steps."""

from dataclasses import replace

import numpy as np

from rtident.base.block import Floats, column
from rtident.numerics.regression.excerpts import Excerpt, Excerpts, learnt_places
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.samples import Samples

_TOTAL_SAMPLES, _MAX_WINDOWS = 1 << 14, 16
_SHORTEST, _MIN_SAMPLES = 1 << 12, 200  # of a window: if the excerpt is that long, and at all
_RUN_IN_SHARE = 0.25  # of a window, at most
_QUIET = 0.05  # of the largest amplitude


def take_windows(samples: Samples, fit: Fit) -> Excerpts:
    """Return windows from the largest amplitude to a small one. Each has an offset, as a record does."""
    memory = fit.chain.modes.memory_samples
    length = min(max(round(memory / _RUN_IN_SHARE), _SHORTEST), _TOTAL_SAMPLES)
    spans = [
        (excerpt, slice(max(stop - length, 0), stop))
        for excerpt in samples.each
        for stop in [*range(len(excerpt.d), length // 2, -length)] or [len(excerpt.d)]
    ]
    sizes = np.array([max(map(_amplitude, excerpt.d[span].T)) for excerpt, span in spans])
    ranked = [spans[at] for at in np.argsort(-sizes) if sizes[at] > _QUIET * sizes.max()]
    mean_length = np.mean([span.stop - span.start for _, span in ranked] or [length])
    count = min(round(_TOTAL_SAMPLES / mean_length), len(ranked), _MAX_WINDOWS)
    windows = []
    for number, at in enumerate(np.linspace(0, len(ranked) - 1, count).round().astype(int)):
        excerpt, span = ranked[at]
        states = [samples.state_before(excerpt, drive, basis.starts) for drive, basis in enumerate(fit.bases)]
        for drive, (block, state) in enumerate(zip(fit.chain.operators, states, strict=True)):
            block.run(column(excerpt.u[: span.start], drive), state)
        usable = learnt_places(d := excerpt.d[span].copy())
        d[: int(min(memory, _RUN_IN_SHARE * len(d), usable[len(usable) // 2]))] = np.nan
        windows.append(
            Excerpt(number, 0, excerpt.u[span], d, np.array(states), excerpt.condition_columns[span])
        )
    return replace(samples.excerpts, each=windows)


def _amplitude(d: Floats) -> float:
    d = d[np.isfinite(d)]
    return float(np.ptp(np.quantile(d, [0.05, 0.95]))) if len(d) >= _MIN_SAMPLES else 0.0
