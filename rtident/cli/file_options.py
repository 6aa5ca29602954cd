"""The options of the commands that read a data file."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rtident.files.selection import Selection


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


class FigureFormat(StrEnum):
    PNG = "png"
    SVG = "svg"
    PDF = "pdf"


def _column(what: str, more: str = " Repeat it for several axes.") -> Any:
    return typer.Option(
        metavar="COL", help=f"The {what}: a channel's name, or its column number from 1.{more}"
    )


DataFile = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="Text, a spreadsheet, TDMS, MATLAB, HDF5, NumPy, MDF and more; or a run folder."
    ),
]
DataFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="Records of one actuator: data files of any format that inspect takes, or a run folder.",
    ),
]
TestFiles = Annotated[
    list[Path] | None, typer.Option(metavar="FILE", help="Judge the model on this other record. Repeatable.")
]
MeasuredFiles = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE",
        help="Take the displacement from this file: one for each FILE, then one for each --test.",
    ),
]
NoClock = Annotated[
    bool,
    typer.Option("--no-clock", help="The rows are points that were measured one by one, at no fixed rate."),
]
ModelFile = Annotated[Path, typer.Argument(metavar="MODEL.json", help="A model file.")]
DriveColumn = Annotated[list[str] | None, _column("drive")]
MeasuredColumn = Annotated[list[str] | None, _column("displacement")]
TargetColumn = Annotated[list[str] | None, _column("wanted displacement")]
ConditionColumn = Annotated[
    list[str] | None, _column("condition that scales the gain, such as a temperature", " Repeatable.")
]
AtCondition = Annotated[
    list[float] | None, typer.Option(metavar="VALUE", help="A constant for a model's condition. Repeatable.")
]
TimeColumn = Annotated[str | None, _column("time, if its name does not show it", "")]
Rate = Annotated[
    float | None, typer.Option(metavar="HZ", help="The sample rate, if the file does not give it.")
]
Resample = Annotated[
    float | None, typer.Option(metavar="HZ", help="Bring the channels to this rate, filtered if it is lower.")
]
Sheet = Annotated[
    str | None, typer.Option(metavar="NAME", help="The sheet of a workbook, or the file in a zip archive.")
]
DecimalOption = Annotated[
    Decimal | None, typer.Option(help="The decimal mark, where the file leaves it open.")
]
Start = Annotated[float | None, typer.Option(metavar="S", help="Begin this long after the first sample.")]
End = Annotated[float | None, typer.Option(metavar="S", help="End this long after the first sample.")]
Realisation = Annotated[
    int | None, typer.Option(metavar="N", help="Take only this realisation of an array that holds several.")
]
Scale = Annotated[float, typer.Option(metavar="FACTOR", help="Multiply the channel by this.")]
Unit = Annotated[str | None, typer.Option(metavar="UNIT", help="The channel's unit, after any scaling.")]
Models = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME",
        help="efln-isr, hysteresis, efln-lms, efln-mcc, efln-tanh, sovf-isr, tfln-isr, or one of the run. "
        "Repeatable.",
    ),
]
Validate = Annotated[
    float | None,
    typer.Option(
        metavar="FRACTION", help="Hold back this share at the end, and judge the frozen model on it."
    ),
]


def selection_of(options: dict[str, Any]) -> "Selection":
    """From a command's options. A target takes the place of the drive."""
    from rtident.base.settings import validate
    from rtident.files.selection import Selection

    keys = {
        "start": "start_s",
        "end": "end_s",
        "resample": "resample_hz",
        "target_scale": "drive_scale",
        "target_unit": "drive_unit",
    }
    renamed = {keys.get(key, key): value for key, value in options.items()}
    return validate(
        Selection, {key: value for key, value in renamed.items() if key in Selection.model_fields}
    )
