"""Robust linear least squares, with a Gaussian prior on each group of unknowns. It knows no blocks.

The evidence sets how strong each prior is (MacKay 1992). Each sensor has its own noise and outliers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from rtident.base.block import Flags, Floats, Range
from rtident.numerics.record import Indices
from rtident.numerics.regression.residuals import robust_weights, samples_per_independent_one

FREE_STD = (1e-4, 30.0)
_FOLDS, _BLOCKS_PER_FOLD = 6, 4
_UPDATES = (1, 4, 4, 3)  # of the priors, in each round; the first round only finds the gross outliers
_SMALLEST_ERROR = 1e-4  # normalised; no actuator repeats itself better
# No model is better than this, and going round the same loop again does not average its error away.
_MODEL_ERROR = 1e-3
_BOUNDS_WORTH = 30  # independent samples, for all rows of one `Bounds` together
_LIMIT_ROUNDS = 6
_LARGE_MATRIX = 200
_FULL_WEIGHT = 0.95


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Numbers that are expected to be near zero, all with one standard deviation."""

    # How the output changes with each: (rows, sensors, numbers). With the shape (rows, numbers), each sensor
    # has such numbers of its own, and they count by sensor first.
    columns: Floats
    prior_std: Range = FREE_STD  # between which the evidence chooses
    # Only a step of numbers that act nonlinearly has this. It returns as much of a step as is allowed.
    limited: Callable[[Floats], Floats] | None = None

    def output(self, values: Floats) -> Floats:
        """Return what these values add to the output: (rows, sensors)."""
        return self.columns @ (
            values.reshape(-1, self.columns.shape[1]).T if self.columns.ndim == 2 else values
        )


Rows = dict[Unknowns, Floats]  # further rows, by the groups that they depend on; each has all of its numbers


@dataclass(frozen=True)
class Bounds:
    """Rows that no sample covers. The fit is pulled back wherever it strays over `reach` from `middle`."""

    middle: Floats
    reach: Floats
    rows: Rows = field(default_factory=dict)


