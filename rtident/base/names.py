"""Rig and model names, which become MQTT topic levels and file names."""

import re

from rtident.base.errors import InputError

_ALLOWED = re.compile(r"\w(?:[\w.-]{0,62}[\w-])?")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def check_name(name: str) -> str:
    if not _ALLOWED.fullmatch(name) or ".." in name:
        raise InputError(
            f"{name[:80]!r} cannot be a name, because names go into topics and file names. "
            "Use up to 64 letters, digits, '-', '_' and single inner dots"
        )
    if _WINDOWS_DEVICE.fullmatch(name):
        raise InputError(f"{name!r} cannot be a name, because Windows reserves it. Choose another")
    return name
