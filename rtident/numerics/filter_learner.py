"""The paper's filters as learners."""

from typing import Any

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.efln import EflnIsr
from rtident.numerics.learner import Learner
from rtident.numerics.model import FilterModel, Learning, Model


class FilterLearner(Learner):
    follows_gradient = True

    def __init__(self, model: FilterModel, *, only_predicts: bool = False) -> None:
        self.learning = not only_predicts
        self._structure, self._steps = model.structure, model.learning
        self._filter, self._twin = (EflnIsr(model.structure.taps, model.structure.order) for _ in range(2))
        self._filled = self._after_gap = False
        self._last_good: tuple[Floats, float] | None = None
        self.take(model)

    @property
    def q(self) -> float:
        return self._filter.q

    @property
    def lam(self) -> float:
        return self._steps.lam

    def run(self, u: Floats, d: Floats, *, after_gap: bool) -> Floats:
        efln, steps = self._filter, self._steps
        if after_gap:
            self._filled, self._after_gap = False, True
        if not self._filled and len(usable := np.flatnonzero(np.isfinite(u))):
            efln._rest_at(float(u[usable[0]]), known=not self._after_gap)
            self._filled = True
        efln.mu_w, efln.mu_q, efln.lam = steps.mu_w * self.learning, steps.mu_q * self.learning, steps.lam
        return efln._run(u, d, self._twin)

    def hold(self) -> None:
        self._twin.weights, self._twin.q = self._filter.weights, self._filter.q

    def fields(self) -> dict[str, Any]:
        return {"weights": tuple(self._filter.weights.tolist()), "q": self.q}

    def settings(self) -> dict[str, Any]:
        return {"learning": self._steps}

    def take(self, model: Model) -> None:
        assert isinstance(model, FilterModel)
        self._filter.weights, self._filter.q = model.weights, model.q
        self.hold()

    def restart(self) -> None:
        self._filter.weights, self._filter.q = np.zeros(len(self._filter.weights)), 0.0
        self._last_good = None

    def recover(self, *, again: bool) -> str:
        # At q = 0 the expanded input has |g|^2 <= taps (order + 1/4); LMS is stable below 2 / |g|^2.
        stable_step = 0.5 / (self._structure.taps * (self._structure.order + 0.25))
        shrink = 0.5 if again else 1.0
        self.tune({key: shrink * min(getattr(self._steps, key), stable_step) for key in ("mu_w", "mu_q")})
        last_good = self._last_good
        self.restart()
        if last_good:
            self._filter.weights, self._filter.q = last_good
        origin = "the last good weights" if last_good else "zero weights"
        return f"{origin} with mu_w {self._steps.mu_w:.3g}, mu_q {self._steps.mu_q:.3g}"

    def note_healthy(self) -> None:
        self._last_good = self._twin.weights, self._twin.q

    def tune(self, values: dict[str, float]) -> None:
        self._steps = Learning.model_validate(self._steps.model_dump() | values)
