"""From a linear mode to a spring that can take friction, and back. Each change keeps about the output."""

from dataclasses import replace

import numpy as np

from rtident.base.block import Floats
from rtident.numerics.hysteresis import spring
from rtident.numerics.hysteresis.friction import FrictionMode
from rtident.numerics.hysteresis.modes import Modes
from rtident.numerics.hysteresis.sections import filter_from_rest, section_of
from rtident.numerics.regression.modal_problem import POLE_LIMITS
from rtident.numerics.solver.fit import Fit
from rtident.numerics.solver.friction_parameters import slip_of
from rtident.numerics.solver.samples import Samples

BEYOND = 2.0  # up to this many times its amplitude, the spring's curves go on as they were learnt
_MODES_TRIED, _MOST_SHIFT_SAMPLES = 3, 10


def linear_springs(samples: Samples, linear: Fit) -> list[Fit]:
    """Return the fit with each of its strongest modes in turn as the spring."""
    modes, inputs, fits = linear.chain.modes, samples.operator_outputs(linear), []
    if np.isfinite(modes.poles[0, 0]).all():  # a lone mode gets a direct path beside it
        poles = np.pad(modes.poles, ((0, 0), (1, 0), (0, 0)), constant_values=np.nan)
        modes = replace(modes, poles=poles, gains=np.concatenate([0 * modes.gains, modes.gains], axis=1))
    for branch, (hz, damping) in list(enumerate(modes.poles[0]))[1:]:
        # One mode has one shape: its gains are a factor for each drive times one for each sensor.
        gains, cycles = modes.gains[0, branch], hz / modes.rate_hz
        shape = np.linalg.svd((gains * [[1], [2 * np.pi * cycles]]).reshape(len(gains), -1))[0][:, 0]
        drive_gains = shape / shape[abs(shape).argmax()]
        at_rest, step = np.tensordot(drive_gains, gains, 1) / (drive_gains @ drive_gains)
        numbers = np.zeros(spring.SLIDERS)
        numbers[[spring.ANGLE, spring.DAMPING, spring.STIFFNESS, spring.REACH]] = (
            2 * np.pi * cycles,
            damping,
            1,
            1,
        )
        numbers[spring.CENTRE] = centre = np.concatenate(inputs).mean(axis=0) @ drive_gains
        # A section is one sample ahead of the mode that it stands for.
        sensor_gains = np.array([at_rest, at_rest + step, (at_rest + step) / 2])
        friction = FrictionMode(branch, slip_of(numbers), drive_gains, sensor_gains, at_rest * centre)
        size = np.std(friction.run(inputs[0], friction.state_at_rest(inputs[0][0])), axis=0).max()
        fits.append((-size, linear.with_blocks(modes=modes, friction=friction)))
    return [fit for _, fit in sorted(fits, key=lambda pair: pair[0])[:_MODES_TRIED]]


def slack_at_zero(fit: Fit) -> Fit:
    """Return the fit with its spring slack where the drives are zero, unless that would move its curve."""
    friction = fit.friction
    if friction.slip.square or friction.slip.cube:
        return fit
    at_zero = [block.run_from_rest(np.array([block.scaling.zero_drive]))[0] for block in fit.chain.operators]
    slip = friction.slip.model_copy(update={"centre": float(friction.drive_gains @ at_zero)})
    return fit.with_blocks(friction=replace(friction, slip=slip))


def amplitude_of(samples: Samples, fit: Fit) -> float:
    """Return the spring's largest excursion."""
    friction = fit.friction
    alone, loads = (
        friction.position_alone(),
        [v @ friction.drive_gains[:, None] for v in samples.operator_outputs(fit)],
    )
    return max(1e-3, *(float(abs(alone.run(load, alone.state_at_rest(load[0]))).max()) for load in loads))


