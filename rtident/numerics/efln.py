"""The paper's filter, in normalised units."""

import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from rtident.base.block import Floats
from rtident.base.errors import InputError
from rtident.numerics import efln_kernel
from rtident.numerics.lanes import WIDTH

MAX_TAPS = 256
MAX_ORDER = 16


@dataclass(frozen=True, slots=True)
class FilterResult:
    """The output before each sample's update, and d minus it. The error is NaN at unusable samples."""

    estimate: Floats
    error: Floats


def as_signal(values: ArrayLike, name: str) -> Floats:
    """One array type for every caller, so that a kernel is compiled once."""
    if np.iscomplexobj(values):
        raise InputError(f"{name} must be real, not complex")
    try:
        masked = np.ma.isMaskedArray(values)
        signal = np.asarray(np.ma.array(values, np.float64).filled(np.nan) if masked else values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if signal.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {signal.shape}")
    return signal if signal.flags.carray else signal.copy()


class EflnIsr:
    """An exponential functional link network, adapted under the inverse square root cost.

    It works best with u within [-0.5, 0.5] and d within [-1, 1]. Weights and delay line start at zero.
    """

    def __init__(
        self,
        taps: int = 7,
        order: int = 2,
        mu_w: float = 0.02,
        mu_q: float = 0.02,
        lam: float = 1.0,
        q: float = 0.0,
    ) -> None:
        for name, count, low, high in (("taps", taps, 1, MAX_TAPS), ("order", order, 0, MAX_ORDER)):
            if not (isinstance(count, Integral) and low <= count <= high):
                raise InputError(f"{name} must be a whole number from {low} to {high}, not {count!r}")
        for name, value in (("mu_w", mu_w), ("mu_q", mu_q), ("lam", lam)):
            if not (math.isfinite(value) and value >= 0):
                raise InputError(f"{name} must be finite and not negative, not {value!r}")
        self.mu_w, self.mu_q, self.lam = mu_w, mu_q, lam
        self._taps = int(taps)
        width = WIDTH * math.ceil(taps / WIDTH)
        self._weights = np.zeros((2 * order + 1, width))
        self._lines = np.empty((2 * order + 2, width + efln_kernel.CHUNK))
        self._expanded = np.zeros_like(self._lines)
        self._work = np.zeros((2, width))
        self._work[efln_kernel.TAP_MASK, width - taps :] = 1
        self._state = np.zeros(3)
        self.q = q
        self._rest_at(0.0)

    @property
    def weights(self) -> Floats:
        """A copy, in the order of the paper's Table I: all taps of u, all taps of sin(pi u), and so on."""
        return self._weights[:, ::-1][:, : self._taps].flatten()

    @weights.setter
    def weights(self, values: ArrayLike) -> None:
        weights, rows = as_signal(values, "weights"), len(self._weights)
        if len(weights) != rows * self._taps or not np.isfinite(weights).all():
            raise InputError(f"weights must be {rows * self._taps} finite numbers")
        self._weights[:, ::-1][:, : self._taps] = weights.reshape(rows, self._taps)

    @property
    def q(self) -> float:
        """The exponential factor."""
        return float(self._state[efln_kernel.Q])

    @q.setter
    def q(self, value: float) -> None:
        if not math.isfinite(value):
            raise InputError(f"q must be finite, not {value!r}")
        self._state[efln_kernel.Q] = value

    def process(self, u: ArrayLike, d: ArrayLike) -> FilterResult:
        """Filter u and learn from d, one update per sample. State carries over to the next call.

        Nothing is learnt from a NaN or infinite d, nor while such a u is in the delay line.
        """
        u, d = as_signal(u, "u"), as_signal(d, "d")
        if len(u) != len(d):
            raise InputError(f"u has {len(u)} samples and d has {len(d)}; they must be equally long")
        return FilterResult(*self._run(u, d))

    def _run(self, u: Floats, d: Floats, twin: "EflnIsr | None" = None) -> Floats:
        """Rows of estimate and error; then, given a twin, those of its weights on this delay line."""
        out = np.empty((4 if twin else 2, len(u)))
        twin = twin or self
        efln_kernel.run(
            u, d, out, self._weights, self._lines, self._work, self._expanded, self._state,
            self._taps, float(self.mu_w), float(self.mu_q), float(self.lam), twin._weights, twin._state,
        )  # fmt: skip
        return out

    def _rest_at(self, u: float, *, known: bool = True) -> None:
        """Fill the delay line with u. If that is only a guess, learn nothing until it has passed through."""
        angles = np.pi * u * np.arange(1, len(self._weights) // 2 + 1)
        harmonics = np.column_stack([np.sin(angles), np.cos(angles)]).ravel()
        self._lines[:] = np.array([u, *harmonics, abs(u)])[:, None]
        self._state[efln_kernel.HELD_INPUT] = u
        self._state[efln_kernel.BLIND_SAMPLES] = 0 if known else self._taps - 1
