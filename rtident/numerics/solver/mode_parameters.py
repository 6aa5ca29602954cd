"""The poles and the gains of the modes as unknowns."""

from dataclasses import replace

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.hysteresis.modes import Modes, amplitude_shares
from rtident.numerics.model.dynamics import MAX_DELAY_SAMPLES
from rtident.numerics.regression.modal_kernels import fill_columns, sum_changes
from rtident.numerics.regression.modal_problem import POLE_LIMITS
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.linearised import Rows, Unknowns
from rtident.numerics.solver.samples import Samples

_NUDGE = 1e-6
_STEP_STD = (3.0, 3.0)


class ModeParameters:
    """`poles` has the steps of each mode's log frequency and log damping, which all levels share.

    `gains` has the steps of each sensor's gains, in the shape (levels, gain and step gain, drives, branches).
    """

    def __init__(self, samples: Samples, fit: Fit) -> None:
        chain, self._samples = fit.chain, samples
        self._modes = modes = chain.frictionless_modes
        self._inputs = np.concatenate(samples.operator_outputs(fit))
        self._amplitudes = np.concatenate(
            [amplitude_shares(each.u, modes.amplitudes) for each in samples.each]
        )
        is_free = np.arange(modes.poles.shape[1]) != (chain.friction.branch if chain.friction else -1)
        self.moving = np.flatnonzero(is_free & np.isfinite(modes.poles[0, :, 0]))
        # A model with no lag at all stays one.
        kinds = np.array([is_free, is_free & modes.lags])[:, None]
        is_moving = np.isin(np.arange(len(fit.bases)), samples.moving_drives)[:, None]
        self._free = np.tile(kinds & is_moving, (len(modes.poles), 1, 1, 1))

        columns = self._columns(modes)
        self.poles = Unknowns(self._pole_slopes(columns), _STEP_STD, self._limited_poles)
        self.gains = Unknowns(columns[:, self._free], _STEP_STD, self._limited_gains)
        self.groups, self.mean_output = [self.poles, self.gains], np.zeros(1)

    def as_step(self, gains: Floats) -> Floats:
        """Return the values of `gains` for a table that is shaped like the gains of the modes."""
        return gains.transpose(4, 0, 3, 2, 1)[:, self._free].ravel()

    def gain_at_rest(self, drive: int, sensor: int) -> Rows:
        table = np.zeros(self._modes.gains.shape)
        table[:, :, drive, 0, sensor] = 1 / len(table)
        return {self.gains: self.as_step(table)}

    def applied(self, fit: Fit, values: list[Floats]) -> Fit:
        modes = fit.chain.modes
        poles, gains = modes.poles.copy(), modes.gains + self._as_gains(values[1])
        poles[:, self.moving] *= np.exp(values[0].reshape(-1, 2))
        whole = 0
        if gains.shape[1] == 1 and modes.lags:  # a lone branch's step gain is the fraction of its delay
            whole = int(np.floor(_lag_samples(gains) + 1e-9))
            whole = min(max(whole, -modes.delay_samples), max(MAX_DELAY_SAMPLES - modes.delay_samples, 0))
            gains[..., 1, :] += whole * gains[..., 0, :]
            gains[abs(gains) < 1e-12] = 0
        moved = replace(modes, delay_samples=modes.delay_samples + whole, poles=poles, gains=gains)
        return fit.with_blocks(modes=moved)

    def _as_gains(self, values: Floats) -> Floats:
        steps = np.zeros((len(self._modes.offsets), *self._free.shape))
        steps[:, self._free] = values.reshape(len(steps), -1)
        return steps.transpose(1, 4, 3, 2, 0)

    def _limited_poles(self, step: Floats) -> Floats:
        logs = np.log(self._modes.poles[:, self.moving] / [self._modes.rate_hz, 1])
        lowest, highest = (POLE_LIMITS[0] - logs).max(axis=0), (POLE_LIMITS[1] - logs).min(axis=0)
        return np.clip(step.reshape(-1, 2), np.maximum(lowest, -1), np.minimum(highest, 1)).ravel()

    def _limited_gains(self, step: Floats) -> Floats:
        """A lone branch may not lead its drive."""
        gains = self._modes.gains + (steps := self._as_gains(step))
        if gains.shape[1] == 1 and (lead := -self._modes.delay_samples - _lag_samples(gains)) > 0:
            steps[..., 1, :] -= lead * gains[..., 0, :]
        return self.as_step(steps)

    def _columns(self, modes: Modes) -> Floats:
        """Return what each gain is multiplied by: (rows, levels, 2, drives, branches)."""
        samples, (levels, branches, drives, _, _) = self._samples, modes.gains.shape
        firsts = np.cumsum([0, *(len(excerpt.u) for excerpt in samples.each[:-1])])
        pairs = zip(firsts, samples.rows_at, strict=True)
        at = np.concatenate([first + np.maximum(at - modes.delay_samples, 0) for first, at in pairs])
        out = np.empty((len(at), levels, 2, drives * branches))
        fill_columns(self._inputs, self._amplitudes, firsts, modes.feedback, at, out)
        return out.reshape(len(at), levels, 2, drives, branches)

    def _pole_slopes(self, columns: Floats) -> Floats:
        """The modes do not touch each other, so one nudge serves them all."""
        modes, (rows, sensors) = self._modes, self._samples.d.shape
        gains = np.ascontiguousarray(modes.gains.transpose(0, 3, 2, 1, 4)).reshape(
            -1, columns.shape[-1], sensors
        )
        slopes = np.zeros((2, sensors, rows, columns.shape[-1]))
        for which, nudge in enumerate(_NUDGE * np.eye(2)) if len(self.moving) else ():
            nudged = self._columns(replace(modes, poles=modes.poles * np.exp(nudge)))
            sum_changes(nudged.reshape(rows, -1), columns.reshape(rows, -1), gains / _NUDGE, slopes[which])
        return slopes[..., self.moving].transpose(2, 1, 3, 0).reshape(rows, sensors, 2 * len(self.moving))


def _lag_samples(gains: Floats) -> float:
    """Return the delay that the step gains of a lone branch stand for."""
    return -float(np.sum(gains[..., 0, :] * gains[..., 1, :]) / (np.sum(gains[..., 0, :] ** 2) + 1e-300))
