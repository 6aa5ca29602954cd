"""A learner in physical units, with its metrics and its recovery from trouble.

Everything periodic happens at fixed sample counts, and every change at a stated sample index. So results do
not depend on block size, and a recording gives the same results as the live run.
"""

from bisect import insort
from collections import deque
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from rtident.base.block import Action, Block, Change, Event, Floats
from rtident.numerics.metrics import (
    FROZEN,
    TRACKING,
    Scores,
    empty_sums,
    errors_of,
    merge,
    symptoms_of,
    tally,
    widen,
)
from rtident.numerics.model import Model
from rtident.numerics.predictor import build_learner
from rtident.numerics.scaling import Scaling, robust_range
from rtident.numerics.supervisor import STALL_CHECKS, State, Supervisor

_TICKS_PER_S = 10
_MIN_TICK_SAMPLES = 10
_WINDOW_TICKS = 10
_HOLD_TICKS = 10  # how long the frozen twin keeps one set of weights
_EARLY_HOLDS = (1, 2, 4)  # so that a short run has a frozen error too


@dataclass(slots=True)
class Window:
    """The last second, reported ten times a second. Its figures are worked out only when asked for."""

    last_sample: int
    samples: int
    q: float | None
    state: State
    learning: bool
    tick_sums: tuple[Floats, ...]

    def figures(self) -> tuple[Scores, float]:
        """The scores and the share of outliers."""
        sums = empty_sums()
        for more in self.tick_sums:
            merge(sums, more)
        symptoms = symptoms_of(sums)
        scores = Scores(errors_of(sums, TRACKING), errors_of(sums, FROZEN))
        return scores, symptoms.outliers / max(symptoms.samples, 1)


@dataclass(slots=True)
class Outcome:
    estimate: Floats
    windows: list[Window]
    events: list[Event]


