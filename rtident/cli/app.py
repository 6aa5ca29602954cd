"""The commands. Each imports what it needs itself, so that `--help` is instant."""

import gc
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from rtident.base.errors import InputError, RigError
from rtident.cli.text import Results, finding_line, say, say_notes, summary_lines

if TYPE_CHECKING:
    from rtident.rig.load import Rig

EXIT_BAD_INPUT, EXIT_RIG_FAULT, EXIT_INTERRUPTED = 2, 3, 130
_DEMO_DURATION_S = 20.0

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


RigFile = Annotated[Path, typer.Argument(metavar="RIG.toml", help="The rig file.")]
DataFile = Annotated[Path, typer.Argument(metavar="FILE", help="Delimited text, or a run folder.")]
Duration = Annotated[float | None, typer.Option(metavar="S", help="Seconds to run, both ramps included.")]
Broker = Annotated[str | None, typer.Option(metavar="mqtt://HOST:PORT", help="Default: an embedded broker.")]
RunFolder = Annotated[
    Path | None, typer.Option(metavar="DIR", help="A new or empty folder. Default: under runs/.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
DriveColumn = Annotated[
    str | None, typer.Option(metavar="COL", help="The drive's column: a name, or a number from 1.")
]
Rate = Annotated[
    float | None, typer.Option(metavar="HZ", help="The sample rate, if no time column gives it.")
]
DecimalOption = Annotated[
    Decimal | None, typer.Option(help="The decimal mark, where the file leaves it open.")
]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        Results.write(f"rtident {version('rtident')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Identify piezoelectric actuators in real time. Exit status: 0 done, 2 bad input, 3 rig fault."""


@contextmanager
def _reporting_errors(as_json: bool = False) -> Iterator[None]:
    try:
        yield
    except (InputError, RigError) as error:
        say(f"error: {error}")
        if as_json:
            Results.write(json.dumps({"error": str(error)}))
        raise typer.Exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_RIG_FAULT) from None


def _mark(decimal: Decimal | None) -> Literal["point", "comma"] | None:
    return None if decimal is None else "point" if decimal is Decimal.POINT else "comma"


def _print_summary(summary: dict[str, Any], as_json: bool) -> None:

    Results.write(json.dumps(summary, allow_nan=False) if as_json else "\n".join(summary_lines(summary)))


def _run(rig: "Rig", folder: Path | None, as_json: bool) -> None:
    from rtident.cli.live import live_view
    from rtident.service.run import run_rig

    with live_view() as view:
        summary = run_rig(rig, folder, view)
    if failed := summary["state"] == "fault":
        summary["error"] = summary["reason"]
        say(f"error: {summary['reason']}")
    _print_summary(summary, as_json)
    if failed:
        raise typer.Exit(EXIT_RIG_FAULT)


@app.command()
def demo(
    duration: Duration = _DEMO_DURATION_S,
    broker: Broker = None,
    out: RunFolder = None,
    as_json: AsJson = False,
) -> None:
    """Identify the simulated actuator at 10 kHz, publish and record."""
    with _reporting_errors(as_json):
        import tomllib

        from rtident.rig.load import build_rig, with_flags
        from rtident.rig.templates import template

        _run(build_rig(with_flags(tomllib.loads(template("sim", "demo")), duration, broker)), out, as_json)


@app.command()
def run(
    rig: RigFile,
    duration: Duration = None,
    broker: Broker = None,
    out: RunFolder = None,
    as_json: AsJson = False,
) -> None:
    """Run the rig that a rig file describes. Ctrl-C ramps the drive down and ends the run."""
    with _reporting_errors(as_json):
        from rtident.rig.load import load_rig

        _run(load_rig(rig, duration_s=duration, broker=broker), out, as_json)


@app.command()
def init(
    rig: RigFile,
    driver: Annotated[
        str, typer.Option(metavar="KIND", help="sim, replay, ni, serial, dataq, text or visa.")
    ] = "sim",
) -> None:
    """Write a commented rig file to start from."""
    with _reporting_errors():
        from rtident.rig.templates import write_template

        write_template(rig, driver)
        Results.write(f"Wrote {rig}. Edit it, then: rtident doctor {rig}, and rtident run {rig}")


@app.command()
def doctor(
    rig: RigFile,
    probe: Annotated[
        bool,
        typer.Option(
            "--probe", help="MOVES THE OUTPUT: apply a small signal; report polarity, gain, noise, delay."
        ),
    ] = False,
    probe_volts: Annotated[
        float | None,
        typer.Option(metavar="V", help="The probe's size, peak to peak. Default: 5 % of the range."),
    ] = None,
    broker: Broker = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where runs will be recorded.")] = Path("runs"),
    as_json: AsJson = False,
) -> None:
    """Check packages, device, ranges, rate, broker and disk, without moving the output."""
    with _reporting_errors(as_json):
        from rtident.doctor.checks import examine

        if probe_volts is not None and not probe:
            raise InputError("--probe-volts has no effect without --probe, which allows the output to move")
        findings = []
        for finding in examine(rig, out, broker, probe_volts, probing=probe):
            findings.append(finding)
            if not as_json:
                Results.write(finding_line(finding.result, finding.check, finding.message))
    status = next((finding.exit_status for finding in findings if finding.exit_status), 0)
    if as_json:
        checks = [{"check": f.check, "result": f.result, "message": f.message} | f.values for f in findings]
        Results.write(json.dumps({"ok": not status, "checks": checks}))
    raise typer.Exit(status)


@app.command()
def fit(
    file: DataFile,
    drive: DriveColumn = None,
    measured: Annotated[str | None, typer.Option(metavar="COL", help="The displacement's column.")] = None,
    rate: Rate = None,
    model: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="efln-isr, or a model of the run. Repeatable.")
    ] = None,
    validate: Annotated[
        float | None,
        typer.Option(metavar="FRACTION", help="Hold back this share, and score the frozen model on it."),
    ] = None,
    warm_start: Annotated[
        Path | None, typer.Option(metavar="MODEL.json", help="Go on from this model.")
    ] = None,
    save: Annotated[Path | None, typer.Option(metavar="MODEL.json", help="Write the model here.")] = None,
    decimal: DecimalOption = None,
    as_json: AsJson = False,
) -> None:
    """Learn a model from a file, exactly as a live run would."""
    with _reporting_errors(as_json):
        from rtident.cli.progress import progress_bars
        from rtident.files.model_file import check_model_output, load_model, save_model
        from rtident.files.sources import open_record
        from rtident.offline import fit_record, fit_summary

        if save:
            check_model_output(save)
        start = load_model(warm_start) if warm_start else None
        with progress_bars() as progress:
            columns: dict[str, str | int | None] = {"drive": drive, "measured": measured}
            record = open_record(file, columns, rate, decimal=_mark(decimal), progress=progress)
            if save and len(names := set(model or record.start_models)) > 1:
                raise InputError(f"--save writes one model. Choose with --model: {', '.join(sorted(names))}")
            result = fit_record(record, model or (), validate, start, keep_estimates=False, progress=progress)
        say_notes(result.notes + [f"sample {e.sample:,}: {e.model}: {e.message}" for e in result.events])
        if save:
            save_model(next(iter(result.models.values())).model, save)
        _print_summary(fit_summary(result), as_json)


