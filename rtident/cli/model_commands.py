"""The commands that put a saved model to use."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtident.base.errors import InputError
from rtident.base.progress import Progress
from rtident.cli import file_options as opt
from rtident.cli.options import reporting_errors
from rtident.cli.text import Results, printable, say_notes

if TYPE_CHECKING:
    from rtident.base.block import Floats
    from rtident.numerics.model import Model
    from rtident.numerics.record import Record


History = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The drive that came just before. The model goes on from its end."),
]


def _open_for(
    model: "Model", role: str, options: dict[str, Any], progress: Progress
) -> tuple["Model", list["Record"], "Floats | None"]:
    """Return the model for the file's rate, the file's records, and any history."""
    from rtident.numerics.model import check_conditions, for_constant_conditions, for_samples_at
    from rtident.offline.applying import check_condition_logs, check_signals, read_history

    if options["condition"] and not options["at_condition"]:
        check_conditions(model, given=True)
    elif options["condition"]:
        raise InputError(
            "the conditions come from columns or from constants, so leave out --condition or --at-condition"
        )
    else:
        model = for_constant_conditions(model, options["at_condition"])
    records = _read(model, role, options, progress)
    model = for_samples_at(model, records[0].clock_hz, records[0].notes)
    check_signals(model, records[0], role)
    check_condition_logs(model, records)
    if not options["history"]:
        return model, records, None
    # The history is read whole, and only a drive's own options apply to it.
    own = {
        "file": options["history"],
        "drive": options.get("drive"),
        "start": None,
        "end": None,
        "condition": None,
    }
    own |= {"target_scale": 1.0, "target_unit": None} if role == "target" else {}
    earlier = _read(model, "drive", options | own, progress)
    records[0].notes.extend(
        f"the history: {note}" for note in earlier[0].notes if note not in records[0].notes
    )
    return model, records, read_history(model, earlier)


def _read(model: "Model", role: str, options: dict[str, Any], progress: Progress) -> list["Record"]:
    from rtident.files.records import open_records
    from rtident.offline.applying import input_names
    from rtident.offline.conditions import with_condition_columns

    clock = bool(model.rate_hz or options["rate"] or options["time"] or options["file"].is_dir())
    [records] = open_records(
        [options["file"]],
        [],
        {role: options[role]},
        options["rate"],
        opt.selection_of(options),
        clock=clock,
        default_rate_hz=model.rate_hz,
        usual_names=input_names(model, role),
        progress=progress,
    )
    return with_condition_columns(
        [records], [options["file"]], options["condition"], options["rate"], opt.selection_of(options),
        clock=clock, default_rate_hz=model.rate_hz,
    )[0]  # fmt: skip


def predict(
    model: opt.ModelFile,
    file: opt.DataFile,
    out: Annotated[
        Path, typer.Option(metavar="OUT.csv", help="Gets the columns sample, time_s, drive, estimate.")
    ],
    drive: opt.DriveColumn = None,
    history: History = None,
    condition: opt.ConditionColumn = None,
    at_condition: opt.AtCondition = None,
    rate: opt.Rate = None,
    resample: opt.Resample = None,
    start: opt.Start = None,
    end: opt.End = None,
    realisation: opt.Realisation = None,
    drive_scale: opt.Scale = 1.0,
    drive_unit: opt.Unit = None,
    time: opt.TimeColumn = None,
    sheet: opt.Sheet = None,
    decimal: opt.DecimalOption = None,
) -> None:
    """Predict the displacement for a drive. It starts from rest, or after --history."""
    options = dict(locals())
    with reporting_errors():
        from rtident.cli.progress import progress_bars
        from rtident.files.model_file import load_model
        from rtident.offline.applying import PREDICTION_ROLES, check_table_output, write_prediction

        check_table_output(out, [file, history], PREDICTION_ROLES)
        loaded = load_model(model)
        with progress_bars() as progress:
            loaded, records, earlier = _open_for(loaded, "drive", options, progress)
            notes = write_prediction(loaded, records, earlier, out, progress)
        say_notes(notes)
        Results.write(printable(f"Wrote {sum(one.samples for one in records):,} estimates to {out}"))


def compensate(
    model: opt.ModelFile,
    file: opt.DataFile,
    out: Annotated[
        Path, typer.Option(metavar="OUT.csv", help="Gets the columns sample, time_s, target, drive.")
    ],
    target: opt.TargetColumn = None,
    history: History = None,
    condition: opt.ConditionColumn = None,
    at_condition: opt.AtCondition = None,
    rate: opt.Rate = None,
    resample: opt.Resample = None,
    start: opt.Start = None,
    end: opt.End = None,
    realisation: opt.Realisation = None,
    target_scale: opt.Scale = 1.0,
    target_unit: opt.Unit = None,
    time: opt.TimeColumn = None,
    sheet: opt.Sheet = None,
    decimal: opt.DecimalOption = None,
) -> None:
    """Find the drive for a wanted displacement. It starts from rest, or after --history."""
    options = dict(locals())
    with reporting_errors():
        from rtident.cli.progress import progress_bars
        from rtident.files.model_file import load_model
        from rtident.numerics.model import check_invertible
        from rtident.offline.applying import COMPENSATION_ROLES, check_table_output, write_compensation

        check_table_output(out, [file, history], COMPENSATION_ROLES)
        loaded = check_invertible(load_model(model))
        with progress_bars() as progress:
            loaded, records, earlier = _open_for(loaded, "target", options, progress)
            notes = write_compensation(loaded, records, earlier, out, progress)
        say_notes(notes)
        Results.write(printable(f"Wrote {sum(one.samples for one in records):,} drive values to {out}"))


def export(
    source: Annotated[Path, typer.Argument(metavar="MODEL.json|RUN", help="A model file, or a run folder.")],
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="For a model, NAME.c, .mat or .json. For a run, NAME.csv or NAME.mat."
        ),
    ],
    rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Convert the model to this sample rate.")
    ] = None,
    at_condition: opt.AtCondition = None,
    calibration: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="A table of the sensor's reading and the true position. One for each sensor."
        ),
    ] = None,
) -> None:
    """Write a model as C or .mat, or a run's samples as CSV or .mat."""
    with reporting_errors():
        from rtident.cli.progress import progress_bars
        from rtident.export.formats import Changes, export_file

        with progress_bars() as progress:
            written, notes = export_file(
                source, out, Changes(rate, at_condition or (), calibration or ()), progress
            )
        say_notes(notes)
        Results.write(printable(f"Wrote {' and '.join(map(str, written))}"))
