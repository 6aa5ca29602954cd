"""The worker's job: a batch fit of a recording that is still growing."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rtident.base.errors import RigError
from rtident.files.run_folder import RecordedRun, open_run
from rtident.mqtt.response import describe_response
from rtident.numerics.hysteresis.terms import FAST
from rtident.numerics.judge.frequency_response import estimate_response
from rtident.numerics.judge.scoring import error_ratio, score
from rtident.numerics.model import ChainModel, Memory, Model
from rtident.numerics.variety import varied_part

_RECORDER_TIMEOUT_S, _RECORDER_POLL_S = 30.0, 0.1
_RECENT_SAMPLES = 1 << 16  # on which two models are compared, and the frequency response is measured
_CLEARLY_BETTER = 0.95
_SMALLEST_GAIN = 1e-3  # normalised; of a drive that does not move its sensors


@dataclass(frozen=True)
class Refinement:
    model: Model | None  # None if the recursion's is as good
    message: str
    response: dict[str, Any] | None  # the payload of the frequency response


def refine_so_far(folder: Path, name: str, adapted: ChainModel, end_sample: int) -> Refinement:
    """Refine what the model has learnt from before `end_sample`; with `memory_s`, only what it remembers."""
    # Only the worker needs these, and they are slow to import.
    from rtident.numerics.conclusion import FEWEST_RECENT_SAMPLES, conclude

    run = _recorded_up_to(folder, end_sample)
    learning, warm_start = run.learning(name, end_sample), run.warm_start(name)
    varied = varied_part(learning)
    if memory_s := adapted.learning.memory_s:
        remembered = max(memory_s * run.rate_hz, FEWEST_RECENT_SAMPLES)
        learning, varied = learning.last(remembered), varied.last(remembered)
        adapted, warm_start = adapted.model_copy(update={"learning": Memory()}), None
    refined = conclude(adapted, warm_start, [learning], [], varied=[varied]).model
    recent = [part.last(_RECENT_SAMPLES) for part in (learning, varied)]
    scorings = [
        (score(refined, [part]), score(adapted, [part]))
        for part in {part.spans: part for part in recent}.values()
    ]
    after, before = scorings[0]
    if not (before.segments and after.segments):
        return Refinement(None, "", None)
    # An offset does not count: the recursion soon learns that.
    ratios = [error_ratio(*pair, less_offset=True) for pair in scorings]
    ratio, spoils_nothing = min(ratios), ratios[-1] < 1 / _CLEARLY_BETTER
    wins = ratio < _CLEARLY_BETTER and spoils_nothing
    model, segments = (refined, after.segments) if wins else (adapted, before.segments)
    response = estimate_response(segments, run.rate_hz)
    modes = len(model.modes)
    return Refinement(
        None if model is adapted else model,
        f"a refined model takes over, with {modes} mode{'s' * (modes != 1)} and {ratio:.0%} of the error",
        describe_response(model, response) if response else None,
    )


def with_modes_of(refined: Model, adapted: Model) -> Model | None:
    """Return the recursion's operators behind a refined model's modes, or None if that is no gain.

    Modes hold on a far larger drive than they were fitted on, and with several axes only a batch fit finds
    them.
    """
    assert isinstance(adapted, ChainModel)
    fitted, chain = refined._chain(), adapted._chain()
    paired = chain.pairing[:, 0].T
    if paired.size == 1 or adapted.modes or not refined.modes:
        return None
    if not fitted.is_linear_in_weights or any(block.surface for block in chain.operators):
        return None  # the modes and the operators belong together
    old, new = (
        paired * modes.at_usual_amplitude().response(np.zeros(1))[0].real
        for modes in (chain.modes, fitted.modes)
    )
    # Each drive goes on moving its own sensors as far as it did.
    factors = (old * new).sum(axis=0) / np.maximum((new**2).sum(axis=0), _SMALLEST_GAIN**2)
    operators = list(fitted.operators)
    for drive in set(chain.paired_drives):
        weights = factors[drive] * chain.operators[drive].weights
        weights[FAST:] = operators[drive].weights[FAST:]  # the recursion's stood in for the modes
        operators[drive] = replace(chain.operators[drive], weights=weights)
    modes = replace(fitted.modes, offsets=chain.modes.offsets)
    samples = min(adapted.trained_samples, refined.trained_samples)  # as far as the weights are trusted
    return adapted._with_chain(replace(chain, operators=operators, modes=modes), samples)


def _recorded_up_to(folder: Path, end_sample: int) -> RecordedRun:
    """Wait for the recorder, which lags a little behind the sampling."""
    deadline = time.monotonic() + _RECORDER_TIMEOUT_S
    while True:
        run = open_run(folder)
        if run.samples >= end_sample or (run.samples and run.index_of(run.samples - 1) >= end_sample - 1):
            return run
        if time.monotonic() > deadline:
            raise RigError(f"the recording has not reached sample {end_sample:,}")
        time.sleep(_RECORDER_POLL_S)
