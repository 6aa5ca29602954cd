"""What every model can do, whatever its kind and its number of axes."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PositiveFloat

from rtident.base.block import Floats, Range, as_columns
from rtident.base.errors import InputError, python_errors
from rtident.base.readable import Readable
from rtident.base.settings import Section
from rtident.numerics import state_space
from rtident.numerics.axes import AxesScaling
from rtident.numerics.conditions import Conditions
from rtident.numerics.excitation import share_above
from rtident.numerics.filters.kinds import FilterKind
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.hysteresis.resonances import Mode
from rtident.numerics.inverse.compensator import compensate_pieces
from rtident.numerics.inverse.operators import check_monotonic
from rtident.numerics.model.calibration import calibrated_curves
from rtident.numerics.scaling import MAX_INPUT, Scaling
from rtident.numerics.signals import Units, as_signal, check_rate_hz, hold_last
from rtident.numerics.stepping.stepper import Step, Stepper

Kind = Literal[FilterKind, "hysteresis"]
KINDS: tuple[str, ...] = get_args(Kind)
DEFAULT_KIND: FilterKind = "efln-isr"
_CLOCKLESS_RATE_HZ = 100.0
_LARGEST_CURVE_MISS = 1e-3  # normalised
_RATE_TOLERANCE = 1e-3
_EXTRAPOLATION_MARGIN = 0.05
_LARGEST_SHARE_BEYOND = 0.02  # the steps of a slower drive, or its noise, have less

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(Section)


class _PlainHelp(ModelMetaclass):
    def __dir__(self) -> list[str]:
        """`help` then shows a model's own methods, and not the hundreds that pydantic adds."""
        return [name for name in super().__dir__() if name[0] != "_" and not hasattr(Section, name)]


