"""The one way kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and release the GIL while running."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def inlined(function: _Function) -> _Function:
    """For a part of a kernel that runs once a sample, where a call would cost as much as the work.

    It cannot allocate, because it runs without reference counts, which would cost more still.
    """
    return cast(
        _Function, numba.njit(cache=True, error_model="numpy", forceinline=True, _nrt=False)(function)
    )
