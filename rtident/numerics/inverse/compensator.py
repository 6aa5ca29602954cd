"""From a wanted displacement to the drive that gives it, for any number of axes.

The dynamics are undone by a filter that looks ahead, and the operators by a search at each sample. The two do
not quite commute, and the dynamics may change with the amplitude. So further rounds correct what the whole
model says is left.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rtident.base.block import Floats, as_columns, column
from rtident.base.errors import InputError
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.inverse.convolution import Convolution
from rtident.numerics.inverse.filter import InverseFilter
from rtident.numerics.inverse.friction import FrictionLineariser
from rtident.numerics.inverse.operators import InverseOperators, drive_at_rest

_ROUNDS, _ROUNDS_IF_MODES_MOVE = 3, 8
_MAX_SHORTFALL = 0.005  # of an actuator's stroke
_SET_OFF_TURNS = 2
_WHOLE_BAND = 0.35  # of the rate
_RINGING_GAIN = 6  # at a resonance; with less, a jolt soon dies away
_MAX_CONFLICT = 0.02  # of a sensor's reach
_MAX_MISS, _HARMLESS_MISS = 0.25, 0.05  # RMS: of the target's motion, and normalised


class Inverse:
    """What is worked out once for a model. Signals here have a column for each channel, also for one."""

    def __init__(self, chain: Chain) -> None:
        # A target is first turned into the motion that the sensors would read so.
        self.curves, chain = chain.curves, replace(chain, curves=None)
        self.chain = chain
        self.filter = InverseFilter(chain)
        self.taps, self.round_samples = self.filter.taps()
        self.turn_samples = 2 * chain.rate_hz / self.filter.corner_hz  # a motion this slow needs no jolt
        delay_samples = chain.modes.delay_samples
        # Without a delay, and with nearly the whole band, the rounds cancel the ringing of a sudden start.
        is_prompt = not delay_samples and self.filter.corner_hz > _WHOLE_BAND * chain.rate_hz
        rings = self.filter.peak_gain > _RINGING_GAIN and not is_prompt
        self.caught_up_sample = delay_samples + _SET_OFF_TURNS * self.turn_samples if rings else 0
        self.rounds = _ROUNDS_IF_MODES_MOVE if chain.modes.amplitudes else _ROUNDS
        lows, highs = np.transpose(chain.scaling.measured_ranges)
        self._middles, self.half_spans = (lows + highs) / 2, (highs - lows) / 2

    def normalise(self, target: Floats) -> Floats:
        readings = (target - self._middles) / self.half_spans
        return self.curves.undo(np.atleast_2d(readings)).reshape(target.shape) if self.curves else readings

    def to_measured(self, normalised: Floats) -> Floats:
        if self.curves:
            normalised = self.curves.read(np.atleast_2d(normalised)).reshape(normalised.shape)
        return normalised * self.half_spans + self._middles

    def drive_at_rest(self, target: Floats) -> Floats:
        """The drives at which the model rests at this target, or the nearest in their ranges."""
        undo, wanted = self.filter, self.normalise(target)
        strokes = undo.mid_strokes + undo.at_rest @ (wanted - undo.mid_measured)
        for _ in range(4 * self.rounds):
            drive = np.array(list(map(drive_at_rest, self.chain.operators, strokes)))
            step = undo.at_rest @ (wanted - _Response(self.chain, drive).to(drive[None])[0])
            if abs(step).max() < 1e-7:
                break
            strokes += step
        return drive


class Compensator:
    """The drive comes out `latency_samples` after its target goes in. Until then it is the start drive."""

    def __init__(self, inverse: Inverse, lead_in: Floats) -> None:
        """`lead_in` is the drive so far, from rest at its first row."""
        self._inverse = inverse
        self._rounds = [_Round(inverse, lead_in, number) for number in range(inverse.rounds)]
        start = self._rounds[0].start
        self.start_target = inverse.to_measured(start)
        self._waiting = [np.tile(start, (2, inverse.round_samples, 1)) for _ in self._rounds[1:]]
        self.latency_samples = inverse.rounds * inverse.round_samples
        self._conflicts, self._samples = np.zeros(len(start)), 0
        self._miss_squares = self._motion_squares = 0.0

    def process(self, target: Floats) -> Floats:
        """From (samples, sensors) to (samples, drives), in physical units."""
        asked = target = self._set_off(self._inverse.normalise(target))
        for number, one in enumerate(self._rounds[:-1]):
            reached = one.reach(asked)
            line = np.concatenate([self._waiting[number], [target, asked]], axis=1)
            (target, asked), self._waiting[number] = line[:, : len(target)], line[:, len(target) :]
            asked = asked + target - reached
        left = target - reached
        self._miss_squares += float(np.sum(left**2))
        self._motion_squares += float(np.sum((target - self._rounds[0].start) ** 2))
        conflicts = abs(left - left @ self._inverse.filter.passed_at_rest.T).max(axis=0, initial=0)
        self._conflicts = np.maximum(self._conflicts, conflicts)
        return self._rounds[-1].drive_for(asked)

    def _set_off(self, target: Floats) -> Floats:
        """A target that is moving at its first sample is caught up with. A jolt would ring for long."""
        inverse, start = self._inverse, self._rounds[0].start
        early = inverse.caught_up_sample - self._samples
        self._samples += len(target)
        if early <= 0:
            return target
        left = (early - np.arange(len(target))[:, None]) / (_SET_OFF_TURNS * inverse.turn_samples)
        progress = np.clip(1 - left, 0, 1)
        return start + (target - start) * progress**3 * (10 - 15 * progress + 6 * progress**2)

    def check_reached(self) -> None:
        """Refuse if any target so far lay beyond what the model's drives can give."""
        inverse, undo = self._inverse, self._inverse.filter
        # Every round asks again for what was missed.
        shortfalls = np.array([one.shortfall for one in self._rounds[-1].operators]) / inverse.rounds
        if (shortfalls > _MAX_SHORTFALL * undo.stroke_spans).any():
            drive = int((shortfalls / undo.stroke_spans).argmax())
            raise InputError(_describe_shortfall(inverse, drive, shortfalls[drive]))
        reaches = np.maximum(undo.reaches, 0.1 * undo.reaches.max())
        if (axes := inverse.chain.axes) and (self._conflicts > _MAX_CONFLICT * reaches).any():
            worst = int((self._conflicts / reaches).argmax())
            miss = f"{self._conflicts[worst] * inverse.half_spans[worst]:.3g} {axes.sensors[worst].unit}"
            raise InputError(
                f"the target is out of reach: the drives cannot move the {len(axes.sensors)} sensors "
                f"independently, and the nearest that they can do misses {axes.sensors[worst].name!r} by "
                f"{miss.rstrip()}. Ask for a motion that the stage can make, or fit a model of fewer sensors"
            )
        allowed = _MAX_MISS**2 * self._motion_squares + _HARMLESS_MISS**2 * self._samples
        if not self._miss_squares <= allowed:
            raise InputError(
                "no drive was found that makes the model follow the target. The inverse holds up to "
                f"{undo.corner_hz:.3g} Hz: make the target slower, or else check the model's verdict"
            )


