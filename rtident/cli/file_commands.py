"""The commands that work on files."""

from pathlib import Path
from typing import Annotated

import typer

from rtident.base.errors import InputError
from rtident.cli.options import (
    AsJson,
    DataFile,
    DecimalOption,
    DriveColumn,
    ModelFile,
    Rate,
    decimal_mark,
    print_summary,
    reporting_errors,
)
from rtident.cli.text import Results, printable, say_notes


def fit(
    file: DataFile,
    drive: DriveColumn = None,
    measured: Annotated[str | None, typer.Option(metavar="COL", help="The displacement's column.")] = None,
    rate: Rate = None,
    model: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="efln-isr (the default), hysteresis, or a model of the run. Repeatable."
        ),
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
    with reporting_errors(as_json):
        from rtident.cli.progress import progress_bars
        from rtident.files.model_file import check_model_output, load_model, save_model
        from rtident.files.sources import open_record
        from rtident.offline.fitting import fit_record, fit_summary

        if save:
            check_model_output(save)
        start = load_model(warm_start) if warm_start else None
        with progress_bars() as progress:
            columns: dict[str, str | int | None] = {"drive": drive, "measured": measured}
            record = open_record(file, columns, rate, decimal=decimal_mark(decimal), progress=progress)
            if save and len(names := set(model or ())) > 1:
                raise InputError(f"--save writes one model. Choose with --model: {', '.join(sorted(names))}")
            result = fit_record(record, model or (), validate, start, keep_estimates=False, progress=progress)
        say_notes(result.notes + [f"sample {e.sample:,}: {e.model}: {e.message}" for e in result.events])
        if save:
            name, *others = result.models
            save_model(result.models[name].model, save)
            say_notes([f"saved {name}. To save {other}, add --model {other}" for other in others[:1]])
        print_summary(fit_summary(result), as_json)


def predict(
    model: ModelFile,
    file: DataFile,
    out: Annotated[
        Path, typer.Option(metavar="OUT.csv", help="Gets the columns sample, time_s, drive, estimate.")
    ],
    drive: DriveColumn = None,
    rate: Rate = None,
    decimal: DecimalOption = None,
) -> None:
    """Run a saved model on a drive signal, with learning off, from rest at its first value."""
    with reporting_errors():
        from rtident.cli.progress import progress_bars
        from rtident.files.model_file import load_model
        from rtident.files.sources import open_record
        from rtident.numerics.model import check_rate, check_units
        from rtident.offline.applying import PREDICTION_HEADER, check_table_output, write_prediction

        check_table_output(out, file, PREDICTION_HEADER)
        loaded = load_model(model)
        with progress_bars() as progress:
            record = open_record(
                file,
                {"drive": drive},
                rate,
                decimal=decimal_mark(decimal),
                default_rate_hz=loaded.rate_hz,
                progress=progress,
            )
            check_rate(loaded, record.rate_hz)
            check_units(loaded, record.units)
            notes = write_prediction(loaded, record, out, progress)
        say_notes(notes)
        Results.write(f"Wrote {record.samples:,} estimates to {out}")


def compensate(
    model: ModelFile,
    file: DataFile,
    out: Annotated[
        Path, typer.Option(metavar="OUT.csv", help="Gets the columns sample, time_s, target, drive.")
    ],
    target: Annotated[
        str | None,
        typer.Option(metavar="COL", help="The wanted displacement's column: a name, or a number from 1."),
    ] = None,
    rate: Rate = None,
    decimal: DecimalOption = None,
) -> None:
    """Find the drive that gives a wanted displacement, from rest at its first value."""
    with reporting_errors():
        from rtident.cli.progress import progress_bars
        from rtident.files.model_file import load_model
        from rtident.files.sources import open_record
        from rtident.numerics.hysteresis.inverse import check_invertible
        from rtident.numerics.model import Units, check_rate, check_units
        from rtident.offline.applying import COMPENSATION_HEADER, check_table_output, write_compensation

        check_table_output(out, file, COMPENSATION_HEADER)
        loaded = check_invertible(load_model(model))
        with progress_bars() as progress:
            record = open_record(
                file,
                {"target": target},
                rate,
                decimal=decimal_mark(decimal),
                default_rate_hz=loaded.rate_hz,
                progress=progress,
            )
            check_rate(loaded, record.rate_hz)
            check_units(loaded, Units(measured=record.units.drive))
            notes = write_compensation(loaded, record, out, progress)
        say_notes(notes)
        Results.write(printable(f"Wrote {record.samples:,} drive values to {out}"))


def export(
    source: ModelFile,
    out: Annotated[
        Path,
        typer.Option(
            metavar="NAME.c|NAME.mat", help="C99 source, with a header beside it; or a MATLAB file."
        ),
    ],
) -> None:
    """Write a frozen model as C, or its parameters for MATLAB."""
    with reporting_errors():
        from rtident.export.formats import export_file

        Results.write(printable(f"Wrote {' and '.join(map(str, export_file(source, out)))}"))
