"""What the three cases share."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure

from rtident.base.progress import Progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Claim:
    claim: str
    finding: str
    held: bool


@dataclass
class Study:
    """It collects the results, by the names of their files."""

    quick: bool
    workers: Executor
    progress: Progress
    pictures: dict[str, Figure] = field(default_factory=dict)
    tables: dict[str, dict[str, Sequence[Any]]] = field(default_factory=dict)
    claims: list[Claim] = field(default_factory=list)

    def map(self, task: str, function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
        items, results = list(items), []
        for result in self.workers.map(function, items):
            results.append(result)
            self.progress(task, len(results) / len(items))
        return results


def decibels(power: Any) -> Any:
    return 10 * np.log10(power)
