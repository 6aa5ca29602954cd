"""The one rule by which a model gets a richer structure, and the log of its decisions.

A proposal is taken if it lowers the error by more than two standard errors of that gain, and by `WORTH`.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from rtident.base.block import Floats, as_columns
from rtident.numerics.regression.residuals import paired_squares

STANDARD_ERRORS = 2  # a gain that comes from one stretch alone, such as a first transient, has about one
WORTH = 0.1  # of the RMS error; less is not worth the risk that any part brings to another drive
# For a risk that held-out samples cannot show: an integrator, whose error grows with time, or dropping a warm
# start that has learnt from more.
RISKY_WORTH = 0.5
CLEAR_LOG_EVIDENCE = 5.0  # for how a record began, which shows in too few samples to hold any out
SETTLED = 0.97  # a round of a search that leaves more of the error is its last
STRETCHES = 24  # long enough that their errors are nearly independent, and enough for a standard error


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
        taken = gain > max(STANDARD_ERRORS * standard_error, worth)
        figures = (round(100 * figure, 2) for figure in (gain, standard_error))
        self.decisions.append(Decision(self.subject + proposal, taken, *figures))
        return taken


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
