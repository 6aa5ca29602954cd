"""Importing a vendor's package, which is an optional extra."""

from importlib import import_module
from types import ModuleType

from rtident.driver import InputError


def require(module: str, packages: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"this driver needs {packages}, which cannot be imported ({error}). Run `pip install "
            f"{packages}`, "
            f'or `pip install ".[{extra}]"` in the rtident checkout'
        ) from None
