"""The one place that reaches under aiomqtt 2, to the paho client inside it."""

import asyncio
import socket
from contextlib import suppress
from typing import Any

import aiomqtt


class Connection(aiomqtt.Client):
    _writing_directly = False

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._client.disable_logger()  # it would be called for every packet

    @property
    def busy(self) -> bool:
        """Whether something is still waiting for the socket."""
        return self._client.want_write()

    def send_now(self, topic: str, payload: bytes) -> None:
        """Publish at QoS 0 without waiting. A failure shows as a lost connection.

        `publish` takes about six turns of the event loop, which at 100 messages a second costs more
        processor time than all of the sampling.
        """
        paho = self._client
        if self.busy:  # aiomqtt is watching the socket already, and will write this too
            paho.publish(topic, payload)
            return
        # Nobody waits for this message's callback, whose arguments are costly to build.
        self._writing_directly, paho.on_publish = True, None
        try:
            paho.publish(topic, payload)
            paho.loop_write()
        finally:
            self._writing_directly, paho.on_publish = False, self._on_publish
        if paho.want_write() and (connection := paho.socket()):
            self._on_socket_register_write(paho, None, connection)

    def cut(self) -> None:
        """Drop the connection without the goodbye that would cancel the will."""
        if isinstance(connection := self._client.socket(), socket.socket):
            with suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)

    async def release(self) -> None:
        """After a timeout aiomqtt leaves its socket open, one more with every retry."""
        self.cut()
        for _ in range(20):
            if self._client.socket() is None:
                break
            await asyncio.sleep(0.005)  # paho closes it on reading the end of the stream
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()  # or asyncio prints it as never retrieved

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        if not self._writing_directly:
            super()._on_socket_register_write(client, userdata, sock)

    def _on_socket_unregister_write(self, client: Any, userdata: Any, sock: Any) -> None:
        if not self._writing_directly:
            super()._on_socket_unregister_write(client, userdata, sock)