@app.command()
def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL.json", help="A model file.")],
    file: DataFile,
    out: Annotated[
        Path, typer.Option(metavar="OUT.csv", help="Gets the columns sample, time_s, drive, estimate.")
    ],
    drive: DriveColumn = None,
    rate: Rate = None,
    decimal: DecimalOption = None,
) -> None:
    """Run a saved model on a drive signal, with learning off, from rest at its first value."""
    with _reporting_errors():
        from rtident.cli.progress import progress_bars
        from rtident.files.model_file import load_model
        from rtident.files.sources import open_record
        from rtident.numerics.model import check_rate, check_units
        from rtident.offline import check_prediction_output, write_prediction

        check_prediction_output(out, file)
        loaded = load_model(model)
        with progress_bars() as progress:
            record = open_record(
                file,
                {"drive": drive},
                rate,
                decimal=_mark(decimal),
                default_rate_hz=loaded.rate_hz,
                progress=progress,
            )
            check_rate(loaded, record.rate_hz)
            check_units(loaded, record.units)
            notes = write_prediction(loaded, record, out, progress)
        say_notes(notes)
        Results.write(f"Wrote {record.samples:,} estimates to {out}")


def main() -> None:
    # Nothing here gains from BLAS threads, and starting them slows every start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a Windows pipe may lack the user's letters
    sys.setswitchinterval(0.001)  # or drawing the live view would keep the sampling thread waiting
    gc.set_threshold(20_000)  # collecting garbage would otherwise take a sixth of the start-up
    try:
        app(prog_name="rtident")
    except SystemExit as ending:
        if ending.code and "--json" in sys.argv and not Results.written:  # typer ended it, not a command
            problem = (
                "interrupted" if ending.code == EXIT_INTERRUPTED else "bad arguments; see standard error"
            )
            Results.write(json.dumps({"error": problem}))
        raise
    finally:
        gc.freeze()  # and most of the exit
