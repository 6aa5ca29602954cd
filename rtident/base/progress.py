"""How long work reports its progress."""

from collections.abc import Callable

Progress = Callable[[str, float], None]  # a task's name and the share of it that is done


def ignore_progress(task: str, done: float) -> None:
    """For callers that show none."""
