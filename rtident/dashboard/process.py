"""Where the dashboard listens, and the demo's child process, which lives as long as its standard input."""

import os
import socket
import subprocess
import sys
import threading
from contextlib import suppress

from rtident.base.errors import InputError, describe_os_error
from rtident.base.ports import LOOPBACK

_USUAL_PORT = 8050


def listen(host: str, port: int | None) -> socket.socket:
    """Without a port, on the usual one or else a free one."""
    try:
        family, *_, address = socket.getaddrinfo(host or LOOPBACK, None, type=socket.SOCK_STREAM)[0]
        if port is None:
            with suppress(OSError):
                return socket.create_server((address[0], _USUAL_PORT), family=family)
        return socket.create_server((address[0], port or 0), family=family)
    except (OSError, UnicodeError) as error:
        cause = describe_os_error(error) if isinstance(error, OSError) else "no such address"
        raise InputError(f"cannot listen on {host}: {cause}. Check --host and --port") from None


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://{f'[{host}]' if ':' in host else host}:{port}/"


class DashboardProcess:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, broker_url: str) -> str:
        """The child is handed a socket that listens already, so the returned address works at once."""
        with listen(LOOPBACK, None) as listener:
            self._process = process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, broker_url],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=() if sys.platform == "win32" else (listener.fileno(),),
                start_new_session=True,  # Ctrl-C must leave it to show the ramp-down
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            # Windows passes no descriptors, so there the child listens anew on the same port.
            handle = listener.getsockname()[1] if sys.platform == "win32" else listener.fileno()
            assert process.stdin
            process.stdin.write(b"%d\n" % handle)
            process.stdin.flush()
            return url_of(listener)

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.communicate()


def _exit_with_parent() -> None:
    sys.stdin.buffer.read()
    os._exit(0)


def main(broker_url: str) -> None:
    handle = int(sys.stdin.buffer.readline())
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(5)  # sampling comes first
    import asyncio

    from rtident.dashboard.server import serve
    from rtident.rig.broker import MqttSettings

    access = MqttSettings(broker=broker_url).access()
    assert access
    try:
        listener = listen(LOOPBACK, handle) if sys.platform == "win32" else socket.socket(fileno=handle)
        asyncio.run(serve(access, listener, lambda _: None))
    except InputError as error:
        print(f"no dashboard: {error}", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1])
