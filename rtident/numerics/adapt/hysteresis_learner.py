"""The learner of a hysteresis model, for any number of drives and sensors.

Beside the recursions it searches for dynamics, and keeps the cross-talk in step with the weights. Both go by
sample counts, never by the clock.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.adapt.chain_rls import ChainRls
from rtident.numerics.adapt.history import History, OperatorLog
from rtident.numerics.adapt.learner import Learner, Pair, Training, axes_of
from rtident.numerics.adapt.rls_learner import RlsLearner
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.model import ChainModel, Model
from rtident.numerics.model.conversion import blank_chain, lone_mode
from rtident.numerics.regression.one_mode import Resumable, search
from rtident.numerics.scaling import MAX_INPUT

_HISTORY_SAMPLES = 1 << 18  # of one drive; several share them
_RELEARNT_SAMPLES = 4096  # the end of a run-in; from them come the offset and the size of the errors
_FIRST_SEARCH_SAMPLES = 512
_WINDOW_SAMPLES = 1 << 14
_STEP_S = 0.015
_CATCH_UP_SAMPLES = 4096  # in one step
# The drives' motions follow the weights after this share of the signal so far, within these counts.
_MOTION_SHARE, _MOTION_SAMPLES = 1 / 32, (64, 4096)


class HysteresisLearner(Learner):
    """Adapts the weights and the cross-talk. A surface, several modes and friction stay as they are."""

    def __init__(self, model: ChainModel) -> None:
        self._model, chain = model, model._chain()
        self._drives, self._paired = len(chain.operators), chain.paired_drives
        # From the first usable drive on.
        self._history = History(self._drives + len(self._paired), _HISTORY_SAMPLES // self._drives)
        self._log: OperatorLog | None = None
        self._rls = ChainRls(chain, model.learning.memory_s, np.zeros(self._drives))
        self.sensors: Sequence[RlsLearner] = [
            RlsLearner(rls, model.scaling.of(*pair), model, self._history, partial(self._clear, pair[0]))
            for rls, pair in zip(self._rls.recursions, enumerate(self._paired), strict=True)
        ]
        self._restart_steps()

    def run(self, drive: Floats, pairs: list[Pair], *, after_gap: bool) -> list[Floats]:
        u = self._normalise(drive) if self._drives > 1 else pairs[0][0][None]
        d = np.array([measured for _, measured in pairs])
        for place, sensor in enumerate(self.sensors):
            if self.learning:
                sensor.note_learnt(pairs[place][0])
            if after_gap and self._log:
                sensor.rls.note_gap()
        if self._log:
            return self._go_on(u, d)
        outs = np.full((len(d), 4, len(drive)), np.nan)
        if len(usable := np.flatnonzero(np.isfinite(u[0]))):
            self._begin_at(u[:, usable[0]].copy())
            outs[:, :, usable[0] :] = self._go_on(u[:, usable[0] :], d[:, usable[0] :])
        return list(outs)

    def model(self, trainings: Sequence[Training]) -> Model:
        chain = self._rls.chain
        if self._log:
            chain = self._rls.learnt_chain([sensor.knowledge() for sensor in self.sensors])
        # New samples soon prevail over a warm start, so only their range is claimed.
        ranges = {drive: trainings[sensor].drive_range for drive, sensor in self._rls.leaders().items()}
        operators = [
            replace(block, drive_range=ranges.get(drive) or block.drive_range)
            for drive, block in enumerate(chain.operators)
        ]
        samples = max(training.samples for training in trainings)
        return self._model._with_chain(replace(chain, operators=operators), samples)

    def tick(self) -> None:
        if not self._log:
            return
        sample = self._history.samples - self._rls.chain.modes.delay_samples
        self._log.note(sample, self._rls.states(), self._rls.first_states)
        # While a sensor's own drive is poor, a varied one still shows it their cross-talk.
        varied = [self._paired[place] for place, sensor in enumerate(self.sensors) if not sensor.keeps_model]
        for sensor in self.sensors if varied and self._drives > 1 else ():
            if kept := sensor.variety.kept:
                sensor.variety.kept = kept.with_gains_of(sensor.rls.knowledge(), varied)

    def take_over(self, refined: Model) -> None:
        fits = (refined.scaling, axes_of(refined)) == (self._model.scaling, axes_of(self._model))
        if not (fits and isinstance(refined, ChainModel) and self._log):
            return
        rls = self._recursions_for(refined._chain())
        sample, states = self._log.run_in(rls.first_states)
        u, d = self._recall(max(sample, self._history.oldest), self._history.samples)
        if not (usable := np.isfinite(u[0])).any():
            return
        u, d = u[:, usable.argmax() :], d[:, usable.argmax() :]
        # The new weights know nothing of what came while they were fitted, and that may be a larger drive.
        for sensor, recursion in zip(self.sensors, rls.recursions, strict=True):
            if (root := sensor.root_after(refined.trained_samples)) is not None:
                recursion.assume_covariance(root)
        rls.go_on_from(states, u[:, 0].copy())
        rls.run(u[:, :-_RELEARNT_SAMPLES], d[:, :-_RELEARNT_SAMPLES], learning=False)
        self._change_to(rls)
        rls.run(u[:, -_RELEARNT_SAMPLES:], d[:, -_RELEARNT_SAMPLES:], learning=True)
        for sensor in self.sensors:
            sensor.rls.take_snapshot(sensor.knowledge().weights)
        self._model = refined.model_copy(update={"learning": self._model.learning})
        self._end_search()

    def reset(self) -> None:
        rls = self._recursions_for(blank_chain(self._rls.chain))
        last_u = self._rls.first_u.copy()
        last_u[list(self._paired)] = [sensor.rls.last_u for sensor in self.sensors]
        rls.go_on_from(self._rls.states(), last_u)
        self._change_to(rls)
        super().reset()

    def expect_new_signal(self) -> None:
        for sensor in self.sensors:
            sensor.variety.expect_new_signal(sensor.rls.knowledge())
        self._restart_steps()

    def _normalise(self, drive: Floats) -> Floats:
        """Return a row for each drive. Where one is unusable all are, as each may move every sensor."""
        with np.errstate(over="ignore"):
            u = self._model.scaling.normalise_drive(drive)
        u[~(abs(u) <= MAX_INPUT).all(axis=1)] = np.nan
        return np.ascontiguousarray(u.T)

    def _recursions_for(self, chain: Chain) -> ChainRls:
        return ChainRls(chain, self._model.learning.memory_s, self._rls.first_u)

    def _begin_at(self, first_u: Floats) -> None:
        self._rls.begin_at(first_u)
        self._log = OperatorLog(self._rls.first_states, self._model.step_rate_hz)
        self._change_to(self._rls)

    def _change_to(self, rls: ChainRls) -> None:
        self._rls = rls
        for sensor, recursion in zip(self.sensors, rls.recursions, strict=True):
            sensor.rls = recursion
            sensor.variety.replace_marks(recursion.knowledge())

    def _clear(self, sensor: int) -> None:
        self._rls.clear(sensor)
        self._restart_steps()

    def _recall(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """Return u and d from the history, without the measurements that have been unlearnt."""
        u, d = np.split(self._history.recall(start, stop), [self._drives])
        for measured, sensor in zip(d, self.sensors, strict=True):
            measured[: max(0, sensor.learnt_from - start)] = np.nan
        return u, d

    def _go_on(self, u: Floats, d: Floats) -> list[Floats]:
        parts = []
        while (due := self._samples_to_step) <= u.shape[1] and self.learning:
            parts.append(self._run(u[:, :due], d[:, :due]))
            self._step()
            u, d = u[:, due:], d[:, due:]
        last = self._run(u, d)
        return list(np.concatenate([*parts, last], axis=2)) if parts else last

    def _run(self, u: Floats, d: Floats) -> list[Floats]:
        self._history.remember(u, d if self.learning else np.full(d.shape, np.nan))
        if self.learning:
            self._samples_to_step -= u.shape[1]
            self._signal_samples += u.shape[1]
        return self._rls.run(u, d, learning=self.learning)

    def _restart_steps(self) -> None:
        self._search: Resumable[None] | None = None
        self._signal_samples, self._search_at = 0, _FIRST_SEARCH_SAMPLES
        self._end_search()

    def _end_search(self) -> None:
        """Plan the next step, for when the signal has grown enough."""
        self._search = None
        while self._search_at <= self._signal_samples:
            self._search_at *= 2
        self._samples_to_step = self._search_at - self._signal_samples
        if self._drives > 1:
            self._samples_to_step = int(np.clip(_MOTION_SHARE * self._signal_samples, *_MOTION_SAMPLES))

    def _step(self) -> None:
        """Do a little of the work that least squares cannot."""
        if self._drives > 1:
            self._rls.update_motions([sensor.knowledge() for sensor in self.sensors])
        window = min(self._search_at, _WINDOW_SAMPLES)
        self._search = self._search or self._improve_dynamics(window)
        try:
            if not self.sensors[0].keeps_model:
                next(self._search)
                # A step costs about as much as its window is long. Live, it must not crowd out the sampling;
                # a short record at a high rate must still see the search end.
                step_samples = round(_STEP_S * self._model.step_rate_hz)
                self._samples_to_step = min(max(step_samples, window // 128), window // 16)
                return
        except (StopIteration, np.linalg.LinAlgError):
            pass
        self._end_search()

    def _improve_dynamics(self, window: int) -> Resumable[None]:
        """Search for a better delay and mode, if the chain is one path with no more than those."""
        chain, end = self._rls.chain, self._history.samples
        operators = chain.operators[0]
        if self._rls.corrects or not (present := lone_mode(chain)):
            return
        # The operators are run in on as many samples before the window as there are in it.
        u, d = self._history.recall(max(0, end - 2 * window), end)
        if not (usable := np.isfinite(u)).any() or not self.sensors[0].variety.finds_varied(u[-window:]):
            return
        u = np.interp(np.arange(len(u)), np.flatnonzero(usable), u[usable])
        state, rows = operators.state_at_rest(u[0]), np.empty((window, terms.COUNT))
        for part in (u[:-window], u[-window:]):
            terms.expand(part, state, self.sensors[0].rls.shares, rows)
            yield
        if better := (yield from search(rows, d[-window:], present, chain.rate_hz)):
            yield from self._relearn(replace(chain, modes=better.blocks(chain.rate_hz)[0]))

    def _relearn(self, chain: Chain) -> Resumable[None]:
        """Run new recursions over the history, and change to them when they have caught up."""
        rls, history = self._recursions_for(chain), self._history
        if done := history.oldest:
            # Slow creep has hardly moved since, and the drive soon wipes out the rest.
            rls.go_on_from(self._rls.states(), np.nan_to_num(self._recall(done, done + 1)[0][:, 0]))
        while True:
            done = max(done, history.oldest)
            u, d = self._recall(done, stop := min(done + _CATCH_UP_SAMPLES, history.samples))
            rls.run(u, d, learning=True)
            if (done := stop) == history.samples:
                break
            yield
        for recursion in rls.recursions:
            recursion.take_snapshot(recursion.weights)
        self._change_to(rls)
