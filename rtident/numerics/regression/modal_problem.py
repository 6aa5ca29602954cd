"""Least squares for given modes, and Gauss-Newton steps on those modes. Any number of drives and sensors.

The gains are solved anew for each choice of poles (variable projection). The poles are searched as log
frequency and log damping, so every model is stable.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.model.dynamics import MAX_DELAY_SAMPLES
from rtident.numerics.record import Indices
from rtident.numerics.regression.chain_errors import medians_of
from rtident.numerics.regression.excerpts import Excerpt
from rtident.numerics.regression.linear_fit import LinearFit, feedback_of
from rtident.numerics.regression.modal_kernels import centre, fill_columns, sum_changes

POLE_LIMITS = np.log([[2e-4, 5e-4], [0.495, 10.0]])  # the frequency in cycles per sample, and the damping
_LARGEST_SHIFT = np.array([0.06, 0.7])  # of those logs, from the middle amplitude to any other
_MIN_ROWS, _ROWS_PER_COLUMN = 4000, 50
_RUN_IN_SAMPLES = 4000
_OFFSET_SAMPLES = 1 << 13  # each stretch of this length has its own offset, so a drift does no harm
_NUDGE = 1e-5
_COSTLY_GAIN = 45.0  # normalised; a gain of this size costs as much as the whole error
_QUARTILE_PER_DEVIATION, _OUTLIER_DEVIATIONS = 1.15, 4.6
_SMALLEST_ERROR = 2e-4  # normalised: a hundredth of a per cent of the range
_SMALLEST_OUTLIER = 0.01
_LARGEST_WEIGHT_RATIO = 2.0  # of a quiet excerpt over a usual one


class _Equations(NamedTuple):
    """Of some sensors that have the same gaps."""

    sensors: Indices
    weights: Floats  # of the rows
    columns: Floats  # centred and weighted
    inverse: Floats  # of their Gram matrix


class ModalProblem:
    """The excerpts in a row, and the samples of them that are scored."""

    def __init__(
        self, each: Sequence[Excerpt], shares: Floats | None = None, *, static: bool = False
    ) -> None:
        """`shares` say where each sample's amplitude lies in its range. A `static` fit has no lag."""
        self._static = static
        self.u = np.concatenate([one.u for one in each])
        self.d = np.concatenate([one.d for one in each])
        self.longest_delay = min(MAX_DELAY_SAMPLES, max(len(one.u) for one in each) // 4)
        self._shares = np.zeros(len(self.u)) if shares is None else shares
        lengths = np.array([len(one.u) for one in each])
        self._firsts = np.cumsum(lengths) - lengths
        # The state at the start of an excerpt is unknown.
        places = np.arange(len(self.u)) - np.repeat(self._firsts, lengths)
        settled = static | (places >= np.repeat(np.minimum(lengths // 10, _RUN_IN_SAMPLES), lengths))
        self.usable = np.flatnonzero(settled & np.isfinite(self.d).any(axis=1))
        # At random, or a periodic drive might be seen at a few phases only.
        self._shuffled = np.random.default_rng(0).permutation(self.usable)
        self.at = self._shuffled[:0]
        self._take_rows(_MIN_ROWS)

    def _take_rows(self, count: int) -> None:
        self.at = np.sort(self._shuffled[:count])
        self._excerpt = np.searchsorted(self._firsts, self.at, "right") - 1
        stretch = self._excerpt * len(self.u) + (self.at - self._firsts[self._excerpt]) // _OFFSET_SAMPLES
        _, self._stretch_starts, self._stretch = np.unique(stretch, return_index=True, return_inverse=True)
        self._row_scales, self.error_sizes = np.ones(len(self.at)), np.ones(self.d.shape[1])
        self._weights, self._limits = np.ones(len(self.at)), np.full(self.d.shape[1], np.inf)
        # Sensors with the same gaps share their normal equations.
        self._known = np.isfinite(self.d[self.at])
        patterns = [known.tobytes() for known in self._known.T]
        self._groups = [
            np.flatnonzero([own == pattern for own in patterns]) for pattern in dict.fromkeys(patterns)
        ]

    def first_fit(self, start: tuple[int, Floats] | None = None) -> LinearFit:
        """With the delay and the poles of any `start`, and with the outliers found."""
        delay, poles = start or (0, np.empty((1, 0, 2)))
        return self.reweigh(self.reweigh(self.solve(delay, poles)))

    def reweigh(self, fit: LinearFit) -> LinearFit:
        """Take enough rows for a fit of this size, and weigh them by its residual. Return it solved anew."""
        wanted = min(_ROWS_PER_COLUMN * fit.gains[..., 0].size, len(self.usable))
        if wanted > len(self.at):
            self._take_rows(wanted * 4 // 3)
            residual = self.d[self.at] - self._columns(fit.delay, fit.poles) @ _flat(fit.gains)
            for inside in np.split(residual, self._stretch_starts[1:]):
                inside -= medians_of(inside)
        else:
            residual = fit.residual
        self.error_sizes = np.hypot(_deviations(residual), _SMALLEST_ERROR)
        sizes = np.hypot(residual, _SMALLEST_ERROR) / self.error_sizes
        for number in np.unique(self._excerpt):
            inside = self._excerpt == number
            self._row_scales[inside] = np.maximum(
                _deviations(sizes[inside].reshape(-1, 1))[0], 1 / _LARGEST_WEIGHT_RATIO
            )
        self._limits = np.maximum(_OUTLIER_DEVIATIONS, _SMALLEST_OUTLIER / self.error_sizes)
        worst = np.nan_to_num(abs(self._scaled(residual) / self._limits)).max(axis=1)
        self._weights = (1 + worst**4) ** -1.5 / self._row_scales**2  # the weight of the ISR cost
        return self.solve(fit.delay, fit.poles)

    def errors(self, fit: LinearFit) -> Floats:
        """For each sensor, without the outliers. They compare only between two calls of `reweigh`."""
        limited = np.minimum(np.nan_to_num(fit.residual) ** 2, (self._limits * self.error_sizes) ** 2 * 4)
        squares = self._weights @ limited / (self._weights @ self._known + 1e-300)
        return np.sqrt(squares + _SMALLEST_ERROR**2) / self.error_sizes

    def error(self, fit: LinearFit) -> float:
        return float(np.linalg.norm(self.errors(fit)))

    def weighted_residual(self, fit: LinearFit) -> Floats:
        return np.nan_to_num(fit.residual) * np.sqrt(self._weights)[:, None] / self.error_sizes

    def solve(self, delay: int, poles: Floats) -> LinearFit:
        return self._solve(delay, poles, self._columns(delay, poles))[0]

    def removal_costs(self, fit: LinearFit) -> Floats:
        """For each mode, by how much the weighted squares would grow without it, if no other pole moved."""
        gains, costs = _flat(fit.gains) / self.error_sizes, np.zeros(fit.mode_count)
        blocks = np.arange(len(gains)).reshape(-1, 1 + fit.mode_count).T[1:]
        for group in self._solve(fit.delay, fit.poles, self._columns(fit.delay, fit.poles))[1]:
            for mode, places in enumerate(blocks):
                own = gains[np.ix_(places, group.sensors)]
                costs[mode] += np.sum(own * np.linalg.solve(group.inverse[np.ix_(places, places)], own))
        return costs

    def move_poles(self, fit: LinearFit, steps: int, settled_ratio: float) -> LinearFit:
        """Levenberg-Marquardt steps, until one lowers the error by less than this ratio."""
        if not fit.mode_count:
            return fit
        columns = self._columns(fit.delay, fit.poles)
        (fit, equations), restraint = self._solve(fit.delay, fit.poles, columns), 1e-4
        for _ in range(steps):
            # A step is measured in widths of the resonance.
            widths = np.exp(fit.poles[..., 1].mean(axis=0))
            scale = np.column_stack([np.minimum(widths, 0.3), np.full(len(widths), 0.5)])
            curvature, gradient = self._normal_equations(fit, scale, columns, equations)
            for _ in range(4):
                ridge = restraint * (curvature.diagonal() + 1e-3 * curvature.diagonal().mean() + 1e-30)
                step = np.linalg.solve(curvature + np.diag(ridge), gradient).reshape(fit.poles.shape)
                poles = _within_limits(fit.poles + np.clip(step, -3, 3) * scale)
                columns = self._columns(fit.delay, poles)
                trial, equations = self._solve(fit.delay, poles, columns)
                if (ratio := self.error(trial) / self.error(fit)) < 1:
                    break
                restraint = max(30 * restraint, 1e-2)
            else:
                return fit
            fit, restraint = trial, restraint / 10
            if ratio > settled_ratio:
                break
        return fit

    def _scaled(self, residual: Floats) -> Floats:
        return residual / self.error_sizes / self._row_scales[:, None]

    def _columns(self, delay: int, poles: Floats) -> Floats:
        """In the order of a fit's gains."""
        feedback = np.concatenate([np.zeros((len(poles), 1, 2)), feedback_of(poles)], axis=1)
        at = np.maximum(self.at - delay, self._firsts[self._excerpt])
        out = np.empty((len(at), len(poles), 2, self.u.shape[1] * feedback.shape[1]))
        fill_columns(self.u, self._shares, self._firsts, feedback, at, out)
        if self._static:
            out[:, :, 1] = 0
        return out.reshape(len(at), -1)

    def _centred(self, table: Floats, weights: Floats) -> Floats:
        """Less each stretch's mean, and times the root of the weights. The first axis is the rows."""
        out = np.empty((len(table), table[0].size))
        centre(
            np.ascontiguousarray(table).reshape(out.shape),
            weights,
            np.append(self._stretch_starts, len(out)),
            out,
        )
        return out

    def _gain_costs(self, poles: Floats) -> Floats:
        """A prior. Without it a slow drive would get huge gains on the modes that it never excites."""
        angles = np.append(1, np.minimum(2 * np.pi * np.exp(poles[..., 0].mean(axis=0)), 1))
        shape = len(poles), 2, self.u.shape[1], len(angles)
        sizes = np.broadcast_to(np.array([np.ones(len(angles)), angles])[:, None], shape).ravel()
        return (sizes * self.error_sizes.min() / _COSTLY_GAIN) ** 2 * self._weights.sum()

    def _solve(self, delay: int, poles: Floats, columns: Floats) -> tuple[LinearFit, list[_Equations]]:
        d, equations = self.d[self.at], []
        gains, gain_costs = np.empty((columns.shape[1], d.shape[1])), np.diag(self._gain_costs(poles))
        for sensors in self._groups:
            weights = self._weights * self._known[:, sensors[0]]
            weighted = self._centred(columns, weights)
            gram = weighted.T @ weighted + gain_costs
            # A slight ridge, because columns may be almost alike.
            sizes = np.sqrt(gram.diagonal() + 1e-9)
            inverse = np.linalg.inv(gram / np.outer(sizes, sizes) + 1e-9 * np.eye(len(gram)))
            inverse /= np.outer(sizes, sizes)
            gains[:, sensors] = inverse @ (weighted.T @ self._centred(np.nan_to_num(d[:, sensors]), weights))
            equations.append(_Equations(sensors, weights, weighted, inverse))
        left, weights = d - columns @ gains, self._weights[:, None] * self._known
        sums = np.add.reduceat(np.where(self._known, left, 0) * weights, self._stretch_starts)
        totals = np.add.reduceat(weights, self._stretch_starts) + 1e-300
        shape = len(poles), 2, self.u.shape[1], -1, d.shape[1]
        residual = left - (sums / totals)[self._stretch]
        return LinearFit(delay, poles, gains.reshape(shape), sums.sum(0) / totals.sum(0), residual), equations

    def _normal_equations(
        self, fit: LinearFit, scale: Floats, columns: Floats, equations: list[_Equations]
    ) -> tuple[Floats, Floats]:
        """For a step of the poles, without what the gains can make up for."""
        levels, modes, sensors = len(fit.poles), fit.mode_count, len(fit.offsets)
        gains = (fit.gains / self.error_sizes).reshape(-1, 1 + modes, sensors)
        slopes = np.empty((sensors, len(columns), levels, modes, 2))
        # The modes do not touch each other, so one nudge serves them all.
        for which, nudge in enumerate(np.eye(2)):
            nudged = self._columns(fit.delay, fit.poles + _NUDGE * nudge * scale)
            sum_changes(nudged, columns, gains / _NUDGE, slopes[:, :, 0, :, which])
        # The amplitude changes slowly, so each level counts by how near it is.
        places = self._shares[self.at, None, None] * (levels - 1)
        for level in range(levels - 1, -1, -1) if levels > 1 else ():
            slopes[:, :, level] = slopes[:, :, 0] * np.maximum(1 - abs(places - level), 0)
        curvature, gradient = np.zeros((fit.poles.size, fit.poles.size)), np.zeros(fit.poles.size)
        targets = self.weighted_residual(fit)
        for group in equations:
            for sensor in group.sensors:
                own = self._centred(slopes[sensor], group.weights)
                shared = group.columns.T @ own
                curvature += own.T @ own - shared.T @ group.inverse @ shared
                gradient += targets[:, sensor] @ own
        return curvature, gradient


def _flat(gains: Floats) -> Floats:
    return gains.reshape(-1, gains.shape[-1])


def _deviations(table: Floats) -> Floats:
    known = [abs(values[np.isfinite(values)]) for values in table.T]
    return (
        np.array([np.quantile(sizes, 0.75) if len(sizes) else 1.0 for sizes in known])
        / _QUARTILE_PER_DEVIATION
    )


def _within_limits(poles: Floats) -> Floats:
    middle = poles.mean(axis=0)
    return np.clip(np.clip(poles, middle - _LARGEST_SHIFT, middle + _LARGEST_SHIFT), *POLE_LIMITS)
