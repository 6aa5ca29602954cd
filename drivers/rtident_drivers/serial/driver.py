"""Choosing the driver for a dialect."""

from typing import Any

from rtident.base.settings import choices
from rtident.driver import Driver, InputError
from rtident_drivers.serial.dataq import DataqDriver
from rtident_drivers.serial.framed import FramedDriver
from rtident_drivers.serial.stream import StreamDriver
from rtident_drivers.serial.text import TextDriver

_DIALECTS: dict[str, type[Driver]] = {"framed": FramedDriver, "dataq": DataqDriver, "text": TextDriver}


class SerialDriver(StreamDriver):
    @classmethod
    def variant(cls, table: dict[str, Any]) -> type[Driver]:
        dialect = table.get("dialect")
        if dialect not in list(_DIALECTS):
            problem = "is missing" if dialect is None else f"there is no {dialect!r}"
            raise InputError(f"driver.dialect: {problem}. {choices(dialect, list(_DIALECTS))}")
        return _DIALECTS[str(dialect)]
