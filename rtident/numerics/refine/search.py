"""What every step in the choice of a structure works with: the solver, the rule and the drives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtident.numerics.refine.selection import SETTLED, WORTH, Selection
from rtident.numerics.regression.residuals import error_ratio
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.samples import Samples
from rtident.numerics.solver.solver import Solver


@dataclass(frozen=True)
class Search:
    solver: Solver
    selection: Selection

    @property
    def samples(self) -> Samples:
        return self.solver.samples

    def better(
        self, proposal: str, present: Fit, richer: Fit, drive: int | None = None, worth: float = WORTH
    ) -> Fit:
        """Return the one that the rule prefers, by their errors on samples that were held out."""
        if richer is present:
            return present
        before, after = map(self.solver.held_out, (present, richer))
        return richer if self._about(present, drive).takes(proposal, before, after, worth) else present

    def taken(self, proposal: str, present: Fit, other: Fit, drive: int | None = None) -> Fit:
        """Return the `other`, and log that. It is for how the records began."""
        self._about(present, drive).note_taken(proposal, present.residual, other.residual)
        return other

    def _about(self, fit: Fit, drive: int | None) -> Selection:
        axes = fit.chain.axes
        if axes and drive is not None and len(axes.drives) > 1:
            return self.selection.about(axes.drives[drive].name)
        return self.selection

    def tried(
        self, proposal: str, present: Fit, start: Fit, drive: int | None = None, worth: float = WORTH
    ) -> Fit:
        """Like `better` for the polished `start`. That is spared if its first step promises little."""
        richer = self.solver.solve(start, drive)
        if error_ratio(self.solver.held_out(richer), self.solver.held_out(present)) < 1 - worth / 2:
            richer = self.solver.polish(richer, drive, steps=6)
        return self.better(proposal, present, richer, drive, worth)

    def drives(self, fit: Fit) -> list[int]:
        """Return those that move. The strongest comes first, because its errors would swamp a weak one."""
        strengths = np.ptp(self.samples.ends, axis=1) * np.linalg.norm(fit.chain.modes.gains_at_rest, axis=1)
        return sorted(self.samples.moving_drives, key=lambda drive: -strengths[drive])

    def for_each_drive(self, fit: Fit, step: Callable[["Search", Fit, int], Fit]) -> Fit:
        for drive in self.drives(fit):
            fit = step(self, fit, drive)
        return fit

    def is_at_noise(self, fit: Fit) -> bool:
        """Return whether each sensor's error is so near its noise that no proposal could be worth taking."""
        errors = [fit.rms_error(sensor) for sensor in range(fit.residual.shape[1])]
        return bool(np.all((1 - WORTH) * np.array(errors) < self.samples.noise(fit)))


def is_no_worse(simpler: Fit, present: Fit) -> bool:
    return simpler.errors_over(present) < 1 / SETTLED
