"""The commands that look at a data file and learn from it."""

import json
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

from rtident.base.errors import InputError
from rtident.cli import file_options as opt
from rtident.cli.options import AsJson, print_summary, reporting_errors
from rtident.cli.text import Results, channel_lines, printable, say_notes


def inspect(
    file: opt.DataFile,
    time: opt.TimeColumn = None,
    sheet: opt.Sheet = None,
    decimal: opt.DecimalOption = None,
    as_json: AsJson = False,
) -> None:
    """List a file's channels, and suggest a fit command."""
    options = dict(locals())
    with reporting_errors(as_json):
        from rtident.cli.progress import progress_bars
        from rtident.offline.inspection import inspect as look_into

        with progress_bars() as progress:
            found = look_into(file, opt.selection_of(options), progress)
        say_notes(found["notes"])
        Results.write(json.dumps(found, allow_nan=False) if as_json else "\n".join(channel_lines(found)))


def fit(
    files: opt.DataFiles,
    drive: opt.DriveColumn = None,
    measured: opt.MeasuredColumn = None,
    measured_file: opt.MeasuredFiles = None,
    condition: opt.ConditionColumn = None,
    rate: opt.Rate = None,
    resample: opt.Resample = None,
    no_clock: opt.NoClock = False,
    model: opt.Models = None,
    validate: opt.Validate = None,
    test: opt.TestFiles = None,
    save: Annotated[Path | None, typer.Option(metavar="MODEL.json", help="Write the model here.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="PAGE.html", help="Write a report here.")] = None,
    warm_start: Annotated[
        Path | None, typer.Option(metavar="MODEL.json", help="Go on from this model.")
    ] = None,
    start: opt.Start = None,
    end: opt.End = None,
    realisation: opt.Realisation = None,
    drive_scale: opt.Scale = 1.0,
    drive_unit: opt.Unit = None,
    measured_scale: opt.Scale = 1.0,
    measured_unit: opt.Unit = None,
    time: opt.TimeColumn = None,
    sheet: opt.Sheet = None,
    decimal: opt.DecimalOption = None,
    as_json: AsJson = False,
) -> None:
    """Learn a model from files. The default is efln-isr; for a model to keep, give --model hysteresis."""
    _fit(dict(locals()), for_report=False)


def report(
    files: opt.DataFiles,
    out: Annotated[Path, typer.Option(metavar="PAGE.html", help="The page to write.")] = Path("report.html"),
    figures: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save each figure here as well.")
    ] = None,
    figure_format: Annotated[
        opt.FigureFormat, typer.Option("--format", help="Of those figures.")
    ] = opt.FigureFormat.PNG,
    drive: opt.DriveColumn = None,
    measured: opt.MeasuredColumn = None,
    measured_file: opt.MeasuredFiles = None,
    condition: opt.ConditionColumn = None,
    rate: opt.Rate = None,
    resample: opt.Resample = None,
    no_clock: opt.NoClock = False,
    model: opt.Models = None,
    validate: opt.Validate = None,
    test: opt.TestFiles = None,
    start: opt.Start = None,
    end: opt.End = None,
    realisation: opt.Realisation = None,
    drive_scale: opt.Scale = 1.0,
    drive_unit: opt.Unit = None,
    measured_scale: opt.Scale = 1.0,
    measured_unit: opt.Unit = None,
    time: opt.TimeColumn = None,
    sheet: opt.Sheet = None,
    decimal: opt.DecimalOption = None,
    as_json: AsJson = False,
) -> None:
    """Write one HTML page on a run or on files.

    By default it takes a run's own models, or else efln-isr and hysteresis; and the --test files, a
    run's own validation, or else the last 30 %.
    """
    _fit(dict(locals()) | {"report": out, "save": None, "warm_start": None}, for_report=True)


def _fit(options: dict[str, Any], *, for_report: bool) -> None:
    with reporting_errors(options["as_json"]):
        from rtident.cli.progress import progress_bars
        from rtident.files.model_file import check_model_output, load_model, save_model
        from rtident.files.records import open_records
        from rtident.offline.conditions import with_condition_columns
        from rtident.offline.fitting import FitRequest, fit_summary, run_fit
        from rtident.offline.one_clock import OneClock

        files, tests, save, names = (
            options["files"],
            options["test"] or [],
            options["save"],
            options["model"] or [],
        )
        if save:
            check_model_output(save)
            if len(set(names)) > 1:
                raise InputError(
                    f"--save writes one model. Choose with --model: {', '.join(sorted(set(names)))}"
                )
        if options["report"]:
            from rtident.report import page

            outputs = page.Outputs(
                options["report"], options.get("figures"), str(options.get("figure_format", "png"))
            )
            outputs.check()
        start = load_model(options["warm_start"]) if options["warm_start"] else None
        with progress_bars() as progress:
            columns = {role: options[role] for role in ("drive", "measured")}
            each = open_records(
                files + tests,
                options["measured_file"] or [],
                columns,
                options["rate"],
                opt.selection_of(options),
                clock=not options["no_clock"],
                progress=progress,
            )
            each = with_condition_columns(
                each, files + tests, options["condition"],
                options["rate"],
                opt.selection_of(options),
                is_paired=bool(options["measured_file"]), clock=not options["no_clock"],
            )  # fmt: skip
            learnt, tested = [*chain(*each[: len(files)])], [*chain(*each[len(files) :])]
            request = FitRequest(learnt, tested, names, options["validate"], start)
            request = page.with_defaults(request) if for_report else request
            if options["report"]:
                given = options | {"validate": request.validate}
                asked = {k: v for k, v in given.items() if isinstance(v, str | float) and v != 1}
                result = page.fit_and_report(request, outputs, asked, progress)
            else:
                clock = OneClock(request, progress)
                result = clock.in_own_samples(run_fit(clock.request, keep_estimates=False, progress=progress))
        say_notes(result.notes + [f"sample {e.sample:,}: {e.model}: {e.message}" for e in result.events])
        if save:
            name, *others = result.models
            save_model(result.models[name].model, save)
            say_notes([f"saved {name}. To save {other}, add --model {other}" for other in others[:1]])
        print_summary(fit_summary(result), options["as_json"])
        if (written := [str(path) for path in (save, options["report"]) if path]) and not options["as_json"]:
            Results.write(printable(f"\nWrote {' and '.join(written)}"))


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets a picture and a CSV file for each.")],
    quick: Annotated[
        bool, typer.Option("--quick", help="Few trials and short runs: a check, not a result.")
    ] = False,
) -> None:
    """Reproduce the paper's figures, and say which claims hold."""
    with reporting_errors():
        from rtident.cli.progress import progress_bars
        from rtident.reproduce.everything import reproduce as run_all

        with progress_bars() as progress:
            claims = run_all(out, progress, quick=quick)
        for claim in claims:
            Results.write(f"{'held' if claim.held else 'NOT HELD':<10}{claim.claim}: {claim.finding}")
        Results.write(printable(f"Wrote the figures and tables to {out}"))
