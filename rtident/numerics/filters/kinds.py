"""Each kind of filter, as a basis and a cost."""

from typing import Literal

from rtident.numerics.filters import costs
from rtident.numerics.filters.filter import Efln, Filter, Sovf, Tfln

FilterKind = Literal["efln-isr", "efln-lms", "efln-mcc", "efln-tanh", "sovf-isr", "tfln-isr"]

PARTS: dict[FilterKind, tuple[type[Filter], int]] = {
    "efln-isr": (Efln, costs.ISR),
    "efln-lms": (Efln, costs.LMS),
    "efln-mcc": (Efln, costs.MCC),
    "efln-tanh": (Efln, costs.TANH),
    "sovf-isr": (Sovf, costs.ISR),
    "tfln-isr": (Tfln, costs.ISR),
}


def build_filter(
    kind: FilterKind,
    taps: int = 7,
    order: int = 2,
    mu_w: float = 0.02,
    mu_q: float = 0.02,
    lam: float = 1.0,
    q: float = 0.0,
) -> Filter:
    basis, cost = PARTS[kind]
    return basis(taps, order, mu_w, mu_q, lam, q, cost)
