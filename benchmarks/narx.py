"""SysIdentPy's best polynomial NARX model for a split, scored in free run."""

import itertools
import warnings

import numpy as np
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS
from sysidentpy.parameter_estimation import LeastSquares

MAX_LEARN_SAMPLES, CHOICE_SAMPLES = 20_000, 4000
# Lags, degree, and whether the drive's increment and its sign are inputs, as is usual for hysteresis.
STRUCTURES = [(2, 3, False), (4, 2, False), (1, 3, True), (2, 2, True)]
TERM_COUNTS = (6, 12, 20)


def best_free_run(drive, measured, learn_samples):
    """The estimate after the split. The choice is made on the start of those very samples, in its favour."""
    x = (drive - drive[:learn_samples].mean()) / drive[:learn_samples].std()
    centre, spread = np.median(measured[:learn_samples]), measured[:learn_samples].std()
    y = ((measured - centre) / spread).reshape(-1, 1)
    increment = np.diff(x, prepend=x[0])
    learn = slice(max(20, learn_samples - MAX_LEARN_SAMPLES), learn_samples)
    candidates = []
    for (lags, degree, with_increment), terms in itertools.product(STRUCTURES, TERM_COUNTS):
        inputs = np.column_stack(
            [x, increment / increment.std(), np.sign(increment)][: 1 + 2 * with_increment]
        )
        inputs = np.roll(inputs, -1, axis=0)  # its smallest lag is 1, and the present drive matters
        model = FROLS(
            order_selection=False,
            n_terms=terms,
            ylag=lags,
            xlag=[list(range(1, lags + 1))] * 3 if with_increment else lags,
            basis_function=Polynomial(degree),
            estimator=LeastSquares(),
        )

        def free_run(count, model=model, inputs=inputs, lags=lags):
            start = learn_samples - lags
            return model.predict(X=inputs[start : learn_samples + count], y=y[start:learn_samples])[lags:, 0]

        with warnings.catch_warnings(action="ignore"):
            model.fit(X=inputs[learn], y=y[learn])
            trial = free_run(CHOICE_SAMPLES)
            error = np.mean((trial - y[learn_samples : learn_samples + len(trial), 0]) ** 2)
        candidates.append((np.nan_to_num(error, nan=np.inf), free_run))
    for _, free_run in sorted(candidates, key=lambda candidate: candidate[0]):
        with warnings.catch_warnings(action="ignore"):
            if (abs(estimate := free_run(len(x))) < 100).all():  # some run away only later
                return centre + spread * estimate
    return np.full(len(x) - learn_samples, np.nan)
