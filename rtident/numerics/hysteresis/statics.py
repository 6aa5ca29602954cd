"""A model without its fast terms and dynamics: how the actuator behaves when driven slowly."""

from dataclasses import dataclass

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.hysteresis import terms
from rtident.numerics.model import HysteresisModel

_RATE_HZ = 1000
_LOOPS = 4


@dataclass(frozen=True)
class Characteristics:
    """What a data sheet quotes, over the drive range that the model was learnt on."""

    gain: float  # measured unit per drive unit, peak to peak on a 1 Hz sine
    loop_width_percent: float  # of the same loop's height, at its widest
    creep_percent_per_decade: float  # of a full step, from 0.1 s to 1 s after it


def slow_weights(model: HysteresisModel) -> Floats:
    weights = np.array(model.weights)
    weights[terms.FAST :] = 0
    return weights


def slow_response(model: HysteresisModel, drive: Floats) -> Floats:
    """To a drive sampled at 1 kHz, whatever the model's rate."""
    scaling, state, rows = model.scaling, np.empty(terms.STATES), np.empty((len(drive), terms.COUNT))
    u = scaling.normalise_drive(drive)
    terms.rest(state, scaling.zero_drive, u[0])
    terms.expand(u, state, terms.creep_shares(_RATE_HZ, start_fades=False), rows)
    return scaling.to_measured(rows @ slow_weights(model))


def characterise(model: HysteresisModel) -> Characteristics:
    low, high = model.drive_range
    sine = low + (high - low) * np.sin(np.pi * np.arange(_LOOPS * _RATE_HZ + 1) / _RATE_HZ) ** 2
    loop = slow_response(model, sine)[-_RATE_HZ - 1 :]
    height = float(np.ptp(loop)) or np.inf
    step = slow_response(model, np.append(low, np.full(_RATE_HZ, high)))
    early = step[_RATE_HZ // 10]
    return Characteristics(
        float(np.ptp(loop) * np.sign(loop[_RATE_HZ // 2] - loop[0]) / ((high - low) or np.inf)),
        float(100 * abs(loop - loop[::-1]).max() / height),
        float(100 * (step[-1] - early) / ((early - step[0]) or np.inf)),
    )