class Model(Readable, Section, metaclass=_PlainHelp):
    """An identified model of an actuator or a stage, in physical units.

    Get one from `fit` or `load_model`. It cannot be changed. Its attributes are the keys of a model file:

    kind: "hysteresis", "efln-isr" or another filter.
    rate_hz: the sample rate that it holds at; None if it was learnt from points with no clock.
    units: the names of the units, as `units.drive` and `units.measured`; empty where unknown or mixed.
    scaling: with the further attributes of each kind, such as `weights`, what it computes.
    trained_samples: how many samples it has learnt from.
    trained_range, drive_range: with one axis, the range of their drive.
    axes: with several, the names and units of the `drives` and the `sensors`.
    conditions: of a hysteresis model, what it was learnt with and needs; or None.
    """

    kind: str
    rate_hz: PositiveFloat | None
    units: Units
    scaling: Scaling | AxesScaling
    trained_samples: int = Field(0, ge=0)

    @property
    def drive_ranges(self) -> tuple[Range, ...]:
        """For each drive, the lowest and highest value that the model was learnt on, in its unit."""
        raise NotImplementedError

    @property
    def step_rate_hz(self) -> float:
        """The rate that the kernels run at. Nothing that a model without a clock predicts depends on it."""
        return self.rate_hz or _CLOCKLESS_RATE_HZ

    def predict(
        self,
        drive: ArrayLike,
        rate_hz: float | None = None,
        *,
        history: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
    ) -> Floats:
        """Return the displacement for each sample of a drive, starting from rest at its first value.

        drive: in `units.drive`, of the shape (samples,), or with several axes (samples, drives). It warns of
            values outside the range that was learnt.
        rate_hz: the drive's sample rate, to have it checked against the model's. `at_rate` converts that.
        history: the drive that came just before, in the same form. The model then goes on from its end.
        conditions: if it was learnt with some: (samples,) or (samples, conditions), or a constant each.

        The result is in `units.measured`, of the shape (samples,) or (samples, sensors).
        """
        if rate_hz is not None:
            check_rate(self, check_rate_hz(rate_hz))
        drive = self._as_drive(drive)
        if outside := count_outside(self, drive):
            warnings.warn(describe_outside(self, outside), stacklevel=2)
        if note := describe_beyond_band(self, drive):
            warnings.warn(note, stacklevel=2)
        table = self._condition_table(conditions, len(drive))
        estimate = Predictor(self, None if history is None else self._as_history(history)).process(drive)
        return needed.applied(estimate, table) if (needed := conditions_of(self)) else estimate

    def compensate(
        self,
        target: ArrayLike,
        rate_hz: float | None = None,
        *,
        history: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
    ) -> Floats:
        """Return the drive that gives each sample of a displacement, starting from rest at its first value.

        target: in `units.measured`, of the shape (samples,), or with several axes (samples, sensors). A
            target that is out of reach is refused.
        rate_hz: the target's sample rate, to have it checked against the model's. `at_rate` converts that.
        history: the drive that came just before, in `units.drive`. The result goes on from its end.
        conditions: as for `predict`.

        The result is in `units.drive`, of the shape (samples,) or (samples, drives). Several axes are
        decoupled. With more sensors than drives it comes as near as it can by least squares, and with more
        drives than sensors they share the work.
        """
        if rate_hz is not None:
            check_rate(self, check_rate_hz(rate_hz))
        with python_errors():
            chain, target = check_invertible(self)._chain(), self._as_target(target)
            table, needed = self._condition_table(conditions, len(target)), conditions_of(self)
            target = needed.removed(target, table) if needed else target
            pieces = compensate_pieces(
                chain, [target], None if history is None else self._as_history(history)
            )
        if note := describe_beyond_band(self, target):
            warnings.warn(note, stacklevel=2)
        at_no_sample = np.empty((0, *np.shape(self.scaling.normalise_drive(0.0))))
        return np.concatenate([at_no_sample, *(drive for _, drive in pieces)])

    def at_rate(self, rate_hz: float) -> Self:
        """Return the model of the same actuator for another sample rate.

        rate_hz: the new rate. The drive is taken to be held from one sample to the next.

        The result holds below half of the lower rate, and lacks any mode above that. The paper's filters
        count samples, and are refused.
        """
        rate_hz = check_rate_hz(rate_hz)
        return self if rate_hz == self.rate_hz else self._at_other_rate(rate_hz)

    def at_conditions(self, conditions: ArrayLike) -> Self:
        """Return the model for constant conditions, which needs none: for `stepper`, `linearise` or a rig.

        conditions: a number for each that it was learnt with.
        """
        table, needed = self._condition_table(conditions, 1), conditions_of(self)
        assert needed
        ranges = needed.applied(np.transpose(self.scaling.measured_ranges), table).T.tolist()
        return self.model_copy(
            update={"scaling": self.scaling.with_measured_ranges(ranges), "conditions": None}
        )

    def calibrated(self, readings: ArrayLike, references: ArrayLike, sensor: int = 0) -> Self:
        """Return the model whose displacement is that of a reference instrument, such as an interferometer.

        readings, references: what the sensor and the reference gave at some positions, in `units.measured`.
        sensor: with several, its place from 0.
        """
        if self.kind != "hysteresis":
            raise InputError(
                f"a model of the kind {self.kind} has no sensor's curve. Learn one with --model hysteresis"
            )
        sensors = len(self.scaling.measured_ranges)
        if not (isinstance(sensor, int) and 0 <= sensor < sensors):
            raise InputError(f"sensor must be a place from 0 to {sensors - 1}, not {sensor!r:.40}")
        low, high = self.scaling.measured_ranges[sensor]
        columns = (as_signal(readings, "readings"), as_signal(references, "references"))
        curves = calibrated_curves(
            self._chain().curves, sensors, sensor, *(2 * (c - low) / (high - low) - 1 for c in columns)
        )
        return self.model_copy(update={"sensor_curves": curves})

    def _condition_table(self, conditions: ArrayLike | None, samples: int) -> Floats:
        if not (needed := conditions_of(self)) or conditions is None:
            check_conditions(self, given=conditions is not None)
            return np.empty((samples, 0))
        table = needed.as_table(conditions, samples)
        for note in needed.describe_outside(table):
            warnings.warn(note, stacklevel=3)
        return table

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The resonances, lowest first, each with `frequency_hz` and `damping_ratio`.

        One that moves with the amplitude is given at a middling amplitude. A branch that makes no peak in
        the response is left out. The paper's filters and models with no clock have none.
        """
        return ()

    def linearise(self) -> Any:
        """Return the nearest linear model, as a discrete `scipy.signal.StateSpace` in physical units.

        It has an input for each drive and an output for each sensor, and holds for changes about a level.
        The delay and the modes are exact. The hysteresis becomes the slope of the best line through loops of
        all sizes in the learnt range, and creep slower than a second is left out. One of the paper's filters
        becomes an FIR filter. `dt` is 1 / `rate_hz`, or True with no clock. For python-control:

            s = model.linearise(); plant = control.ss(s.A, s.B, s.C, s.D, s.dt)
        """
        check_conditions(self, given=False)
        from_drive = state_space.gain(np.diag(1 / np.ptp(self.scaling.drive_ranges, axis=1)))
        to_measured = state_space.gain(np.diag(np.atleast_1d(self.scaling.measured_half_span)))
        return state_space.as_state_space(
            state_space.in_series(from_drive, self._linear(), to_measured), self.rate_hz
        )

    def _chain(self) -> Chain:
        raise InputError(
            f"a model of the kind {self.kind} cannot be inverted: it has no memory of the loop. "
            "Learn one with --model hysteresis"
        )

    def _at_other_rate(self, rate_hz: float, *, own_taps: bool = False) -> Self:
        raise InputError(
            f"a model of the kind {self.kind} counts samples, so it holds only at the rate that it was "
            f"learnt at, and not at {rate_hz:g} Hz. Resample the signal, or learn one with --model hysteresis"
        )

    def _memory_samples(self) -> int:
        """How long the response to a wrong drive value lasts."""
        return 0

    def _linear(self) -> state_space.System:
        """In normalised units."""
        raise NotImplementedError

    def stepper(self) -> Stepper:
        """Return an object whose `step(drive)` predicts one sample a call, for a loop of your own."""
        check_conditions(self, given=False)
        return Stepper(self.scaling, self._step_from)

    def _step_from(self, first_u: Any) -> Step:
        raise NotImplementedError

    def _as_drive(self, drive: ArrayLike) -> Floats:
        raise NotImplementedError

    def _as_history(self, history: ArrayLike) -> Floats:
        try:
            drive = self._as_drive(history)
        except InputError as error:
            raise InputError(f"history: {error}") from None
        return check_history(self, drive)

    def _as_target(self, target: ArrayLike) -> Floats:
        raise NotImplementedError

    def _start_on_loop(self, u: Floats) -> Callable[[Floats], Floats] | None:
        """Like `_start_at`, if the model was learnt on steady loops and this is one too."""
        return None

    def _start_at(self, first_u: Any) -> Callable[[Floats], Floats]:
        """A function that simulates the next piece, in normalised units."""
        raise NotImplementedError


class Predictor:
    """`Model.predict`, fed piece by piece. An unusable sample counts as the one before, and gives NaN."""

    def __init__(self, model: Model, history: Floats | None = None) -> None:
        """Without a `history`, a first piece that is a whole closed loop may count as a steady one."""
        self._model, self._last_u, self._is_fresh = model, np.nan, history is None
        self._simulate: Callable[[Floats], Floats] | None = None
        if history is not None:
            self.process(history)

    def process(self, drive: Floats) -> Floats:
        scaling = self._model.scaling
        estimate = np.full((len(drive), *np.shape(scaling.measured_half_span)), np.nan)
        u, _ = scaling.normalise(drive, estimate, np.zeros(estimate.shape, np.bool_))
        if not (usable := as_columns(np.isfinite(u)).all(axis=1)).any() and not (self._simulate and len(u)):
            return estimate
        if not self._simulate:
            self._last_u = u[usable.argmax()]
            loop = self._is_fresh and usable.all() and self._model._start_on_loop(u)
            self._simulate = loop or self._model._start_at(self._last_u)
        u = hold_last(u, self._last_u)
        self._last_u, estimate = u[-1], scaling.to_measured(self._simulate(u))
        estimate[~usable] = np.nan
        return estimate


_AnyModel = TypeVar("_AnyModel", bound=Model)


def check_invertible(model: _AnyModel) -> _AnyModel:
    for number, operators in enumerate((chain := model._chain()).operators):
        check_monotonic(operators, chain.axes.drives[number].name if chain.axes else None)
    if chain.curves:
        readings = np.linspace(-0.9, 0.9, 41)[:, None] * np.ones(len(chain.offsets))
        if abs(chain.curves.read(chain.curves.undo(readings)) - readings).max() > _LARGEST_CURVE_MISS:
            raise InputError(
                "the model cannot be inverted: the curve at a sensor is flat or turns back. Learn it on a "
                "range where the sensor follows the motion"
            )
    return model


def conditions_of(model: Model) -> Conditions | None:
    return getattr(model, "conditions", None)


def check_conditions(model: Model, *, given: bool) -> None:
    if (needed := conditions_of(model)) and not given:
        raise InputError(
            f"the model's gain depends on {needed.names}. Give conditions= or use model.at_conditions() in "
            "Python, --condition COL or --at-condition VALUE in a command, or conditions in a rig file"
        )
    if given and not needed:
        raise InputError("the model was learnt without conditions. Leave them out, or learn one with them")


def check_history(model: Model, drive: Floats) -> Floats:
    """An unknown value leaves the actuator's state unknown, so none is let through."""
    with np.errstate(over="ignore"):
        usable = as_columns(abs(model.scaling.normalise_drive(drive)) <= MAX_INPUT).all(axis=1)
    if not usable.all():
        raise InputError(f"the history has no usable drive at sample {usable.argmin():,}. Fill it in")
    return drive


