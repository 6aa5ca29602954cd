"""Case 2 with Figures 4 and 5: a loudspeaker's distortion under impulsive noise."""

from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import numpy as np

from rtident.base.block import Floats
from rtident.base.plotting import new_figure
from rtident.numerics.filters.kinds import PARTS, FilterKind, build_filter
from rtident.reproduce.study import Claim, Study, decibels
from rtident.reproduce.theory_case import LAMS

_TAPS, _STEP, _SNR_DB, _ALPHA, _GAMMA = 2, 0.01, 30, 1.6, 0.05
_EARLY_SAMPLES, _AVERAGED_SAMPLES = 300, 50
_MUCH_DB, _SLOWER_DB = 3.0, 0.5


@dataclass(frozen=True)
class _Curve:
    kind: FilterKind
    lam: float
    step: float
    emse: Floats

    @property
    def early_db(self) -> float:
        return decibels(self.emse[:_EARLY_SAMPLES].mean())

    @property
    def final_db(self) -> float:
        return decibels(self.emse[-len(self.emse) // 4 :].mean())


class _Trials:
    """Every filter meets the same inputs and the same noise."""

    def __init__(self, count: int, samples: int) -> None:
        from scipy.stats import levy_stable

        rng = np.random.default_rng(2)
        self._u = rng.uniform(-0.5, 0.5, (count, samples))
        kappa = 1.5 * self._u - 0.3 * self._u**2
        self._output = 2 * (1 / (1 + np.exp(-np.where(kappa > 0, 4, 0.5) * kappa)) - 0.5)
        gaussian = rng.normal(0, np.sqrt(np.mean(self._output**2) / 10 ** (_SNR_DB / 10)), kappa.shape)
        self._d = (
            self._output
            + gaussian
            + levy_stable.rvs(_ALPHA, 0, scale=_GAMMA, size=kappa.shape, random_state=rng)
        )

    def curve(self, kind: FilterKind, lam: float, step: float, samples: int | None = None) -> _Curve:
        squares = [
            (output - build_filter(kind, _TAPS, 2, step, step, lam).process(u, d).estimate) ** 2
            for u, d, output in zip(
                self._u[:, :samples], self._d[:, :samples], self._output[:, :samples], strict=True
            )
        ]
        return _Curve(kind, lam, step, np.mean(squares, axis=0))

    def matched(self, kind: FilterKind, lam: float, early_db: float) -> _Curve | None:
        """With the smallest step size that does as well over the first samples; None if none does."""
        low = high = _STEP / 4
        while self.curve(kind, lam, high, _EARLY_SAMPLES).early_db > early_db:
            low, high = high, 2 * high
            if high > 4:
                return None
        for _ in range(7):
            middle = float(np.sqrt(low * high))
            too_slow = self.curve(kind, lam, middle, _EARLY_SAMPLES).early_db > early_db
            low, high = (middle, high) if too_slow else (low, middle)
        return self.curve(kind, lam, high)


_trials = cache(_Trials)  # once in each worker


def _sweep(size: tuple[int, int], lam: float) -> _Curve:
    return _trials(*size).curve("efln-isr", lam, _STEP)


def _match(size: tuple[int, int], early_db: float, choice: tuple[FilterKind, float]) -> _Curve | None:
    return _trials(*size).matched(*choice, early_db)


def run(study: Study) -> None:
    size = (6, 8000) if study.quick else (100, 20_000)
    sweep = study.map("Case 2, λ", partial(_sweep, size), LAMS)
    early_db = sweep[LAMS.index(1)].early_db
    grid = [(kind, float(lam)) for kind in PARTS for lam in ((0,) if kind == "efln-lms" else LAMS)]
    matched = study.map("Case 2, filters", partial(_match, size, early_db), grid)
    best = [min((c for c in matched if c and c.kind == kind), key=lambda c: c.final_db) for kind in PARTS]
    _draw(
        study,
        "figure4",
        best,
        [f"{c.kind}, µ {c.step:.3g}" + (f", λ {c.lam:g}" if c.lam else "") for c in best],
    )
    _draw(study, "figure5", sweep, [f"λ = {curve.lam:g}" for curve in sweep])
    ours, *rivals = best
    for rival in rivals:
        finding = f"{ours.final_db:.1f} dB against {rival.final_db:.1f} dB"
        claim = f"EFLN-ISR has a much smaller steady-state error than {rival.kind.upper()}"
        study.claims.append(Claim(claim, finding, bool(ours.final_db <= rival.final_db - _MUCH_DB)))
    finals, earlies = (", ".join(f"{getattr(c, key):.1f}" for c in sweep) for key in ("final_db", "early_db"))
    study.claims += [
        Claim(
            "A smaller λ converges faster, and too large a λ slowly",
            f"{earlies} dB over the first {_EARLY_SAMPLES} samples, for λ = 0.1 to 1000",
            all(a.early_db < b.early_db + 0.05 for a, b in pairwise(sweep))
            and bool(sweep[-1].early_db > early_db + _SLOWER_DB),
        ),
        Claim(
            "A smaller λ leaves a larger steady-state error",
            f"{finals} dB for λ = 0.1 to 1000",
            all(a.final_db > b.final_db for a, b in pairwise(sweep)),
        ),
    ]


def _draw(study: Study, name: str, curves: list[_Curve], labels: list[str]) -> None:
    figure, (early_axes, axes) = new_figure(1, 2, width_ratios=(1, 2))
    averaged_db = [decibels(curve.emse.reshape(-1, _AVERAGED_SAMPLES).mean(axis=1)) for curve in curves]
    sample = _AVERAGED_SAMPLES * (np.arange(len(averaged_db[0])) + 0.5)
    for curve_db, label in zip(averaged_db, labels, strict=True):
        early_axes.plot(sample[:30], curve_db[:30])
        axes.plot(sample, curve_db, label=label)
    early_axes.set(xlabel="sample", ylabel="EMSE (dB)", title="The start")
    axes.set(xlabel="sample", ylabel="EMSE (dB)", title=f"α = {_ALPHA}, γ = {_GAMMA}, SNR {_SNR_DB} dB")  # noqa: RUF001
    figure.legend(loc="outside right center", frameon=False)
    study.pictures[name] = figure
    study.tables[name] = {"sample": list(sample)} | {
        f"{c.kind}_lam_{c.lam:g}_db": db for c, db in zip(curves, averaged_db, strict=True)
    }
    study.tables[f"{name}-settings"] = {
        key: [getattr(curve, key) for curve in curves]
        for key in ("kind", "lam", "step", "early_db", "final_db")
    }
