"""What the C templates need of a hysteresis model. One axis is the case of one drive and one sensor."""

import math

import numpy as np

from rtident.base.block import Floats
from rtident.export.c_text import Values, braces, lines, nested, number, numbers, table
from rtident.numerics.hysteresis import spring, surface, terms
from rtident.numerics.hysteresis.chain import Chain
from rtident.numerics.hysteresis.friction import FrictionMode
from rtident.numerics.hysteresis.modes import Modes
from rtident.numerics.hysteresis.sensor_curves import ENDS, LEAST_SLOPE, UNDO_STEPS, SensorCurves
from rtident.numerics.hysteresis.widening import AVERAGED_TRAVEL

_NO_SLEW_LIMIT = 1e6  # ranges in a sample


def hysteresis_values(chain: Chain) -> Values:
    return {
        **_of_operators(chain),
        **(_of_friction(chain.friction) if chain.friction else {"spring": None}),
        **_of_modes(chain.frictionless_modes),
        **_of_curves(chain.curves),
        "delay": chain.modes.delay_samples,
        "offsets": numbers(chain.offsets),
    }


def _of_operators(chain: Chain) -> Values:
    tables, rows, shares = [], [], chain.operators[0].arrays[0]
    for drive, one in enumerate(chain.operators):
        (curves, ends), turns = surface.as_arrays(one.surface, one.scaling), one.start.earlier(one.scaling)
        knots = curves.shape[1] * bool(len(curves))
        arrays = {f"weights{drive}": one.weights, f"turns{drive}": turns, f"curves{drive}": curves}
        arrays[f"creep{drive}"] = one.creep.weights if one.creep else np.zeros(terms.CREEP_COUNT)
        steps = *np.minimum(one.amplifier_steps, _NO_SLEW_LIMIT), *one.integrator_steps
        tables += [table(name, np.array(values)) for name, values in arrays.items()]
        widening = one.widening.numbers(one.rate_hz) if one.widening else (0, 1, 0, 0)
        spacing = number(ends[0]), number((knots - 2) / (ends[1] - ends[0]))
        rows.append(
            braces(
                [
                    len(turns),
                    int(one.start.settled),
                    knots,
                    *spacing,
                    *map(number, (*steps, *widening)),
                    *arrays,
                ]
            )
        )
    constants = {name: value for name, value in vars(terms).items() if name.isupper()}
    values = {name: numbers(value) if np.ndim(value) else value for name, value in constants.items()}
    return values | {
        "surface": any(one.surface for one in chain.operators),
        "amplifier": any(one.amplifier for one in chain.operators),
        "integrator": any(one.integrator for one in chain.operators),
        "widening": any(one.widening for one in chain.operators),
        "averaged_travel": number(AVERAGED_TRAVEL),
        "loop_creep": any(one.creep for one in chain.operators),
        "per_curve": surface.PLAYS_PER_CURVE,
        "creep_shares": numbers(shares[terms.CREEP_ROW]),
        "lag_shares": numbers(shares[terms.FAST_ROW, : terms.LAG_COUNT]),
        "warp": number(shares[terms.FAST_ROW, terms.WARP]),
        "tables": "\n".join(tables),
        "actuators": lines(rows),
    }


def _of_curves(curves: SensorCurves | None) -> Values:
    if not curves:
        return {"sensor_curves": None}
    knots = curves.table.shape[-1]
    return {
        "sensor_curves": numbers(curves.table),
        "sensor_knots": knots,
        "first_sensor_knot": number(ENDS[0]),
        "knots_per_motion": number((knots - 2) / np.ptp(ENDS)),
        "undo_steps": UNDO_STEPS // 2,
        "least_slope": number(LEAST_SLOPE),
    }


def _of_modes(modes: Modes) -> Values:
    small, *larger = map(_branches, modes.feedback, modes.gains)
    values: Values = {"branch_count": modes.gains.shape[1], "branches": small}
    if not (moving := modes.amplitudes):
        return values | {"large_signal": False}
    return values | {
        "large_signal": True,
        "level_count": len(larger),
        "larger_branches": lines(larger),
        "averaged_samples": number(moving.averaged_samples),
        "small_amplitude": number(moving.amplitude_range[0]),
        "large_amplitude": number(moving.amplitude_range[1]),
    }


def _branches(feedback: Floats, gains: Floats) -> str:
    """The gains have the shape (branches, drives, 2, sensors)."""
    pairs = zip(feedback, gains, strict=True)
    return lines(braces([number(1 - a1 - a2), number(1 + a2), nested(own)]) for (a1, a2), own in pairs)


def _of_friction(friction: FrictionMode) -> Values:
    slip = friction.slip
    angle = 2 * math.pi * slip.cycles_per_sample / slip.substeps
    drag = slip.damping_ratio * angle
    steps = angle**2 / (1 + drag), 2 * drag / (1 + drag)
    shape = (
        friction.without_sliders().slip.stiffness,
        slip.stiffness,
        slip.square,
        slip.cube,
        slip.reach,
        slip.centre,
        slip.hold,
    )
    sliders = slip.parameters()[spring.SLIDERS :].reshape(-1, 4)
    return {
        "slider_count": len(sliders),
        "substeps": slip.substeps,
        "input_points": spring.INPUT_POINTS,
        "bisections": spring.BISECTIONS,
        "sliders": lines(map(nested, [*sliders, np.zeros(4)])),
        "spring": lines(
            [*map(number, (*steps, *shape)), nested(friction.drive_gains), nested(friction.sensor_gains.T)]
        ),
        "load_shares": numbers(slip.load_shares()),
    }
