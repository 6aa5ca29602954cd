"""The loops over samples that a search for modes spends its time in."""

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.hysteresis.modes import level_of
from rtident.numerics.jit import inlined, kernel
from rtident.numerics.record import Indices

_SAMPLES_PER_SHARE = 16  # the amplitude changes slowly, so the feedback need not follow each sample


@kernel
def fill_columns(
    u: Floats, shares: Floats, firsts: Indices, feedback: Floats, at: Indices, out: Floats
) -> None:
    """Each drive through each mode, and the change of that, at the rising indices `at`.

    `feedback` has the shape (levels, modes, 2), and `out` (rows, levels, 2, drives times modes).
    """
    width = out.shape[3]
    a1, a2, newer, older = np.empty(width), np.empty(width), np.empty(width), np.empty(width)
    drive_of = (np.arange(width) // feedback.shape[1]).astype(np.uint64)
    taken, begun, done = 0, 0, 0
    _set_feedback(feedback, shares[0], a1, a2)
    while taken < len(at):
        if begun < len(firsts) and done == firsts[begun]:
            begun += 1
            for j in range(width):
                newer[j] = older[j] = u[done, drive_of[j]]
        # As far as nothing happens but the filtering.
        stop = min(at[taken] + 1, firsts[begun] if begun < len(firsts) else len(u))
        if len(feedback) > 1:
            _set_feedback(feedback, shares[done], a1, a2)
            stop = min(stop, done + _SAMPLES_PER_SHARE)
        _filter(u[done:stop], drive_of, a1, a2, newer, older)
        done = stop
        while taken < len(at) and at[taken] == done - 1:
            _store(newer, older, shares[done - 1] * (len(feedback) - 1), out[taken])
            taken += 1


@inlined
def _set_feedback(feedback: Floats, amplitude_share: float, a1: Floats, a2: Floats) -> None:
    levels, count, _ = feedback.shape
    low, share = level_of(amplitude_share, levels)
    high = min(low + 1, levels - 1)
    for first in range(0, len(a1), count):
        for k in range(count):
            a1[first + k] = (1 - share) * feedback[low, k, 0] + share * feedback[high, k, 0]
            a2[first + k] = (1 - share) * feedback[low, k, 1] + share * feedback[high, k, 1]


@inlined
def _filter(u: Floats, drive_of: Indices, a1: Floats, a2: Floats, newer: Floats, older: Floats) -> None:
    """Two modes at a time, because each sample of one has to wait for the sample before."""
    for j in range(0, len(a1), 2):
        k = min(j + 1, len(a1) - 1)
        j_newer, j_older, k_newer, k_older = newer[j], older[j], newer[k], older[k]
        for i in range(len(u)):
            j_newer, j_older = _next(u[i, drive_of[j]], j_newer, j_older, a1[j], a2[j]), j_newer
            k_newer, k_older = _next(u[i, drive_of[k]], k_newer, k_older, a1[k], a2[k]), k_newer
        newer[j], older[j], newer[k], older[k] = j_newer, j_older, k_newer, k_older


@inlined
def _next(u: float, newer: float, older: float, a1: float, a2: float) -> float:
    return (1 - a1 - a2) * u + 1e-100 + a2 * older + a1 * newer  # the offset keeps slow subnormals away


@inlined
def _store(newer: Floats, older: Floats, place: float, row: Floats) -> None:
    for level in range(len(row)):
        part = max(1 - abs(place - level), 0.0)
        for j in range(len(newer)):
            row[level, 0, j], row[level, 1, j] = part * newer[j], part * (newer[j] - older[j])


@kernel
def centre(table: Floats, weights: Floats, edges: Indices, out: Floats) -> None:
    """Less the weighted mean of the rows between two edges, and times the root of the weights."""
    for stretch in range(len(edges) - 1):
        mean, total = np.zeros(table.shape[1]), 1e-300
        for row in range(edges[stretch], edges[stretch + 1]):
            total += weights[row]
            for j in range(len(mean)):
                mean[j] += weights[row] * table[row, j]
        for j in range(len(mean)):
            mean[j] /= total
        for row in range(edges[stretch], edges[stretch + 1]):
            root = np.sqrt(weights[row])
            for j in range(len(mean)):
                out[row, j] = root * (table[row, j] - mean[j])


@kernel
def sum_changes(nudged: Floats, columns: Floats, gains: Floats, out: Floats) -> None:
    """How each mode's part of each sensor's output differs between the two sets of columns."""
    groups, count, sensors = gains.shape
    first = count - out.shape[2]  # `out` may leave out the direct path
    for row in range(len(columns)):
        for sensor in range(sensors):
            for k in range(first, count):
                total = 0.0
                for group in range(groups):
                    j = group * count + k
                    total += (nudged[row, j] - columns[row, j]) * gains[group, k, sensor]
                out[sensor, row, k - first] = total
