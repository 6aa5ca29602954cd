"""The two errors that users see. Their messages name the cause and the remedy."""


class InputError(ValueError):
    """A file, setting or argument cannot be used. Exit status 2."""


class RigError(RuntimeError):
    """The device, an interlock or the disk ended a run. Exit status 3."""


def describe_os_error(error: OSError) -> str:
    return error.strerror or str(error)
