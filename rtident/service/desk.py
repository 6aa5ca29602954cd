"""Takes requests from the broker, has them carried out, and answers each. It runs on the event loop."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

from rtident.base.block import Action
from rtident.base.errors import InputError
from rtident.drive.excitation import BandNoise, read_excitation
from rtident.drive.waveforms import Waveform
from rtident.mqtt.publisher import Publisher
from rtident.mqtt.requests import Excite, Gate, Halt, OnModels, Request, Start, Tune
from rtident.numerics.model import FilterModel
from rtident.rig.load import Rig
from rtident.service.outputs import QueuedOutput
from rtident.service.pipeline import Pipeline
from rtident.service.plan import Plan
from rtident.service.steering import Steering

_MAX_TABLE_SAMPLES = 1 << 21
_MAX_OPEN_REQUESTS = 256


class Desk:
    def __init__(self, rig: Rig, plan: Plan, publisher: Publisher, publish_state: Callable[[], None]) -> None:
        self._rig, self._plan, self._publisher, self._publish_state = rig, plan, publisher, publish_state
        self._gate, self._building = Gate(), asyncio.Lock()
        self._open: set[asyncio.Task[None]] = set()
        self._run: tuple[Steering, Pipeline] | None = None
        publisher.on_command = self._receive

    def open(self, steering: Steering, pipeline: Pipeline) -> None:
        self._run = steering, pipeline

    async def close(self) -> None:
        """Once sampling has ended: answer whatever is still open."""
        if run := self._run:
            self._run = None
            run[0].refuse_waiting()
        await asyncio.gather(*self._open)

    def _receive(self, payload: bytes, retained: bool) -> None:
        if not payload:  # how a retained message is cleared
            return
        identity, request = self._gate.admit(payload, retained=retained)
        if isinstance(request, InputError):
            self._reply(identity, {"ok": False, "error": str(request)})
        elif len(self._open) >= _MAX_OPEN_REQUESTS and request.command != "emergency_stop":
            self._reply(identity, {"ok": False, "error": "too many commands are waiting. Try again"})
        else:
            self._open.add(task := asyncio.create_task(self._answer(request)))
            task.add_done_callback(self._open.discard)

    async def _answer(self, request: Request) -> None:
        try:
            outcome = {"ok": True} | await self._carry_out(request)
            self._publish_state()
        except InputError as refusal:
            outcome = {"ok": False, "error": str(refusal)}
        except Exception as error:  # a request must never end a run
            outcome = {"ok": False, "error": f"unexpected {error!r}. Please report this"}
        self._reply(request.id, {"command": request.command} | outcome)

    def _reply(self, identity: str | int | None, outcome: dict[str, Any]) -> None:
        if "error" in outcome:  # it may quote half a surrogate pair
            outcome["error"] = outcome["error"].encode(errors="replace").decode()
        self._publisher.reply({"id": identity} | outcome | {"timestamp": time.time()})

    def _running(self) -> tuple[Steering, Pipeline]:
        if not self._rig.takes_commands:
            raise InputError("commands are off for this rig. Set commands.enabled = true in its rig file")
        if not self._run:
            raise InputError("the run is not sampling")
        return self._run

    async def _carry_out(self, request: Request) -> dict[str, Any]:
        steering, _ = self._running()
        match request:
            case Halt(command="emergency_stop"):
                done = steering.emergency_stop()
            case Halt():
                done = steering.submit(steering.stop, halts=True)
            case Start():
                done = steering.submit(steering.start)
            case Excite():
                async with self._building:
                    waveform, settings = await asyncio.to_thread(self._build, request.excitation)
                done = self._running()[0].submit(partial(steering.excite, waveform, settings))
            case Tune():
                if not any(
                    isinstance(self._plan.models[name], FilterModel) for name in self._models(request)
                ):
                    raise InputError("a hysteresis model has no step sizes to tune")
                done = steering.submit(
                    partial(steering.change_models, Action.TUNE, request.model, request.values)
                )
            case OnModels(command="save"):
                return await self._save(self._models(request))
            case OnModels():
                self._models(request)
                done = steering.submit(
                    partial(steering.change_models, Action(request.command), request.model)
                )
        return {"sample": await asyncio.wrap_future(done)}

    def _models(self, request: OnModels | Tune) -> list[str]:
        names = list(self._plan.models)
        if request.model not in (None, *names):
            raise InputError(f"there is no model {request.model!r}. This run has {', '.join(names)}")
        return [request.model] if request.model else names

    def _build(self, table: dict[str, Any]) -> tuple[Waveform, dict[str, Any]]:
        limits, rate_hz = self._rig.request.limits, self._plan.device.rate_hz
        if not (limits and isinstance(self._plan.output, QueuedOutput)) or self._plan.target_of:
            raise InputError(
                "this run cannot change its excitation: it compensates, or its driver plays none of ours"
            )
        if table.get("kind") == "file":
            raise InputError("a command cannot choose a file. Name it in the rig file")
        excitation = read_excitation(table, "excitation")
        if isinstance(excitation, BandNoise) and excitation.period_s * rate_hz > _MAX_TABLE_SAMPLES:
            raise InputError(f"excitation.period_s: by command, at most {_MAX_TABLE_SAMPLES / rate_hz:g} s")
        limits.check(waveform := excitation.waveform(rate_hz))
        return waveform, excitation.model_dump(mode="json", exclude_none=True)

    async def _save(self, names: list[str]) -> dict[str, Any]:
        steering, pipeline = self._running()
        written: list[Future[list[str]]] = []

        def job() -> int:
            written.append(pipeline.save_models(names))
            return pipeline.next_sample

        sample = await asyncio.wrap_future(steering.submit(job))
        return {"sample": sample, "files": await asyncio.wrap_future(written[0])}
