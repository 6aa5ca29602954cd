"""What belongs to each record and not to the model: its offset, drift, conditions and first ringing."""

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.linearised import Unknowns
from rtident.numerics.solver.samples import Samples

OFFSET_STD = (100.0, 100.0)
_CONDITION_STD = (1e-5, 0.3)
_MIN_STROKES_FOR_DRIFT = 6  # in a record; with fewer, a drift looks like part of the loop
_DECAY_SHARES = (0.003, 0.03, 0.2)  # of the length of a record
_MAX_RINGING_COLUMNS = 200


def offset_columns(samples: Samples) -> Floats:
    return (samples.record[:, None] == np.unique(samples.record)).astype(np.float64)


def transients(samples: Samples, fit: Fit) -> list[Unknowns]:
    """Return the groups of what changes with time alone."""
    tables = [_ringing(samples, fit)]
    records = offset_columns(samples)
    if samples.excerpts.has_clock and samples.stroke_count >= _MIN_STROKES_FOR_DRIFT * records.shape[1]:
        # The quickest decay is always allowed. It takes up a transient at the start.
        tables += _drifts(samples, records)[: None if fit.drifts else 1]
    return [Unknowns(table) for table in tables if table.size]


def conditions(samples: Samples) -> list[Unknowns]:
    """Return the groups of what the conditions do to each sensor's gain, and to its offset."""
    if not samples.conditions.size:
        return []
    # The measurement stands for the motion that the gain acts on, which keeps this linear.
    scaled = np.einsum(
        "rs,st,rc->rstc", np.nan_to_num(samples.d), np.eye(samples.d.shape[1]), samples.conditions
    )
    return [
        Unknowns(scaled.reshape(*samples.d.shape, -1), _CONDITION_STD),
        Unknowns(samples.conditions, _CONDITION_STD),
    ]


def condition_effects(values: list[Floats], sensors: int) -> Floats:
    """Return the values of those groups as (gain and offset, conditions, sensors)."""
    return np.reshape(values, (2, sensors, len(values[0]) // sensors if values else 0)).transpose(0, 2, 1)


def _drifts(samples: Samples, records: Floats) -> list[Floats]:
    """Return three decays and a ramp. Each is zero at the end of its record, where the offset is taken."""
    last_s = (records * samples.time_s[:, None]).max(axis=0)
    length_s = records @ last_s + 1 / samples.excerpts.rate_hz
    now, last = samples.time_s / length_s, records @ last_s / length_s
    shapes = [*(np.exp(-now / share) - np.exp(-last / share) for share in _DECAY_SHARES), now - last]
    return [records * shape[:, None] for shape in shapes]


def _ringing(samples: Samples, fit: Fit) -> Floats:
    """Return each mode's free response in each excerpt, since it may not begin at rest."""
    poles, rows_at = fit.chain.modes.at_usual_amplitude().poles[0], samples.rows_at
    hz, damping = poles[poles[:, 1] < 1].T
    if 2 * len(hz) * len(rows_at) * samples.d.shape[1] > _MAX_RINGING_COLUMNS:
        return np.empty((0, 0))
    exponents = 2 * np.pi * hz / fit.chain.rate_hz * (1j * np.sqrt(1 - damping**2) - damping)
    columns = np.zeros((len(samples.d), len(rows_at), len(hz)), np.complex128)
    at = np.concatenate(rows_at)[:, None]
    excerpt = np.repeat(np.arange(len(rows_at)), list(map(len, rows_at)))
    columns[np.arange(len(at)), excerpt] = np.exp(at * exponents) * (at * exponents.real > -30)
    return columns.reshape(len(at), len(rows_at) * len(hz)).view(np.float64)