def natural_shift(fit: Fit) -> int:
    """Return the delay that large gains on the derivatives stand in for, on smooth drives only."""
    friction = fit.friction
    position, speed, _ = friction.sensor_gains[:, abs(friction.sensor_gains[0]).argmax()]
    lead = np.clip(
        speed / (position or 1) + friction.slip.hold / 2, -_MOST_SHIFT_SAMPLES, _MOST_SHIFT_SAMPLES
    )
    return max(-round(lead), -fit.chain.modes.delay_samples)


def delayed(fit: Fit, samples: int) -> Fit:
    """The gains on the derivatives make up for the change."""
    friction = fit.friction
    (position, speed, acceleration), modes = friction.sensor_gains, fit.chain.modes
    sensor_gains = [position, speed + samples * position, acceleration + samples * speed + position / 2]
    gains = modes.gains.copy()
    gains[..., 1, :] += samples * gains[..., 0, :]
    return fit.with_blocks(
        modes=replace(modes, gains=gains, delay_samples=modes.delay_samples + samples),
        friction=replace(friction, sensor_gains=np.array(sensor_gains)),
    )


def without_branch(fit: Fit, branch: int) -> Fit:
    friction = fit.friction
    modes = fit.chain.modes
    return fit.with_blocks(
        modes=replace(
            modes, poles=np.delete(modes.poles, branch, 1), gains=np.delete(modes.gains, branch, 1)
        ),
        friction=replace(friction, branch=friction.branch - (branch < friction.branch)),
    )


def beside(fit: Fit, others: Modes) -> Fit:
    """Return the fit with these branches in place of all but the spring's."""
    friction = fit.friction
    modes, own = fit.chain.modes, [friction.branch]
    poles, gains = (
        np.hstack([others.poles, modes.poles[:, own]]),
        np.hstack([others.gains, modes.gains[:, own]]),
    )
    return fit.with_blocks(
        modes=replace(modes, poles=poles, gains=gains),
        friction=replace(friction, branch=others.poles.shape[1]),
    )


def with_equivalent_mode(samples: Samples, fit: Fit) -> Fit:
    """Give the spring's branch the section that comes nearest to it on these samples."""
    from scipy.optimize import least_squares  # slow to import, and most runs never need it

    friction = fit.friction
    inputs, modes, slip = samples.operator_outputs(fit), fit.chain.modes, friction.slip
    target = samples.at_rows([friction.run(v, friction.state_at_rest(v[0])) for v in inputs])

    def solved(pole: Floats) -> tuple[Floats, Floats]:
        outputs = [
            filter_from_rest(v @ friction.drive_gains, section_of(tuple(np.exp(pole)))[None]) for v in inputs
        ]
        columns = samples.at_rows(
            [np.column_stack([x, np.diff(x, prepend=x[0]), np.ones(len(x))]) for x in outputs]
        )
        gains = np.linalg.lstsq(columns.T @ columns, columns.T @ target)[0].astype(np.float64)
        return gains[:2], (target - columns @ gains).ravel()

    # From where the linear model had it, and from the spring with its sliders loose and stuck.
    stiffnesses = (1.0, slip.stiffness, slip.stiffness + sum(slider.stiffness for slider in slip.sliders))
    starts = [
        np.log([slip.cycles_per_sample * np.sqrt(k), max(slip.damping_ratio, 0.02)]) for k in stiffnesses
    ]
    start = min(np.clip(starts, *POLE_LIMITS), key=lambda pole: float(np.linalg.norm(solved(pole)[1])))
    pole = least_squares(lambda pole: solved(pole)[1], start, bounds=POLE_LIMITS, ftol=1e-4, max_nfev=20).x
    poles, gains = modes.poles.copy(), modes.gains.copy()
    poles[:, friction.branch] = np.exp(pole) * [modes.rate_hz, 1]
    gains[:, friction.branch] = friction.drive_gains[:, None, None] * solved(pole)[0]
    order = np.argsort(np.nan_to_num(poles[0, :, 0]))
    modes = replace(modes, poles=poles[:, order], gains=gains[:, order])
    chain = replace(
        fit.chain, modes=modes, friction=replace(friction, branch=order.tolist().index(friction.branch))
    )
    return replace(fit, chain=chain.with_unit_gains())
