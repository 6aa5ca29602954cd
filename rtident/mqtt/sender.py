"""Sending one command and waiting for its reply."""

import asyncio
import json
import uuid
from contextlib import suppress
from typing import Any

from rtident.base.errors import RigError
from rtident.mqtt.connection import connected
from rtident.mqtt.requests import read_request
from rtident.rig.broker import BrokerAccess

REPLY_TIMEOUT_S = 5.0


def new_request(fields: dict[str, Any]) -> dict[str, Any]:
    """With an id of its own, and checked as the service would."""
    read_request(request := fields | {"id": uuid.uuid4().hex[:12]})
    return request


def json_object(payload: object) -> dict[str, Any]:
    """Empty for anything else: other programs publish to the same broker."""
    with suppress(ValueError, TypeError, RecursionError):
        if isinstance(content := json.loads(payload), dict):  # type: ignore[arg-type]
            return content
    return {}


def explain_silence(rig: str, status: dict[str, Any]) -> str:
    if not status:
        return f"no rig named {rig} is known at this broker. Check the name, and that the run has begun"
    if status.get("state") == "offline" or status.get("ended"):
        return f"{rig} did not answer: it is {status.get('state')} ({status.get('reason')})"
    return f"{rig} did not answer. A broker drops commands silently: check that this user may send them"


async def send(access: BrokerAccess, rig: str, request: dict[str, Any], timeout_s: float) -> dict[str, Any]:
    prefix, status = f"rtident/{rig}/", {}
    async with connected(access) as client:
        await client.subscribe([(prefix + "reply", 0), (prefix + "status", 0)])
        await client.publish(prefix + "command", json.dumps(request), qos=1)
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                async for message in client.messages:
                    content = json_object(message.payload)
                    if message.topic.value == prefix + "status":
                        status = content
                    elif content.get("id") == request["id"]:
                        return content
    raise RigError(explain_silence(rig, status))