def describe_beyond_band(model: Model, signal: Floats) -> str | None:
    """For a model that was learnt at a lower rate, and a signal with much that this rate cannot hold."""
    if not (tap_rate_hz := getattr(model, "tap_rate_hz", None)):
        return None
    if (share := share_above(signal, tap_rate_hz / 2 / model.step_rate_hz)) < _LARGEST_SHARE_BEYOND:
        return None
    return (
        f"the model was learnt at {tap_rate_hz:g} Hz, so its valid band ends at {tap_rate_hz / 2:g} Hz. "
        f"The signal has {100 * share:.2g} % of its RMS above that, where the result is a guess"
    )


def count_outside(model: Model, drive: Floats) -> int:
    low, high = np.transpose(model.drive_ranges)
    margin = _EXTRAPOLATION_MARGIN * (high - low)
    return int(np.count_nonzero((drive < low - margin) | (drive > high + margin)))


def describe_outside(model: Model, count: int) -> str:
    ranges = " and ".join(f"{low:.4g} to {high:.4g}" for low, high in model.drive_ranges)
    return (
        f"{count:,} drive values lie outside {ranges}, where the model was learnt. "
        "The estimates there, and for a while after, are extrapolated"
    )


def is_same_rate(rate_hz: float, other_hz: float) -> bool:
    return abs(rate_hz / other_hz - 1) <= _RATE_TOLERANCE


def check_rate(model: Model, rate_hz: float | None) -> None:
    """A hysteresis model without a clock holds at any rate, as far as the actuator is that slow."""
    if model.rate_hz is None and (rate_hz is None or model.kind == "hysteresis"):
        return
    if model.rate_hz is None or rate_hz is None:
        learnt = "without a clock" if model.rate_hz is None else f"at {model.rate_hz:g} Hz"
        present = "have no clock" if rate_hz is None else f"come at {rate_hz:g} Hz"
        raise InputError(f"the model was learnt {learnt} and these samples {present}. Fit a model to them")
    if not is_same_rate(rate_hz, model.rate_hz):
        raise InputError(
            f"the model was learnt at {model.rate_hz:g} Hz and these samples come at {rate_hz:g} Hz. "
            + (
                f"Convert the model: model.at_rate({rate_hz:g}), or "
                f"rtident export MODEL.json --rate {rate_hz:g} --out NEW.json"
                if model.kind == "hysteresis"
                else "Its taps count samples, so resample the signal or fit a model at this rate"
            )
        )
