"""`.npy` and `.npz` files. Nothing is ever unpickled."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rtident.base.errors import InputError
from rtident.files.formats.arrays import Arrays

_PICKLED = "holds Python objects, which are never unpickled. Save plain arrays"


@contextmanager
def open_npy(path: Path) -> Iterator[Arrays]:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "object" in str(error).lower():
            raise InputError(f"it {_PICKLED}") from None
        raise
    yield Arrays().take_tree(array)


@contextmanager
def open_npz(path: Path) -> Iterator[Arrays]:
    source, arrays = Arrays(), {}
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                source.notes.append(f"{name!r} {_PICKLED}")
    yield source.take_tree(arrays)
