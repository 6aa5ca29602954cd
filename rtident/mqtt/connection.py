"""The one place that reaches under aiomqtt 2, to the paho client inside it."""

import asyncio
import socket
from contextlib import suppress
from typing import Any

import aiomqtt


class Connection(aiomqtt.Client):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._client.disable_logger()  # it would be called for every packet

    @property
    def busy(self) -> bool:
        """Whether something is still waiting for the socket."""
        return self._client.want_write()

    def send_now(self, topic: str, payload: bytes) -> None:
        """Publish at QoS 0 without waiting. A failure shows as a lost connection.

        At 100 messages a second, aiomqtt's turns of the event loop and paho's bookkeeping cost as much
        processor time as all of the sampling. So an idle, plain socket gets the packet directly.
        """
        paho, connection = self._client, self._client.socket()
        if self.busy or type(connection) is not socket.socket:
            paho.publish(topic, payload)
            return
        packet, sent = _publish_packet(topic.encode(), payload), 0
        with suppress(OSError):  # full or broken: paho finds out which
            sent = connection.send(packet)
        if sent < len(packet):
            paho._packet_queue(0, packet[sent:], 0, 0)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt registers the descriptor a turn later, by when it may be closed, or another file's."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def register() -> None:
            if client.socket() is sock and client.want_write():
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(register)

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


def _publish_packet(topic: bytes, payload: bytes) -> bytes:
    """MQTT 3.1.1's PUBLISH: the type, the remaining length in groups of seven bits, topic and payload."""
    header, remaining = bytearray(b"\x30"), 2 + len(topic) + len(payload)
    while remaining > 0x7F:
        header.append(remaining & 0x7F | 0x80)
        remaining >>= 7
    return b"%b%c%b%b%b" % (bytes(header), remaining, len(topic).to_bytes(2, "big"), topic, payload)