def _describe_shortfall(inverse: Inverse, drive: int, shortfall: float) -> str:
    """In terms of the sensor that this drive moves most."""
    undo, axes, actuator = inverse.filter, inverse.chain.axes, inverse.chain.operators[drive]
    gains = abs(undo.gains_at_rest[:, drive])
    sensor = int(gains.argmax())
    unit = f" {axes.sensors[sensor].unit if axes else inverse.chain.units.measured}".rstrip()
    ends = inverse.to_measured(undo.mid_measured + np.outer([-0.5, 0.5], undo.reaches))[:, sensor]
    of_drive, mover = "", "the actuator"
    if axes:
        of_drive = f" of {axes.drives[drive].name!r}"
        mover = f"{axes.sensors[sensor].name!r}, with the help of all drives,"
    low, high = actuator.drive_range
    return (
        f"the target is out of reach by {shortfall * gains[sensor] * inverse.half_spans[sensor]:.3g}{unit}. "
        f"On the drive range{of_drive} that the model was learnt on ({low:.4g} to {high:.4g}) {mover} covers "
        f"about {ends[0]:.4g} to {ends[1]:.4g}{unit}, and less when it moves fast. Make the target smaller "
        "or smoother"
    )


def compensate_pieces(
    chain: Chain, targets: Iterable[Floats], history: Floats | None = None
) -> Iterator[tuple[Floats, Floats]]:
    """Pieces of target and drive, in the shapes of a `Block`.

    They go on from the drive's `history`, or else from rest at the first target.
    """
    inverse, done = Inverse(chain), 0
    compensator = Compensator(inverse, as_columns(history)) if history is not None and len(history) else None
    waiting = np.empty((0, len(inverse.half_spans)))

    def advance(compensator: Compensator, piece: Floats) -> Iterator[tuple[Floats, Floats]]:
        nonlocal waiting, done
        drive = compensator.process(piece)[max(0, compensator.latency_samples - done) :][: len(waiting)]
        compensator.check_reached()
        done += len(piece)
        if len(drive):
            yield inverse.chain.as_signal(waiting[: len(drive)]), inverse.chain.as_signal(drive)
            waiting = waiting[len(drive) :]

    for piece in map(as_columns, filter(len, targets)):
        if len(bad := np.flatnonzero(~(abs(piece) < 1e30).all(axis=1))):
            raise InputError(f"the target has no usable value at sample {done + bad[0]:,}. Fill it in")
        compensator = compensator or Compensator(inverse, inverse.drive_at_rest(piece[0])[None])
        waiting = np.concatenate([waiting, piece])
        yield from advance(compensator, piece)
    if compensator and len(waiting):
        # The look-ahead must not see a dead stop, which would take a jolt.
        # A target that ends before it has been caught up with must still be checked.
        extra = max(0, math.ceil(inverse.caught_up_sample) + 2 - done)
        beyond = _continued(waiting, compensator.latency_samples + extra, inverse.turn_samples)
        yield from advance(compensator, beyond)


