"""Choosing the format by the name of the output."""

from pathlib import Path

from rtident.base.errors import InputError
from rtident.files.model_file import load_model


def export_file(source: Path, out: Path) -> list[Path]:
    """Return the files written."""
    match out.suffix.lower():
        case ".c":
            from rtident.export.c_source import write_c

            return write_c(load_model(source), out)
        case ".mat":
            from rtident.export.matlab import write_model

            return write_model(load_model(source), out)
    raise InputError(f"--out must end in .c or .mat, which {out.name!r} does not")
