"""The one rule by which a model gets a richer structure, its constants, and its log of decisions.

A proposal is taken if it lowers the held-out error by `WORTH`, and by two standard errors of that gain.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from rtident.base.block import Floats, as_columns
from rtident.numerics.regression.residuals import paired_squares

# A gain that comes from one stretch alone, such as a first transient, has about one standard error.
STANDARD_ERRORS = 2
# Long enough that their errors are nearly independent, and enough of them for a standard error.
STRETCHES = 24
# Of the RMS error. Less is not worth the risk that any part brings to another drive.
WORTH = 0.1
# For a risk that held-out samples cannot show: an integrator, whose error grows with time; a drift, which
# moves the offset; or dropping a warm start that has learnt from more.
RISKY_WORTH = 0.5
# A spring's own numbers are not held out, and a slider can imitate up to a quarter of what loops leave.
FRICTION_WORTH = 0.3
# Two fits count as equal within this ratio of errors. The simpler one then wins, and a search ends.
SETTLED = 0.97
# For how a record began, which shows in too few samples to hold any out.
CLEAR_LOG_EVIDENCE = 5.0


@dataclass(frozen=True)
class Decision:
    """One step in the choice of a model's structure.

    proposal: what was tried.
    taken: whether the fit went on from it.
    gain_percent: by how much it lowered the RMS error; negative if it raised it.
    standard_error_percent: of that gain.
    """

    proposal: str
    taken: bool
    gain_percent: float
    standard_error_percent: float


@dataclass(frozen=True)
class Selection:
    decisions: list[Decision] = field(default_factory=list)
    subject: str = ""  # which begins each proposal, such as a drive's name

    def about(self, subject: str) -> Self:
        """Return it with another subject, and the same log."""
        return replace(self, subject=f"{subject}: ")

    def takes(self, proposal: str, present: Floats, proposed: Floats, worth: float = WORTH) -> bool:
        """Decide by two residuals on the same rows, in the order of time. Each may have several sensors."""
        gain, standard_error = paired_gain(present, proposed)
        self._log(
            proposal, taken := gain > max(STANDARD_ERRORS * standard_error, worth), gain, standard_error
        )
        return taken

    def note_taken(self, proposal: str, present: Floats, proposed: Floats) -> None:
        """Log a choice that no held-out samples can make."""
        self._log(proposal, True, *paired_gain(present, proposed))

    def _log(self, proposal: str, taken: bool, gain: float, standard_error: float) -> None:
        figures = (round(100 * figure, 2) for figure in (gain, standard_error))
        self.decisions.append(Decision(self.subject + proposal, taken, *figures))


def paired_gain(present: Floats, proposed: Floats) -> tuple[float, float]:
    """Return the share by which the RMS error falls, and its standard error."""
    before, after = paired_squares(as_columns(present), as_columns(proposed))
    count = min(STRETCHES, len(before))
    before, after = (np.array([*map(np.mean, np.array_split(squares, count))]) for squares in (before, after))
    # A stretch that both fit badly, such as the very first, counts no more than a usual one.
    common = np.minimum(before, after)
    before, after = (squares / np.maximum(common, np.median(common)) for squares in (before, after))
    # How each stretch moves the logarithm of the ratio, as the jackknife has it.
    ratio, changes = np.sqrt(after.mean() / before.mean()), before / before.mean() - after / after.mean()
    return float(1 - ratio), float(ratio * changes.std() / np.sqrt(count) / 2)
