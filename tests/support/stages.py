"""Made-up models of several axes."""

from dataclasses import replace

import numpy as np

from rtident.numerics.axes import Axes, AxesScaling
from rtident.numerics.hysteresis import terms
from rtident.numerics.hysteresis.amplifier import Amplifier
from rtident.numerics.hysteresis.creep import Creep
from rtident.numerics.hysteresis.integrator import Integrator
from rtident.numerics.hysteresis.sensor_curves import SensorCurves
from rtident.numerics.hysteresis.widening import Widening
from rtident.numerics.model import HysteresisModel, Memory
from rtident.numerics.model.coupling import Coupling, LargeSignal, SharedBranch
from rtident.numerics.model.dynamics import Branch, Dynamics
from rtident.numerics.model.multi_axis import Actuator, CoupledModel
from rtident.numerics.scaling import Scaling
from rtident.numerics.signals import Units


def coupled_model(drives=2, sensors=2, *, large_signal=False, seed=0):
    """0 to 100 V and about 0 to 40 um at 10 kHz, with loops, two modes, a delay and 15 % of cross-talk."""
    rng, units = np.random.default_rng(seed), Units(drive="V", measured="um")
    weights = np.zeros((drives, terms.COUNT))
    weights[:, terms.LINEAR] = 2
    weights[:, terms.STOPS : terms.STOPS + terms.BANDS] = -rng.uniform(0.05, 0.1, (drives, terms.BANDS))
    shapes = [
        np.where(np.eye(sensors, drives), 1, rng.choice([-0.15, 0.15], (sensors, drives))) for _ in range(3)
    ]

    def branches(softening):
        paths = zip([None, 600 * softening, 1400 * softening], [0.05, 0.65, 0.3], shapes, strict=True)
        return [
            SharedBranch(
                frequency_hz=hz,
                damping_ratio=hz and 0.03,
                gains=(share * shape / softening).tolist(),
                step_gains=(0 * shape).tolist(),
            )
            for hz, share, shape in paths
        ]

    large = LargeSignal(
        amplitude_range=(0.05, 0.2), averaged_samples=256, levels=[branches(0.988), branches(0.98)]
    )
    return CoupledModel(
        kind="hysteresis",
        rate_hz=10_000,
        units=units,
        axes=Axes.numbered(drives, sensors, units),
        scaling=AxesScaling(drive_ranges=[(0, 100)] * drives, measured_ranges=[(0, 40)] * sensors),
        actuators=[Actuator(weights=row.tolist(), trained_range=(0, 100)) for row in weights],
        coupling=Coupling(
            delay_samples=2,
            offsets=[0] * sensors,
            branches=branches(1),
            large_signal=large if large_signal else None,
        ),
        learning=Memory(),
        trained_samples=10_000,
    )


def one_axis_model(modes=(), *, rate_hz=10_000, delay_samples=0, slip=None):
    """One actuator of `coupled_model`. Each mode is (frequency_hz, damping_ratio, gain)."""
    total = sum(gain for _, _, gain in modes)
    branches = [
        Branch(frequency_hz=hz, damping_ratio=damping, gain=gain / total, step_gain=0, slip=slip)
        for hz, damping, gain in modes
    ]
    coupled = coupled_model()
    return HysteresisModel.model_construct(
        kind="hysteresis", rate_hz=rate_hz, units=coupled.axes.units_of(0, 0), learning=coupled.learning,
        scaling=Scaling(drive_range=(0, 100), measured_range=(0, 40)),
        trained_samples=coupled.trained_samples,
        dynamics=Dynamics(delay_samples=delay_samples, branches=branches), **dict(coupled.actuators[0]),
    )  # fmt: skip


def with_every_block(model):
    """The model behind amplifiers that slew at 20 kV/s, and with every other optional block."""
    chain = model._chain()
    amplifier, creep = Amplifier(bandwidth_hz=1500, slew_limit_per_s=2e4), Creep(weights=[0.02, *5 * [0.012]])
    widening = Widening(shift_per_decade=0.004, turn=0.1, log_speeds=(0, 2.5))
    leak = Integrator(gain_per_s=0.05, bias_per_s=0.001)
    operators = [
        replace(block, amplifier=amplifier, creep=creep, integrator=leak, widening=widening)
        for block in chain.operators
    ]
    sizes = 0.02 * np.eye(len(chain.offsets)) + 0.01
    curves = SensorCurves.of(sizes[..., None] * np.linspace(-1, 1, 9) ** 2)
    return model._with_chain(replace(chain, operators=operators, curves=curves), model.trained_samples)
