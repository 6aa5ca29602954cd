"""What an estimator needs from each kind of model. All of it is in normalised units."""

from abc import ABC, abstractmethod
from typing import Any

from rtident.base.block import Floats
from rtident.numerics.model import Model


class Learner(ABC):
    """Weights that adapt, and a twin of them that does not."""

    learning: bool
    follows_gradient = False  # and so can stall or ring

    @property
    def q(self) -> float | None:
        return None

    @property
    @abstractmethod
    def lam(self) -> float:
        """An error counts as an outlier where lam e^4 exceeds 1."""

    @abstractmethod
    def run(self, u: Floats, d: Floats, *, after_gap: bool) -> Floats:
        """Rows of estimate and error, then those of the twin. The first call starts from rest."""

    @abstractmethod
    def hold(self) -> None:
        """Give the twin the present weights."""

    @abstractmethod
    def fields(self) -> dict[str, Any]:
        """The fields of its model that learning changes."""

    @abstractmethod
    def take(self, model: Model) -> None:
        """Go on with this model's weights."""

    @abstractmethod
    def restart(self) -> None:
        """Forget all that was learnt."""

    def settings(self) -> dict[str, Any]:
        """The fields of its model that `tune` changes."""
        return {}

    def recover(self, *, again: bool) -> str:
        """Get out of a divergence, and say from where it goes on."""
        self.restart()
        return "zero weights"

    def tick(self) -> None:  # noqa: B027
        """Called ten times a second of samples."""

    def note_healthy(self) -> None:  # noqa: B027
        """The twin's weights have been followed by a healthy stretch."""

    def expect_new_signal(self) -> None:  # noqa: B027
        """The excitation changes here."""

    def tune(self, values: dict[str, float]) -> None:  # noqa: B027
        """Take those of these learning settings that apply."""