class _Sensor:
    """One sensor's rows. Its table has the unknowns at `places`, and its target last."""

    def __init__(self, table: Floats, places: Indices, rows: Indices) -> None:
        self.table, self.places, self.rows = table, places, rows
        self.weights, self.noise, self.variance, self.dependence = np.ones(len(rows)), 1e-4, 1e-4, 1.0
        # The order shifts from round to round, or loops of one length would all lack the same part.
        blocks = np.arange(len(rows)) * (_FOLDS * _BLOCKS_PER_FOLD) // len(rows)
        self.fold = (blocks + blocks // _FOLDS) % _FOLDS
        self.flat_places = (places[:, None] * (places[-1] + 1) + places).ravel()  # in the whole Gram matrix
        self._plain_grams = np.zeros((_FOLDS, len(places), len(places)))
        for first, stop in pairwise([0, *np.flatnonzero(np.diff(blocks)) + 1, len(rows)]):
            self._plain_grams[self.fold[first]] += table[first:stop].T @ table[first:stop]
        self.fold_grams, self.gram = self._plain_grams, self._plain_grams.sum(axis=0)

    def residual(self, values: Floats) -> Floats:
        return self.table @ -np.append(values, -1)[self.places]

    def reweigh(self, values: Floats, rows_per_stroke: float) -> None:
        """Find the outliers. They are few, so it is quickest to take their share out of the Gram matrix."""
        weights = robust_weights(residual := self.residual(values))
        self.weights = np.where(weights < _FULL_WEIGHT, weights, 1.0)
        # A model's error is no independent noise, and so says less than the count of samples suggests.
        self.dependence = samples_per_independent_one(residual * np.sqrt(self.weights), rows_per_stroke)
        self.fold_grams = self._plain_grams.copy()
        for k in range(_FOLDS):
            if len(rows := np.flatnonzero((self.weights < 1) & (self.fold == k))):
                removed = self.table[rows] * np.sqrt(1 - self.weights[rows])[:, None]
                self.fold_grams[k] -= removed.T @ removed
        self.gram = self.fold_grams.sum(axis=0)

    def estimate_noise(self, values: Floats, determined: Floats, repeats: float) -> None:
        own, rows = np.append(values, -1)[self.places], self.weights.sum()
        spare = max(1 - determined[self.places[:-1]].sum() * self.dependence / rows, 0.5)
        self.variance = max(float(own @ self.gram @ own / rows) / spare, _SMALLEST_ERROR**2)
        self.noise = max(self.variance * self.dependence, _MODEL_ERROR**2 * repeats)


class Linearised:
    """Finds the unknowns, the priors' strengths and the outliers in turn.

    Each of the `constraints` is a row that must come to zero. A fixed `prior_std` replaces every group's own.
    """

    def __init__(
        self, groups: Sequence[Unknowns], targets: Floats, bounds: Sequence[Bounds],
        constraints: Sequence[Rows],
        redundancy: tuple[float, float], prior_std: float | None = None,
    ) -> None:  # fmt: skip
        self._groups, self._shape = groups, targets.shape
        sizes = [g.columns.shape[-1] * (targets.shape[1] if g.columns.ndim == 2 else 1) for g in groups]
        self.places = dict(zip(groups, (slice(*e) for e in pairwise(np.cumsum([0, *sizes]))), strict=True))
        self._member = np.repeat(np.arange(len(groups)), sizes)
        self._sensors = {
            sensor: self._sensor(sensor, rows, target)
            for sensor, target in enumerate(targets.T)
            if len(rows := np.flatnonzero(np.isfinite(target)))
        }
        width, self._bounds_count = sum(sizes), len(bounds)
        self._strays = np.vstack(
            [
                np.column_stack([self._table(b.rows, len(b.middle)), b.middle]) / b.reach[:, None]
                for b in bounds
            ]
            or [np.empty((0, width + 1))]
        )
        self._constraints = np.vstack([self._table(row, 1) for row in constraints] or [np.empty((0, width))])
        limits = np.array([(prior_std, prior_std) if prior_std else g.prior_std for g in groups]).T
        self._solve(limits, *redundancy)

    def residual(self, values: Floats) -> Floats:
        """Return what these values leave of the targets."""
        residual = np.full(self._shape, np.nan)
        for place, sensor in self._sensors.items():
            residual[sensor.rows, place] = sensor.residual(values)
        return residual

    def held_out(self) -> Floats:
        """Return the residual of each row when its fold is not learnt from."""
        held_out = np.full(self._shape, np.nan)
        for k in range(_FOLDS):
            values = self._mean(self._normal(lambda sensor: sensor.gram - sensor.fold_grams[k]))  # noqa: B023
            for place, sensor in self._sensors.items():
                inside = sensor.fold == k
                held_out[sensor.rows[inside], place] = sensor.residual(values)[inside]
        # The first move happens only once, so no other rows could have taught it.
        first = len(held_out) // (_FOLDS * _BLOCKS_PER_FOLD)
        held_out[:first] = self.residual(self.values)[:first]
        return held_out

    def log_evidence(self) -> float:
        gram = self._normal(lambda sensor: sensor.gram * sensor.noise / sensor.variance) - self._pull
        narrowing = np.linalg.slogdet(self._scaled(gram))[1]
        misfit = sum(
            len(sensor.rows) * np.log(sensor.variance) + 3 * (1 - sensor.weights).sum()
            for sensor in self._sensors.values()
        )
        return -0.5 * float(misfit + ((self.values / self._std) ** 2).sum() + narrowing)

    def step(self, lm_damping: float = 0.0, fixed: Floats | None = None) -> Floats:
        """Return the values for a Levenberg-Marquardt step. `fixed` has NaN for each that is free."""
        normal = self._normal(lambda sensor: sensor.gram)
        nonlinear = np.flatnonzero(
            np.take([group.limited is not None for group in self._groups], self._member)
        )
        normal[nonlinear, nonlinear] *= 1 + lm_damping
        return self._mean(normal, fixed)

    def step_within_limits(self, lm_damping: float) -> Floats:
        """Numbers that run into a limit stay there, and the others are solved again."""
        fixed = np.full(len(self.values), np.nan)
        for _ in range(_LIMIT_ROUNDS):
            allowed = (step := self.step(lm_damping, fixed)).copy()
            for group, place in self.places.items():
                allowed[place] = group.limited(step[place]) if group.limited else step[place]
            if not (stopped := ~np.isclose(allowed, step, rtol=1e-6, atol=1e-12)).any():
                break
            fixed[stopped] = allowed[stopped]
        return allowed

    def _table(self, rows: Rows, count: int) -> Floats:
        table = np.zeros((count, len(self._member)))
        for group, own in rows.items():
            table[:, self.places[group]] = own
        return table

    def _sensor(self, sensor: int, rows: Indices, target: Floats) -> _Sensor:
        columns, places = [], []
        for group, place in self.places.items():
            is_own, count = group.columns.ndim == 2, group.columns.shape[-1]
            columns.append(group.columns if is_own else group.columns[:, sensor])
            places.append(place.start + is_own * sensor * count + np.arange(count))
        table = np.column_stack([*columns, target])
        places.append(np.array([len(self._member)]))
        return _Sensor(table if len(rows) == len(table) else table[rows], np.concatenate(places), rows)

    def _solve(self, limits: Floats, rows_per_stroke: float, repeats: float) -> None:
        stds, side, strays = np.clip(1.0, *limits), np.zeros(len(self._strays)), self._strays
        for number, updates in enumerate(_UPDATES):
            for update in range(updates):
                held = np.column_stack([strays[:, :-1], strays[:, -1] + side])[side != 0]
                self._pull, self._std = (
                    held.T @ held * (_BOUNDS_WORTH * self._bounds_count / max(len(strays), 1)),
                    stds[self._member],
                )
                normal = self._normal(lambda sensor: sensor.gram)
                self.covariance = np.outer(self._std, self._std) * _inverse(self._scaled(normal))
                if len(self._constraints):
                    moved = self.covariance @ self._constraints.T
                    self.covariance -= moved @ np.linalg.solve(self._constraints @ moved, moved.T)
                self.values = self.covariance @ normal[:-1, -1]
                # MacKay's update. A number is determined as far as the data has narrowed its prior.
                determined = 1 - self.covariance.diagonal() / self._std**2
                if number:
                    sums = [
                        np.bincount(self._member, part, len(stds)) for part in (self.values**2, determined)
                    ]
                    stds = np.clip(np.sqrt(sums[0] / np.maximum(sums[1], 1e-9)), *limits)
                    distance = strays @ np.append(self.values, -1)
                    side = np.where(abs(distance) > 1, np.sign(distance), side * (abs(distance) > 0.8))
                for sensor in self._sensors.values():
                    if update == updates - 1 and number < len(_UPDATES) - 1:
                        sensor.reweigh(self.values, rows_per_stroke)
                    sensor.estimate_noise(self.values, determined, repeats)

    def _normal(self, gram_of: Callable[[_Sensor], Floats]) -> Floats:
        """Return the Gram matrix of all rows in units of their noise, with the target last."""
        normal = self._pull.copy()
        for sensor in self._sensors.values():
            if len(sensor.places) == len(normal):
                normal += gram_of(sensor) / sensor.noise
            else:
                normal.reshape(-1)[sensor.flat_places] += gram_of(sensor).ravel() / sensor.noise
        return normal

    def _scaled(self, normal: Floats) -> Floats:
        """Return the posterior's precision, in units of the prior."""
        return normal[:-1, :-1] * np.outer(self._std, self._std) + np.eye(len(self._std))

    def _mean(self, normal: Floats, fixed: Floats | None = None) -> Floats:
        free: Flags = np.ones(len(self._std), np.bool_) if fixed is None else np.isnan(fixed)
        values = np.zeros(len(free)) if fixed is None else np.nan_to_num(fixed)
        sides = np.column_stack([normal[:-1, -1] - normal[:-1, :-1] @ values, self._constraints.T])
        std = self._std[free, None]
        solved = std * np.linalg.solve(self._scaled(normal)[free][:, free], std * sides[free])
        values[free], moved = solved[:, 0], solved[:, 1:]
        values[free] -= (
            moved @ np.linalg.lstsq(self._constraints[:, free] @ moved, self._constraints @ values)[0]
        )
        return values


def _inverse(precision: Floats) -> Floats:
    """A large one goes by its Cholesky factor, which is three times as quick but needs a slow import."""
    if len(precision) > _LARGE_MATRIX:
        from scipy.linalg.lapack import dpotrf, dpotri

        factor, failed = dpotrf(precision)
        if not failed:
            upper = dpotri(factor, overwrite_c=True)[0]
            return upper + upper.T - np.diag(upper.diagonal())
    return np.linalg.inv(precision).astype(np.float64, copy=False)
