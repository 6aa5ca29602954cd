"""Arrays as callers give them."""

import numpy as np
from numpy.typing import ArrayLike

from rtident.base.block import Floats
from rtident.base.errors import InputError


def as_signal(values: ArrayLike, name: str) -> Floats:
    """One array type for every caller, so that a kernel is compiled once."""
    if type(values) is np.ndarray and values.dtype == np.float64 and values.ndim == 1 and values.flags.carray:
        return values
    if np.iscomplexobj(values):
        raise InputError(f"{name} must be real, not complex")
    try:
        masked = np.ma.isMaskedArray(values)
        signal = np.asarray(np.ma.array(values, np.float64).filled(np.nan) if masked else values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if signal.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {signal.shape}")
    return signal if signal.flags.carray else signal.copy()
