"""Connecting to a broker. It is the one place that reaches under aiomqtt 2, to the paho client inside it."""

import asyncio
import logging
import socket
import ssl
import uuid
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiomqtt

from rtident.base.errors import InputError, RigError
from rtident.rig.broker import BrokerAccess

_TIMEOUT_S = 2.0
_KEEPALIVE_S = 5
_REFUSED_CREDENTIALS = (134, 135)

_LOGGER = logging.getLogger("rtident.mqtt")  # callers report connection trouble themselves
_LOGGER.addHandler(logging.NullHandler())
_LOGGER.propagate = False


class Connection(aiomqtt.Client):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._client.disable_logger()  # it would be called for every packet

    @property
    def busy(self) -> bool:
        """Whether something is still waiting for the socket."""
        return self._client.want_write()

    @property
    def lost(self) -> bool:
        return self._disconnected.done()

    def listen(self, topic: str, receive: Callable[[str, bytes, bool], None]) -> None:
        """Hand over topic, payload and the retain flag at once. aiomqtt's queue drops some in a flood."""
        self._client.message_callback_add(
            topic, lambda _, __, m: receive(m.topic, bytes(m.payload), bool(m.retain))
        )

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


@asynccontextmanager
async def connected(access: BrokerAccess) -> AsyncIterator[Connection]:
    """For a client without a will. Trouble comes out as rtident's own errors."""
    client = new_client(access, new_identifier(), None)
    try:
        async with client:
            yield client
    except aiomqtt.MqttError as error:
        problem = explain(error, access)
        if isinstance(problem, RigError):
            problem = RigError(f"{problem}. Start the broker, or check its address")
        raise problem from None
    finally:
        await client.release()


async def try_broker(access: BrokerAccess) -> None:
    """Connect and leave again, publishing nothing."""
    async with connected(access):
        pass


def new_identifier() -> str:
    return f"rtident{uuid.uuid4().hex[:16]}"  # 23 characters, which every broker must take


def new_client(access: BrokerAccess, identifier: str, will: aiomqtt.Will | None) -> Connection:
    return Connection(
        access.host,
        access.port,
        username=access.username,
        password=access.password,
        tls_context=access.tls,
        identifier=identifier,
        will=will,
        timeout=_TIMEOUT_S,
        keepalive=_KEEPALIVE_S,
        max_queued_incoming_messages=16,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_LOGGER,
    )


def explain(error: Exception, access: BrokerAccess) -> InputError | RigError:
    """An InputError for what no retry will cure."""
    if isinstance(error, aiomqtt.MqttCodeError) and error.rc in _REFUSED_CREDENTIALS:
        return InputError(f"{access.url} refused the login. Check the user name and the password")
    if isinstance(cause := error.__context__, ssl.SSLCertVerificationError):
        return InputError(
            f"the certificate of {access.url} is not trusted ({cause.verify_message}). Check the CA file "
            "(mqtt.ca_file, or --ca-file)"
        )
    return RigError(f"no connection to {access.url} ({str(error) or 'timed out'})")
