"""From a wanted displacement to the drive that gives it.

The dynamics are undone by a filter that looks ahead, and the operators by a search at each sample. The two do
not quite commute, so further passes correct what the whole model says is left.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from rtident.base.block import Floats
from rtident.base.errors import InputError
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.dynamics import discretise, section_response
from rtident.numerics.hysteresis.statics import characterise, slow_response, slow_weights
from rtident.numerics.jit import inlined, kernel
from rtident.numerics.model import HysteresisModel, Model
from rtident.numerics.predictor import Predictor

_PASSES = 3
_HALF_FILTER = 128
_SMALLEST_RESPONSE = 0.03  # below this share of the gain at rest, the dynamics are no longer undone
_RANGE_MARGIN = 0.02
_MIN_SLOPE_SHARE = 0.05
_SLOPE_STEPS = 20
_TOLERANCE = 1e-6
_MAX_TRIALS = 30
_MAX_SHORTFALL = 0.005  # of the reach


def check_invertible(model: Model) -> HysteresisModel:
    if not isinstance(model, HysteresisModel):
        raise InputError(
            f"a model of the kind {model.kind} cannot be inverted: it has no memory of the loop. "
            "Learn one with --model hysteresis"
        )
    low, high = model.drive_range
    turns = low + (high - low) * np.array([0, 1, 0, 0.8, 0.2, 0.6, 0.4])
    ramps = np.interp(np.arange(6 * 500 + 1) / 500, np.arange(7), turns)
    stride, gain = 500 // _SLOPE_STEPS, characterise(model).gain
    rises, steps = np.diff(slow_response(model, ramps)[::stride]), np.diff(ramps[::stride])
    if not (gain and (usable := rises / (gain * steps) > _MIN_SLOPE_SHARE).all()):
        where = f" near a drive of {ramps[::stride][usable.argmin()]:.4g}" if gain else ""
        raise InputError(
            f"the model cannot be inverted: its displacement does not follow the drive{where}. "
            "Learn it again on a rich signal, and read its verdict"
        )
    return model


class Compensator:
    """The drive comes out `latency_samples` after its target goes in."""

    def __init__(self, model: HysteresisModel, lead_in: Floats) -> None:
        """`lead_in` is the drive so far, from rest at its first value."""
        self._model = model
        self.start_target = float(Predictor(model).process(lead_in)[-1])
        taps, self._pass_samples = _undo_dynamics(model)
        self._passes = [_Pass(model, taps, lead_in, self.start_target) for _ in range(_PASSES)]
        self._waiting = [np.full((2, self._pass_samples), self.start_target) for _ in range(_PASSES - 1)]
        self.latency_samples = _PASSES * self._pass_samples

    def process(self, target: Floats) -> Floats:
        asked = target
        for number, one in enumerate(self._passes[:-1]):
            reached = one.predictor.process(one.drive_for(asked))
            line = np.concatenate([self._waiting[number], [target, asked]], axis=1)
            (target, asked), self._waiting[number] = line[:, : len(target)], line[:, len(target) :]
            asked = asked + target - reached
        return self._passes[-1].drive_for(asked)

    def check_reached(self) -> None:
        """Refuse if any target so far lay beyond what the model's drive range gives."""
        if not self._passes[0].shortfall:
            return
        model = self._model
        low, high = model.drive_range
        ends = slow_response(model, np.interp(np.arange(1500), [0, 500, 1000, 1500], [low, high, low, high]))
        shortfall = self._passes[0].shortfall * model.scaling.measured_half_span
        if shortfall > _MAX_SHORTFALL * np.ptp(ends):
            unit = f" {model.units.measured}".rstrip()
            raise InputError(
                f"the target is out of reach by {shortfall:.3g}{unit}. On the drive range that the model was "
                f"learnt on ({low:.4g} to {high:.4g}) the actuator covers about {ends[500:].min():.4g} to "
                f"{ends[500:].max():.4g}{unit}, and less when it moves fast. Make the target smaller or "
                "smoother"
            )


def drive_bounds(model: HysteresisModel) -> tuple[float, float]:
    """A little beyond what was learnt, but never beyond the scaling, which a run sets within its limits."""
    (low, high), (lowest, highest) = model.drive_range, model.scaling.drive_range
    margin = _RANGE_MARGIN * (high - low)
    return min(low, max(low - margin, lowest)), max(high, min(high + margin, highest))


