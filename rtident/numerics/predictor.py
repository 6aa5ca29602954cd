"""From a model to something that runs."""

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.learner import Learner
from rtident.numerics.model import FilterModel, HysteresisModel, Model


def build_learner(model: Model, *, only_predicts: bool = False) -> Learner:
    if isinstance(model, FilterModel):
        from rtident.numerics.filters.learner import FilterLearner

        return FilterLearner(model, only_predicts=only_predicts)
    from rtident.numerics.hysteresis.learner import HysteresisLearner

    assert isinstance(model, HysteresisModel)
    return HysteresisLearner(model, only_predicts=only_predicts)


class Predictor:
    """A model with learning off, fed piece by piece."""

    def __init__(self, model: Model) -> None:
        self._scaling = model.scaling
        self._learner = build_learner(model, only_predicts=True)

    def process(self, drive: Floats, *, after_gap: bool = False) -> Floats:
        u, d = self._scaling.normalise(drive, np.zeros(len(drive)), np.zeros(len(drive), np.bool_))
        return self._scaling.to_measured(self._learner.run(u, d, after_gap=after_gap)[0])
