"""A short stretch of the samples that a model was scored on, kept for its plot."""

from collections.abc import Sequence

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.bridging import Piece
from rtident.numerics.judge.scoring import ScoredSegment, Watcher
from rtident.numerics.record import Part

_MAX_SAMPLES = 20_000


class Glimpse:
    """Watches a scoring, and passes each piece on. `trial` has consecutive samples of the first record."""

    def __init__(self, scored: Sequence[Part], then: Watcher) -> None:
        self.segment: ScoredSegment | None = None
        self._part, self._then = scored[0], then

    def __call__(self, number: int, piece: Piece, predicted: Floats) -> None:
        self._then(number, piece, predicted)
        inside = self._part.contains(piece.index) & (number == 0)
        edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in edges:
            span = slice(max(start, stop - _MAX_SAMPLES), stop)
            if not self.segment or len(predicted[span]) > len(self.segment.drive):
                self.segment = ScoredSegment(
                    piece.drive[span].copy(), piece.measured[span].copy(), predicted[span].copy()
                )