def compensate_pieces(model: HysteresisModel, targets: Iterable[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """Pieces of target and drive, from rest at the first target."""
    compensator, waiting, done = None, np.empty(0), 0

    def advance(compensator: Compensator, piece: Floats) -> Iterator[tuple[Floats, Floats]]:
        nonlocal waiting, done
        drive = compensator.process(piece)[max(0, compensator.latency_samples - done) :]
        compensator.check_reached()
        done += len(piece)
        if len(drive):
            yield waiting[: len(drive)], drive
            waiting = waiting[len(drive) :]

    for piece in filter(len, targets):
        if len(bad := np.flatnonzero(~(abs(piece) < 1e30))):
            raise InputError(f"the target has no usable value at sample {done + bad[0]:,}. Fill it in")
        compensator = compensator or Compensator(model, np.array([_drive_at_rest(model, piece[0])]))
        waiting = np.concatenate([waiting, piece])
        yield from advance(compensator, piece)
    if compensator:
        # The look-ahead must not see a dead stop, which would take a jolt. So the target goes on as it went.
        beyond = np.pad(waiting, (0, compensator.latency_samples), "reflect", reflect_type="odd")
        yield from advance(compensator, np.clip(beyond[len(waiting) :], waiting.min(), waiting.max()))


def _drive_at_rest(model: HysteresisModel, target: float) -> float:
    """The drive at which the model rests at `target`, or the nearest in its range."""
    low, high = drive_bounds(model)
    sign = math.copysign(1, characterise(model).gain)
    for _ in range(50):
        middle = (low + high) / 2
        below = sign * (slow_response(model, np.array([middle]))[0] - target) < 0
        low, high = (middle, high) if below else (low, middle)
    return low


class _Pass:
    def __init__(self, model: HysteresisModel, taps: Floats, lead_in: Floats, start_target: float) -> None:
        self.shortfall = 0.0  # the largest so far, normalised
        self.predictor = Predictor(model)
        self.predictor.process(lead_in)
        self._scaling = scaling = model.scaling
        self._taps, self._line = taps, np.full(len(taps) - 1, start_target)
        self._sign = math.copysign(1, characterise(model).gain)
        self._weights, self._bounds = self._sign * slow_weights(model), drive_bounds(model)
        self._shares = terms.creep_shares(model.rate_hz, start_fades=False)
        u = scaling.normalise_drive(lead_in)
        self._state, self._u = np.empty(terms.STATES), u[-1]
        terms.rest(self._state, scaling.zero_drive, u[0])
        terms.expand(u, self._state, self._shares, np.empty((len(u), terms.COUNT)))

    def drive_for(self, target: Floats) -> Floats:
        scaling, line = self._scaling, np.concatenate([self._line, target])
        self._line = line[len(target) :]
        slow = (
            np.convolve(line, self._taps, "valid") - scaling.measured_range[0]
        ) / scaling.measured_half_span
        u, (low, high) = np.empty(len(target)), map(scaling.normalise_drive, self._bounds)
        shortfall = _solve(
            self._sign * (slow - 1), u, self._u, low, high, self._state, self._shares, self._weights
        )
        self.shortfall, self._u = max(self.shortfall, shortfall), u[-1]
        return np.clip(scaling.to_drive(u), *self._bounds)


def _undo_dynamics(model: HysteresisModel) -> tuple[Floats, int]:
    """A filter that undoes the model's linear part, and the latency of the two together."""
    whole, section = discretise(model.dynamics.delay_samples, model.dynamics.mode(model.rate_hz))
    (low, high), scaling = model.scaling.drive_range, model.scaling
    gain = characterise(model).gain * (high - low) / scaling.measured_half_span
    delay = np.exp(-1j * np.linspace(0, np.pi, 16 * _HALF_FILTER + 1))
    fast = 1 + terms.fast_response(np.array(model.weights), delay) / gain
    response = section_response(section, delay) * fast
    # A low-pass of high order keeps the passes away from where the fast terms are large, and so uncertain.
    trusted = (abs(fast - 1) < 0.7) & (abs(response) > _SMALLEST_RESPONSE)
    corner = max(int(np.append(trusted[: 3 * len(delay) // 4], False).argmin()), len(delay) // 50)
    wanted = np.exp(-((np.arange(len(delay)) / corner) ** 6))
    impulse = np.fft.irfft(wanted * response.conj() / (abs(response) ** 2 + 1e-6))
    index = np.arange(-_HALF_FILTER, _HALF_FILTER + 1)
    taps = impulse[index] * np.exp(-((index / (0.75 * _HALF_FILTER)) ** 8))
    return taps / taps.sum(), _HALF_FILTER + whole


@inlined
def _output_at(u: float, state: Floats, trial: Floats, shares: Floats, weights: Floats, row: Floats) -> float:
    for i in range(terms.STATES):
        trial[i] = state[i]
    terms.step(u, trial, shares, row)
    output = 0.0
    for i in range(terms.FAST):
        output += weights[i] * row[i]
    return output


@kernel
def _solve(
    target: Floats,
    u: Floats,
    last: float,
    low: float,
    high: float,
    state: Floats,
    shares: Floats,
    weights: Floats,
) -> float:
    """Secant steps inside a shrinking bracket. Return the largest shortfall at an end of the range."""
    trial, row = np.empty(terms.STATES), np.empty(terms.COUNT)
    shortfall, slope, move = 0.0, 2.0, 0.0
    for i in range(len(target)):
        below, above, earlier, earlier_error = -math.inf, math.inf, math.nan, math.nan
        x = min(max(last + move, low), high)
        for attempt in range(_MAX_TRIALS):
            error = _output_at(x, state, trial, shares, weights, row) - target[i]
            if (x == high and error < 0) or (x == low and error > 0):
                shortfall = max(shortfall, abs(error))
                break
            if abs(error) < _TOLERANCE or attempt == _MAX_TRIALS - 1:
                break
            below, above = (x, above) if error < 0 else (below, x)
            secant = (error - earlier_error) / (x - earlier)
            slope = secant if secant > 0 else slope
            earlier = x
            earlier_error = error
            x = min(max(x - error / slope, low), high)
            if not below < x < above:
                x = (max(below, low) + min(above, high)) / 2
        for j in range(terms.STATES):
            state[j] = trial[j]
        u[i], move, last = x, x - last, x
    return shortfall