def _continued(target: Floats, count: int, turn_samples: float) -> Floats:
    """It goes on at its last speed, and comes smoothly to rest."""
    speed = target[-1] - target[-2:][0]
    return target[-1] + np.outer(turn_samples * np.tanh(np.arange(1, count + 1) / turn_samples), speed)


class _Response:
    """The whole model, from drives in physical units to normalised displacements."""

    def __init__(self, chain: Chain, first_drive: Floats) -> None:
        self._chain = chain
        self._state = chain.state_at_rest(chain.scaling.normalise_drive(first_drive))

    def to(self, drive: Floats) -> Floats:
        return self._chain.run(self._chain.scaling.normalise_drive(drive), self._state)


class _Round:
    def __init__(self, inverse: Inverse, lead_in: Floats, number: int) -> None:
        chain = inverse.chain
        self._response = _Response(chain, lead_in[0])
        self.start = self._response.to(lead_in)[-1]
        self.operators = [
            InverseOperators(one, column(lead_in, drive)) for drive, one in enumerate(chain.operators)
        ]
        self._filter = Convolution(inverse.taps)
        self._start_drive = lead_in[-1]
        strokes = np.column_stack([one.lead_in_strokes for one in self.operators])
        self._start_strokes = strokes[-1]
        self._friction = chain.friction and FrictionLineariser(chain.friction, strokes)
        # Nothing can move before the first sample, and `predict` takes that one for the value at rest.
        self._resting_samples = (number + 1) * inverse.round_samples + 1

    def drive_for(self, asked: Floats) -> Floats:
        strokes = self._start_strokes + self._filter.run(asked - self.start)
        resting = min(self._resting_samples, len(asked))
        self._resting_samples -= resting
        if self._friction:
            strokes[resting:] = self._friction.run(strokes[resting:])
        drive = np.tile(self._start_drive, (len(asked), 1))
        for number, one in enumerate(self.operators):
            drive[resting:, number] = one.drive_for(column(strokes[resting:], number))
        return drive

    def reach(self, asked: Floats) -> Floats:
        """What the whole model makes of the drive."""
        resting, reached = self._resting_samples, np.tile(self.start, (len(asked), 1))
        if len(moving := self.drive_for(asked)[resting:]):
            reached[resting:] = self._response.to(moving)
        return reached
