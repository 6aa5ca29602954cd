"""The demo's dashboard: `python -m rtident.dashboard.process BROKER PORT`, as long as its standard input."""

import os
import subprocess
import sys
import threading

from rtident.base.ports import LOOPBACK, free_port

USUAL_PORT = 8050


class DashboardProcess:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, broker_url: str) -> str:
        """Return its address without waiting for it."""
        port = free_port(USUAL_PORT)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, broker_url, str(port)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C must leave it to show the ramp-down
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        return f"http://{LOOPBACK}:{port}/"

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.communicate()


def _exit_with_parent() -> None:
    sys.stdin.buffer.read()
    os._exit(0)


def main(broker_url: str, port: int) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(5)  # sampling comes first
    import asyncio

    from rtident.base.errors import InputError
    from rtident.dashboard.server import serve
    from rtident.rig.broker import MqttSettings

    access = MqttSettings(broker=broker_url).access()
    assert access
    try:
        asyncio.run(serve(access, LOOPBACK, port, lambda _: None))
    except InputError as error:
        print(f"no dashboard: {error}", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
