"""Fits every contender to a row's learning records, and scores it on the test records."""

import time
import warnings
from functools import partial

import numpy as np

import rtident
from benchmarks.scoreboard.case import bridged, columns
from benchmarks.scoreboard.linear import fit_linear
from benchmarks.scoreboard.prandtl_ishlinskii import fit_prandtl_ishlinskii

CONTENDERS = ("rtident", "linear", "pi", "gpi")


def score_rows(rows):
    """The figures of rows that share their fits, by name. What raises leaves its reason instead."""
    warnings.simplefilter("ignore")  # test drives leave the learnt range
    fits, figures = {}, {}
    for row in rows:
        case = row.load()
        figures[row.name] = found = {"unit": case.unit, "versus": row.versus}
        for name in CONTENDERS if row.rivals else CONTENDERS[:1]:
            found[name] = {}
            try:
                if name not in fits:
                    fits[name] = _fit_rtident(case) if name == "rtident" else _fit_rival(name, case)
                predict, found[name]["fit_cpu_s"] = fits[name]
                found[name]["error"] = error_of(case, [predict(case, one) for one in case.test])
            except Exception as error:
                found[name]["reason"] = f"{type(error).__name__}: {error}".splitlines()[0]
    return figures


def error_of(case, predictions):
    """Each prediction begins at its record's `scored_from`. Sensors that the test lacks are not scored."""
    truths, errors = [columns(one.measured)[one.scored_from :] for one in case.test], []
    for truth, predicted in zip(truths, predictions, strict=True):
        error = (columns(predicted)[:, : truth.shape[1]] - truth)[np.isfinite(truth).all(axis=1)]
        errors.append(error - error.mean(axis=0) if case.less_offset else error)
    pools = errors if case.averaged else [np.concatenate(errors)]
    rms = np.mean([np.sqrt(np.mean(one**2, axis=0)) for one in pools], axis=0)
    if not np.isfinite(rms).all():
        raise ArithmeticError("the prediction is not finite")
    everything = np.concatenate(truths)
    span = np.nanmax(everything, axis=0) - np.nanmin(everything, axis=0)
    return float(np.mean(100 * rms / span if case.unit == "%" else case.scale * rms))


def warm_up():
    """So that no row's time includes the imports."""
    drive = np.sin(np.arange(400) / 20)
    rtident.fit(drive, drive + drive**3, 100, models=["hysteresis"])


def _timed(fit):
    began_s = time.process_time()
    return fit(), time.process_time() - began_s


def _learn(records, **options):
    rates_hz = [one.rate_hz for one in records]
    pairs = [(one.drive, one.measured) for one in records]
    if records[0].conditions is not None:
        options["conditions"] = [one.conditions for one in records]
    return rtident.fit_records(pairs, rates_hz if len(set(rates_hz)) > 1 else rates_hz[0], **options)


def _fit_rtident(case):
    options = {"models": ["hysteresis"]}
    if case.warm_from:
        options["warm_start"] = _learn([case.warm_from], **options).models["hysteresis"].model
    result, cpu_s = _timed(partial(case.fit or partial(_learn, case.learn), **options))
    return partial(_predict_rtident, result.models["hysteresis"].model), cpu_s


def _predict_rtident(model, case, record):
    if record.rate_hz and record.rate_hz != model.rate_hz:
        model = model.at_rate(record.rate_hz)
    drive, first = bridged(record.drive), record.scored_from
    if case.as_history:
        return model.predict(drive[first:], history=drive[:first])
    return model.predict(drive, conditions=record.conditions)[first:]


def _fit_rival(name, case):
    hysteretic = partial(fit_prandtl_ishlinskii, generalised=name == "gpi", own_offsets=case.less_offset)
    model, cpu_s = _timed(partial(fit_linear if name == "linear" else hysteretic, case.learn))
    return partial(_predict_rival, model), cpu_s


def _predict_rival(model, case, record):
    """A rival counts samples, so a drive at another rate than the one it learnt is interpolated to that."""
    drive, (own_hz, *others_hz) = bridged(record.drive), {one.rate_hz for one in case.learn}
    if others_hz or own_hz == record.rate_hz:
        return model(drive)[record.scored_from :]
    time_s = np.arange(len(drive)) / record.rate_hz
    own_s = np.arange(0, time_s[-1] + 1 / own_hz, 1 / own_hz)
    # A held value stands for the middle of its period.
    predicted = model(np.interp(own_s + 0.5 / own_hz, time_s + 0.5 / record.rate_hz, drive))
    return np.interp(time_s, own_s, predicted[:, 0])[record.scored_from :]
