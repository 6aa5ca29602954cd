"""Choosing the format by the name of the output."""

from pathlib import Path

from rtident.base.errors import InputError
from rtident.base.progress import Progress
from rtident.export import c_source, matlab, runs
from rtident.files.model_file import load_model


def export_file(source: Path, out: Path, progress: Progress) -> list[Path]:
    """Return the files written."""
    match source.is_dir(), out.suffix.lower():
        case True, ".csv":
            return runs.write_csv(source, out, progress)
        case True, ".mat":
            return runs.write_matlab(source, out, progress)
        case True, _:
            example = source / "models" / "NAME" / "latest.json"
            raise InputError(f"for a run, --out must end in .csv or .mat. For C, give a model: {example}")
        case False, ".c":
            return c_source.write_c(load_model(source), out)
        case False, ".mat":
            return matlab.write_model(load_model(source), out)
    raise InputError(f"for a model, --out must end in .c or .mat, which {out.name!r} does not")