class Estimator:
    def __init__(self, name: str, start: Model) -> None:
        self.name = name
        self._start, self._scaling = start, start.scaling
        self._learner = build_learner(start)
        self._changes: list[Change] = []
        self._kept: Model | None = None
        self._frozen = self._paused = False
        self._tick_samples = max(_MIN_TICK_SAMPLES, round(start.rate_hz / _TICKS_PER_S))
        self._tick_sums, self._previous = empty_sums(), np.zeros(2)  # the sums of the tick under way
        self._total_sums, self._untrained_sums = empty_sums(), empty_sums()
        self._unbooked_sums = empty_sums()  # of this tick, from before a change
        self._scored_rows = [TRACKING, FROZEN]
        self._recent_sums: deque[Floats] = deque(maxlen=_WINDOW_TICKS)
        # One tick fewer than a stall takes: its first may hold samples from before the step.
        self._recent_targets: deque[list[Floats]] = deque([[]], maxlen=STALL_CHECKS - 1)
        self._samples = self._used_samples = self._recoveries_in_a_row = 0
        self._next_sample: int | None = None
        self._begin_learning(start)

    @property
    def learning(self) -> bool:
        return self._learner.learning

    @property
    def rejected_samples(self) -> int:
        """Samples that were neither learnt from nor scored."""
        return self._samples - self._used_samples - int(symptoms_of(self._tick_sums).samples)

    def plan(self, change: Change) -> None:
        """It takes effect before its sample is processed."""
        if change.model in (None, self.name):
            insort(self._changes, change, key=lambda planned: planned.sample)

    def catch_up(self, sample: int) -> None:
        """Carry out what is planned up to this sample."""
        while self._changes and self._changes[0].sample <= sample:
            self._apply(self._changes.pop(0))

    def process(self, block: Block) -> Outcome:
        after_gap = self._next_sample not in (None, block.first_sample)
        self._next_sample = block.end_sample
        outcome = Outcome(np.empty(len(block)), [], [])
        start = 0
        while start < len(block):
            stop = min(len(block), start + self._tick_samples - self._samples % self._tick_samples)
            if self._changes:
                self.catch_up(block.first_sample + start)
                stop = min(stop, self._changes[0].sample - block.first_sample) if self._changes else stop
            self._run(block, slice(start, stop), outcome.estimate, after_gap and not start)
            if self._samples % self._tick_samples == 0:
                self._tick(block.first_sample + stop - 1, outcome)
            start = stop
        return outcome

    def split_for_validation(self) -> "Estimator":
        """Return a copy that holds the present model and learns no more. Both score afresh from here."""
        self._book()
        self._total_sums, self._untrained_sums = empty_sums(), empty_sums()
        self._changes = [change for change in self._changes if change.action is not Action.VALIDATE]
        self._scored_rows, self._frozen, self._learner.learning = [TRACKING, FROZEN], False, not self._paused
        held = deepcopy(self)
        held._kept = model = self.model()
        held._scaling, held._changes, held._twin_is_blank = model.scaling, [], False
        held._learner.learning = False
        held._learner.take(model)
        return held

    def scores(self) -> Scores:
        """Over all samples so far; after a validation began, each over its own stretch."""
        sums, untrained = self._total_sums.copy(), self._untrained_sums.copy()
        self._add_scores(self._tick_sums, sums, untrained)
        return Scores(errors_of(sums, TRACKING), errors_of(sums if sums[FROZEN].any() else untrained, FROZEN))

    def model(self) -> Model:
        if self._kept:
            return self._kept
        learnt = self._trained_samples + self.learning * int(symptoms_of(self._tick_sums).samples)
        ends = (
            tuple(self._scaling.to_drive(self._trained_ends[:2]).tolist())
            if np.isfinite(self._trained_ends[0])
            else None
        )
        fields = {"scaling": self._scaling, "trained_samples": learnt, "trained_range": ends}
        return self._start.model_copy(update=fields | self._learner.fields() | self._learner.settings())

    def _begin_learning(self, start: Model | None) -> None:
        self._supervisor = Supervisor(follows_gradient=self._learner.follows_gradient)
        self._trained_samples, self._learning_ticks = start.trained_samples if start else 0, 0
        self._twin_is_blank = not self._trained_samples
        self._trained_ends = np.array([np.inf, -np.inf, 0.0])
        if start and start.trained_samples:
            self._trained_ends[:2] = [self._scaling.normalise_drive(end) for end in start.drive_range]

    def _apply(self, change: Change) -> None:
        self._book()
        learner = self._learner
        match change.action:
            case Action.FREEZE | Action.VALIDATE:
                self._frozen = True
                self._hold()
                if change.action is Action.VALIDATE:
                    self._total_sums[FROZEN], self._scored_rows = 0, [FROZEN]
            case Action.SETTLE:
                self._frozen, self._scored_rows = True, []
            case Action.RESUME:
                self._frozen, self._scored_rows = False, [TRACKING, FROZEN]
            case Action.RESET:
                learner.restart()
                self._frozen, self._scored_rows, self._kept = False, [TRACKING, FROZEN], None
                self._begin_learning(None)
                learner.hold()
            case Action.TUNE:
                learner.tune(change.values or {})
                self._kept = self._kept and self._kept.model_copy(update=learner.settings())
            case Action.EXCITE | Action.PAUSE:
                self._paused = change.action is Action.PAUSE
                learner.expect_new_signal()
            case Action.RAMP_DOWN:
                # A ramp is no excitation, and weights that tracked it predict up to three times worse.
                self._kept = self.model()
                self._scored_rows = [] if self._scored_rows == [FROZEN] else self._scored_rows
        learner.learning = not (self._frozen or self._paused)

    def _run(self, block: Block, span: slice, estimate: Floats, after_gap: bool) -> None:
        measured, learner = block.measured[span], self._learner
        u, d = self._scaling.normalise(block.drive[span], measured, block.railed[span])
        out = learner.run(u, d, after_gap=after_gap)
        low, high = self._scaling.measured_range
        tally(self._tick_sums, self._previous, measured, d, out, low, high, learner.lam, estimate[span])
        self._samples += len(u)
        if learner.learning:
            widen(self._trained_ends, u, out[1])
            self._recent_targets[-1].append(d)

    def _add_scores(self, sums: Floats, total: Floats, untrained: Floats) -> None:
        scored = empty_sums()
        scored[self._scored_rows] = sums[self._scored_rows]
        if self._twin_is_blank:
            # Zero weights are no model. Their score counts only if the run ends before any others exist.
            merge(untrained, scored)
            scored[FROZEN] = 0
        merge(total, scored)

    def _book(self) -> None:
        """Count the samples since the last tick or change."""
        sums, self._tick_sums = self._tick_sums, empty_sums()
        self._add_scores(sums, self._total_sums, self._untrained_sums)
        self._used_samples += (used := int(symptoms_of(sums).samples))
        self._trained_samples += used * self.learning
        merge(self._unbooked_sums, sums)

    def _tick(self, last_sample: int, outcome: Outcome) -> None:
        self._book()
        sums, self._unbooked_sums = self._unbooked_sums, empty_sums()
        self._recent_sums.append(sums)
        was_blank, learner = self._twin_is_blank, self._learner
        if learner.learning:
            self._supervise(sums, last_sample, outcome)
        learner.tick()
        samples, recent = len(self._recent_sums) * self._tick_samples, tuple(self._recent_sums)
        state = self._supervisor.state
        outcome.windows.append(Window(last_sample, samples, learner.q, state, learner.learning, recent))
        if was_blank:
            self._recent_sums[-1] = sums.copy()
            self._recent_sums[-1][FROZEN] = 0

    def _supervise(self, sums: Floats, last_sample: int, outcome: Outcome) -> None:
        self._learning_ticks += 1
        if trouble := self._supervisor.observe(symptoms_of(sums), self._learner.q):
            if trouble is State.STALLED:
                remedy = self._recover_from_stall()
            else:
                origin = self._learner.recover(again=self._recoveries_in_a_row > 0)
                remedy = f"learning diverged. It goes on from {origin}"
            outcome.events.append(Event(last_sample, trouble.value, remedy, self.name))
            self._recoveries_in_a_row += 1
        self._recent_targets.append([])
        if trouble or self._learning_ticks in _EARLY_HOLDS or self._learning_ticks % _HOLD_TICKS == 0:
            if self._supervisor.healthy:
                self._learner.note_healthy()
                self._recoveries_in_a_row = 0
            self._hold()

    def _hold(self) -> None:
        self._learner.hold()
        self._twin_is_blank = not self._trained_samples

    def _recover_from_stall(self) -> str:
        recent = np.concatenate([part for tick in self._recent_targets for part in tick])
        low, high = robust_range(self._scaling.to_measured(recent)) or self._scaling.measured_range
        # A second stall shows that the range is too narrow for the cost, wherever it is centred.
        floor = 2 * self._scaling.measured_half_span if self._recoveries_in_a_row else 0.0
        half_span = max((high - low) / 2, self._start.scaling.measured_half_span, floor)
        low, high = (low + high) / 2 - half_span, (low + high) / 2 + half_span
        self._scaling = Scaling(drive_range=self._scaling.drive_range, measured_range=(low, high))
        self._learner.restart()
        self._recent_targets.clear()
        return (
            "learning stalled: the errors were too large for the cost to follow, as after a step in the "
            f"plant. It starts again with the measured range set to {low:.4g} to {high:.4g}"
        )
