"""What a whole model leaves of the learning samples."""

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.hysteresis.chain import Chain, ChainState
from rtident.numerics.regression.excerpts import Excerpt, Excerpts

_RUN_IN_SHARE, _LONGEST_RUN_IN_SAMPLES = 1 / 8, 4096


def state_before(chain: Chain, excerpt: Excerpt) -> ChainState:
    operator_states = () if excerpt.state is None else list(excerpt.state)
    return chain.state_at_rest(excerpt.u[0], operator_states)


def run_in_samples(excerpt: Excerpt) -> int:
    """How many are left out while the dynamics forget how the excerpt began."""
    return min(int(_RUN_IN_SHARE * len(excerpt.u)), _LONGEST_RUN_IN_SAMPLES)


def residuals_of(chain: Chain, excerpts: Excerpts) -> Floats:
    """Return (rows, sensors), with NaN for an unusable value. Each record's own offset is taken away."""
    records: dict[int, list[Floats]] = {}
    for excerpt in excerpts.each:
        estimate = chain.run(excerpt.u, state_before(chain, excerpt))
        records.setdefault(excerpt.record, []).append((excerpt.d - estimate)[run_in_samples(excerpt) :])
    errors = [np.concatenate(each) for each in records.values()]
    return np.concatenate([error - medians_of(error) for error in errors])


def medians_of(table: Floats) -> Floats:
    """Return that of each column's usable values, or 0 if it has none."""
    known = [values[np.isfinite(values)] for values in table.T]
    return np.array([np.median(values) if len(values) else 0.0 for values in known])
