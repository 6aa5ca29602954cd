"""The rows on stored records of made-up plants: a stage, records as labs have them, and three controls."""

from dataclasses import replace
from functools import partial

import numpy as np

import rtident
from benchmarks.scoreboard.case import Case, Record, Row, held_back
from tests.support.records import RECORDS
from tests.support.records import columns as read_record

HELD_BACK = 0.3
PARKED_SAMPLES = 30_000  # before the last second
RESAMPLED_HZ = 4000


def record_rows():
    """The project has its own copy of these records."""
    yield Row("records/butterfly-on-itself", partial(_butterflies, [1200]))
    yield Row("records/butterflies", partial(_butterflies, [900, 1050, 1350]))
    yield Row("records/saturating", _saturating)
    for name, rate_hz in {"slow-sine": 2000, "one-mode": 10_000, "three-modes": 10_000}.items():
        yield Row(f"records/{name}", partial(_record, name, rate_hz))
    yield Row("records/regular-gaps", partial(_timed, RECORDS / "regular-gaps.csv"))


def case_rows(cases):
    stage = partial(_stage, cases / "stage")
    on_learn = partial(Row, lesson="stage/learn")
    yield on_learn("stage/test", partial(stage, ["learn"], "test"))
    for hz in (4000, 50_000):
        yield on_learn(f"stage/at-{hz}", partial(stage, ["learn"], f"test-at-{hz}"), versus="stage/test")
    for name, as_history in {"whole-drive": False, "history": True}.items():
        load = partial(stage, ["learn"], "parked", PARKED_SAMPLES, as_history=as_history)
        yield on_learn(f"stage/parked-{name}", load)
    yield Row("stage/loops-and-small", partial(stage, ["loops", "small"], "test"))
    for name in ("weak-amplifier", "warm"):
        yield Row(f"stage/{name}", partial(stage, [f"{name}-learn"], f"{name}-test"))
    resampled = partial(
        rtident.fit_file, cases / "stage" / "learn.npz", drive="drive", measured="measured",
        resample_hz=RESAMPLED_HZ,
    )  # fmt: skip
    load = partial(stage, ["learn"], f"test-at-{RESAMPLED_HZ}", fit=resampled)
    yield Row(f"stage/resampled-to-{RESAMPLED_HZ}", load, rivals=False)
    for path in sorted((cases / "measurement").glob("control*.csv")):
        yield Row(f"measurement/{path.stem}", partial(_timed, path))


def _stage(folder, learnt, tested, scored_from=0, **options):
    def read(name, column):
        with np.load(folder / f"{name}.npz") as content:
            return Record(
                content["drive"].astype(float),
                content[column].astype(float),
                float(content["rate_hz"]),
                conditions=content.get("celsius"),
            )

    test = replace(read(tested, "clean"), scored_from=scored_from)
    return Case([read(name, "measured") for name in learnt], [test], "nm", 1e3, **options)


def _butterflies(learnt_v):
    *learn, test = (Record(*read_record(f"butterfly-{volts}"), 200) for volts in [*learnt_v, 1200])
    return Case(learn, [test], less_offset=len(learn) > 1)


def _saturating():
    return Case(*([Record(*read_record(f"saturating-{part}"), None)] for part in ("learn", "test")))


def _record(name, rate_hz):
    return held_back(Record(*(one.astype(float) for one in read_record(name)), rate_hz), HELD_BACK)


def _timed(path):
    """A table of time, drive and response. Rows that are missing become NaN."""
    time_s, *signals = np.loadtxt(path, delimiter=",", skiprows=1).T
    rate_hz = float(f"{1 / np.median(np.diff(time_s)):.6g}")
    index = np.rint((time_s - time_s[0]) * rate_hz).astype(int)
    even = np.full((2, index[-1] + 1), np.nan)
    even[:, index] = signals
    return held_back(Record(*even, rate_hz), HELD_BACK)
