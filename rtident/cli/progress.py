"""Progress on long work, on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rtident.base.progress import Progress
from rtident.cli.text import say

_PLAIN_PERIOD_S = 5.0


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Bars in a terminal; otherwise a line now and then, and none for short work."""
    if not sys.stderr.isatty():
        due = time.monotonic() + _PLAIN_PERIOD_S

        def print_line(task: str, done: float) -> None:
            nonlocal due
            if time.monotonic() > due:
                due = time.monotonic() + _PLAIN_PERIOD_S
                say(f"{task}: {done:.0%}")

        yield print_line
        return

    from rich.console import Console
    from rich.progress import Progress as Bars
    from rich.progress import TaskID

    with Bars(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        tasks: dict[str, TaskID] = {}

        def move_bar(task: str, done: float) -> None:
            if task not in tasks:
                tasks[task] = bars.add_task(task, total=1)
            bars.update(tasks[task], completed=done)

        yield move_bar
