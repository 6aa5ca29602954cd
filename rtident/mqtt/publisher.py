"""The MQTT client: it connects, reconnects and empties the outbox. Nothing waits for it."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import aiomqtt

from rtident.base.errors import InputError
from rtident.mqtt.connection import Connection, explain, new_client, new_identifier
from rtident.mqtt.outbox import Outbox
from rtident.mqtt.payloads import encode
from rtident.mqtt.sender import json_object
from rtident.rig.broker import BrokerAccess

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 3.0
_FIRST_ATTEMPT_WAIT_S = 1.0
_BURST_MESSAGES = 8
_SOCKET_WAIT_S = 0.001
_MAX_WAITING_REPLIES, _MAX_NAMESAKES = 1000, 16


class Publisher:
    """Streams go at QoS 0. State (status, models, health) goes at QoS 1, and only its latest value is kept.

    An acknowledged state message shows that all sent before it arrived. When a connection is lost, whatever
    was sent since counts as dropped, so no loss goes uncounted.
    """

    def __init__(
        self,
        access: BrokerAccess,
        rig: str,
        outbox: Outbox,
        will: Callable[[], dict[str, Any]],
        notify: Callable[[str, str], None],
    ) -> None:
        self.pause_s = 0.0  # between bursts of a backlog
        self.on_command: Callable[[bytes, bool], None] = lambda payload, retained: None
        self.namesakes: set[str] = set()  # the ids of other runs under the same name
        self._run_id, self._ended = will().get("run_id"), False
        self._replies: deque[bytes] = deque()
        self._access, self._prefix, self._outbox = access, f"rtident/{rig}/", outbox
        self._will, self._notify = will, notify
        self._identifier = new_identifier()
        self._state: dict[str, tuple[bytes, bool]] = {}
        self._unsent: dict[str, None] = {}  # an ordered set of topics
        self._state_ready, self._attempted = asyncio.Event(), asyncio.Event()
        self._client: Connection | None = None
        self._pump_timer: asyncio.TimerHandle | None = None
        self._sent = self._confirmed = 0
        self._publishing_state = self._closing = self._outage_reported = False
        self._refusal: InputError | None = None
        self._latency_s = 0.0
        self._loop = asyncio.get_running_loop()
        outbox.on_ready = lambda: self._loop.call_soon_threadsafe(self._pump)
        self._task = asyncio.create_task(self._stay_connected())

    @property
    def connected(self) -> bool:
        return self._client is not None

    def set_state(self, topic: str, content: dict[str, Any], *, retain: bool = True) -> None:
        self._state[topic] = (encode(content), retain)
        self._ended |= bool(content.get("ended"))
        self._unsent.pop(topic, None)
        self._unsent[topic] = None
        self._state_ready.set()

    def reply(self, content: dict[str, Any]) -> None:
        """It follows the state that is waiting, so its reader finds the status up to date."""
        if len(self._replies) >= _MAX_WAITING_REPLIES:
            self._replies.popleft()
            self._outbox.count_dropped(1)
        self._replies.append(encode(content))
        self._state_ready.set()

    def take_latency_s(self) -> float:
        """The longest way from a sample to the socket since the last call."""
        latency_s, self._latency_s = self._latency_s, 0.0
        return latency_s

    async def check_first_attempt(self) -> None:
        """An absent broker may come later; a wrong password or certificate will not get better."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._attempted.wait(), _FIRST_ATTEMPT_WAIT_S)
        if self._refusal:
            raise self._refusal

    async def flush(self, timeout_s: float) -> None:
        """Wait, while there is a connection, until all that is queued has gone."""
        deadline = time.monotonic() + timeout_s
        while self.connected and time.monotonic() < deadline:
            if not (len(self._outbox) or self._unsent or self._publishing_state or self._replies):
                return
            await asyncio.sleep(0.002)

    async def close(self) -> None:
        self._closing = True
        while not self._task.done():  # Python 3.11's wait_for, inside aiomqtt, can swallow a cancellation
            self._task.cancel()
            await asyncio.wait([self._task], timeout=0.5)
        self._outbox.on_ready = lambda: None
        self._outbox.drop_all()

    async def _stay_connected(self) -> None:
        retry_s = _FIRST_RETRY_S
        while not self._closing:
            began = time.monotonic()
            try:
                await self._serve_one_connection()
            except Exception as error:  # whatever the network does, sampling goes on
                self._report_failure(error)
            self._attempted.set()
            lasted = time.monotonic() - began > 2 * _LONGEST_RETRY_S
            retry_s = _FIRST_RETRY_S if lasted else min(2 * retry_s, _LONGEST_RETRY_S)
            await asyncio.sleep(retry_s)

    def _report_failure(self, error: Exception) -> None:
        message = explain(error, self._access)
        if isinstance(message, InputError):
            self._refusal = message
        if not self._outage_reported and (self._attempted.is_set() or not self._refusal):
            self._outage_reported = True
            self._notify("broker_lost", f"{message}. Sampling and recording go on while rtident retries")

    async def _serve_one_connection(self) -> None:
        will = aiomqtt.Will(self._prefix + "status", encode(self._will()), qos=1, retain=True)
        client = new_client(self._access, self._identifier, will)
        try:
            async with client:
                await self._serve(client)
        finally:
            await client.release()

    async def _serve(self, client: Connection) -> None:
        await self._subscribe(client)  # first, so that whoever sees the status can stop the run
        self._client = client
        self._attempted.set()
        if self._outage_reported:
            self._outage_reported = False
            self._notify("broker_connected", f"connected to {self._access.url}")
        self._unsent = dict.fromkeys(topic for topic, (_, retain) in self._state.items() if retain)
        jobs = (self._send_state, self._watch)
        tasks = [asyncio.create_task(job(client)) for job in jobs]
        self._loop.call_soon(self._pump)
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self._client = None
            if not self._closing or self._unsent or self._publishing_state:
                client.cut()  # the broker may hold a stale status, which the will replaces
            # Before any await: `close` may cancel this task as soon as it sees the connection gone.
            self._outbox.count_dropped(self._sent - self._confirmed)
            self._confirmed, self._publishing_state = self._sent, False
            while not all(task.done() for task in tasks):
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks, timeout=0.1)
            await asyncio.gather(*tasks, return_exceptions=True)

    def _pump(self) -> None:
        """Send from the outbox while the socket has room. A callback, as a task costs a turn more."""
        if self._pump_timer:
            self._pump_timer.cancel()
            self._pump_timer = None
        if not (client := self._client):
            return
        for _ in range(_BURST_MESSAGES):
            if client.busy:
                break
            if not (outgoing := self._outbox.take()):
                return
            self._sent += len(outgoing.payloads)
            for payload in outgoing.payloads:
                client.send_now(self._prefix + outgoing.topic, payload)
            self._latency_s = max(self._latency_s, time.time() - outgoing.timestamp)
        self._pump_timer = self._loop.call_later(max(self.pause_s, _SOCKET_WAIT_S * client.busy), self._pump)

    async def _send_state(self, client: Connection) -> None:
        while True:
            self._state_ready.clear()
            while self._unsent:
                topic = next(iter(self._unsent))
                del self._unsent[topic]
                (payload, retain), sent = self._state[topic], self._sent
                self._publishing_state = True
                await client.publish(self._prefix + topic, payload, qos=1, retain=retain)
                self._confirmed, self._publishing_state = max(sent, self._confirmed), False
            while self._replies and not client.busy:
                client.send_now(self._prefix + "reply", self._replies.popleft())
            await (asyncio.sleep(_SOCKET_WAIT_S) if self._replies else self._state_ready.wait())

    async def _subscribe(self, client: Connection) -> None:
        client.listen(
            self._prefix + "command", lambda _, payload, retained: self.on_command(payload, retained)
        )
        client.listen(
            self._prefix + "status", lambda _, payload, retained: self._hear_status(payload, retained)
        )
        await client.subscribe([(self._prefix + "status", 0), (self._prefix + "command", 1)])

    async def _watch(self, client: Connection) -> None:
        """Raises when the connection is lost."""
        async for _ in client.messages:
            pass

    def _hear_status(self, payload: bytes, retained: bool) -> None:
        """Ours is put back if it was replaced: by our own late will, or by another run of the same name."""
        if retained or "status" not in self._state or payload == self._state["status"][0]:
            return
        status = json_object(payload)
        run_id, over = str(status.get("run_id")), status.get("state") == "offline" or status.get("ended")
        foreign = "run_id" in status and run_id != self._run_id
        if (
            newcomer := foreign
            and not over
            and run_id not in self.namesakes
            and len(self.namesakes) < _MAX_NAMESAKES
        ):
            self.namesakes.add(run_id)
            self._notify(
                "name_clash",
                "another run publishes under this rig's name. Only stops are taken while it does",
            )
        if over:
            self.namesakes.discard(run_id)
        if newcomer or (over and not self._ended and (foreign or status.get("state") == "offline")):
            self._unsent["status"] = None
            self._state_ready.set()
