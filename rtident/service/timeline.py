"""Changes that are planned for a later sample, and the evidence from the stretches between them."""

from bisect import insort

from rtident.base.block import Action, Change
from rtident.numerics.verdict import Stretches


class Timeline:
    def __init__(self, schedule: list[Change]) -> None:
        self.stretches = Stretches(schedule)
        self._planned = list(schedule)

    def add(self, change: Change) -> None:
        """Anything but a tuning ends a schedule: what follows would not be what it was meant to judge."""
        if change.action is not Action.TUNE:
            self._planned = [
                planned
                for planned in self._planned
                if planned.sample < change.sample or not _scheduled(planned)
            ]
            self.stretches.end_at(change.sample)
        insort(self._planned, change, key=lambda planned: planned.sample)

    def take_due(self, end_sample: int) -> list[Change]:
        due = []
        while self._planned and self._planned[0].sample < end_sample:
            due.append(self._planned.pop(0))
        return due


def _scheduled(change: Change) -> bool:
    return change.action in (Action.RESUME, Action.VALIDATE)
