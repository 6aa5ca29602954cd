"""A SCPI session whose every failure is a message."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rtident.driver import InputError, RigError
from rtident_drivers.vendor import require

_TIMEOUT_MS = 2000
_UPLOAD_TIMEOUT_MS = 30_000
_MAX_QUEUED_ERRORS = 32


class Link:
    """It opens the one resource it is given, and never searches for instruments."""

    def __init__(self, resource: str, backend: str) -> None:
        self.resource = resource
        self._pyvisa = require("pyvisa", "pyvisa pyvisa-py", "visa")
        self._session: Any = None
        try:
            self._manager = self._pyvisa.ResourceManager(backend)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no VISA library can be loaded ({error}). Run `pip install pyvisa-py`"
            ) from None

    def connect(self) -> str:
        """Return the instrument's identity. After a timeout only a new session is free of late replies."""
        self.close()
        with self._explained():
            self._session = self._manager.open_resource(
                self.resource,
                open_timeout=_TIMEOUT_MS,
                timeout=_TIMEOUT_MS,
                read_termination="\n",
                write_termination="\n",
            )
        return self.query("*IDN?")  # opening succeeds even with nobody there

    def write(self, command: str | bytes) -> None:
        with self._explained():
            self._session.write_raw((command.encode() if isinstance(command, str) else command) + b"\n")

    def query(self, command: str) -> str:
        with self._explained():
            return str(self._session.query(command)).strip()

    def upload(self, command: bytes) -> None:
        self._session.timeout = _UPLOAD_TIMEOUT_MS
        self.write(command)
        self.check("the waveform")
        self._session.timeout = _TIMEOUT_MS

    def check(self, what: str) -> None:
        """Empty the error queue, and raise what was in it."""
        errors = []
        while (entry := self.query("SYST:ERR?")).partition(",")[0].strip("+ ") != "0":
            errors.append(entry)
            if len(errors) == _MAX_QUEUED_ERRORS:
                break
        if errors:
            raise RigError(
                f"the generator refused {what}: {'; '.join(errors[:3])}. Check its model and firmware"
            )

    def close(self) -> None:
        if session := self._session:
            self._session = None
            with suppress(RigError), self._explained():
                session.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # PyVISA-py raises even bare Exceptions
            raise RigError(
                f"the generator at {self.resource} does not answer ({error}). Check driver.resource, its "
                "cable and that it is on"
            ) from None
