"""Finding a port to listen on."""

import socket
import sys

LOOPBACK = "127.0.0.1"


def free_port(preferred: int) -> int:
    """The preferred one if it is free."""
    try:
        # Windows and macOS let a loopback socket shadow a server that listens everywhere, so try both.
        for host in ("", LOOPBACK):
            with socket.socket() as probe:
                if sys.platform != "win32":
                    probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind((host, preferred))
                port: int = probe.getsockname()[1]
    except OSError:
        if not preferred:
            raise
        return free_port(0)
    return port
