"""NodeTool's /ws. Commands are carried out in order, each with one answer, and jobs outlive the connection."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import aclosing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from anyio import to_thread
from fastapi import APIRouter, WebSocket, WebSocketDisconnect
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from flowq.farm.direct import DirectFarm
from flowq.protocol.errors import INTERNAL, Conflict, FarmUnavailable, FlowqError, Forbidden, suggestion
from flowq.protocol.events import Event
from flowq.protocol.jobs import ACTIVE, JobOptions
from flowq.protocol.values import json_line, pack
from flowq.server.stored_files import storage_failure
from flowq.server.submitting import admission
from flowq.server.websocket.frames import Detail, FrameEncoder
from flowq.server.wire.encoding import decode
from flowq.server.wire.errors import READ_ONLY, SERVER_FAILED, invalid_fields
from flowq.server.wire.paging import Number
from flowq.store import jobs

log = logging.getLogger(__name__)

router = APIRouter()

_PING_SECONDS = 25
_FRAMES_AT_ONCE = 16
_READ_ONLY_COMMANDS = frozenset({"reconnect_job", "get_status", "set_mode"})
_DISCONNECTED = (WebSocketDisconnect, RuntimeError, OSError)

Message = dict[str, Any]


class _Execution(BaseModel):
    event_detail: Detail = "full"


class _CommandData(BaseModel):
    """The fields of every command. NodeTool's clients send others too, and null for what they leave out."""

    model_config = ConfigDict(extra="allow")

    job_id: str = ""
    workflow_id: str | None = None
    graph: dict[str, Any] | None = None
    params: dict[str, Any] = {}
    job_name: str | None = None
    model: str | None = None
    options: dict[str, Any] = {}
    execution_options: _Execution = Field(default_factory=_Execution)
    last_seq: Number = 0
    input: str = ""
    value: Any = None
    mode: Literal["binary", "text"] | None = None


class _Connection:
    """One client's WebSocket: it answers commands, and has a task that relays the events of each job it follows."""

    def __init__(self, socket: WebSocket) -> None:
        state = socket.app.state
        self._socket, self._notifier, self._text = socket, state.notifier, False
        self._farm: DirectFarm = state.farm
        secure = socket.url.scheme == "wss" or socket.headers.get("x-forwarded-proto") == "https"
        self._encoder = FrameEncoder(self._farm, state.tokens, f"http{'s' * secure}://{socket.url.netloc}")
        self._relays: dict[str, asyncio.Task[None]] = {}
        self._followups: list[Message | tuple[str, int, FrameEncoder]] = []
        """What a command sends, and which jobs it follows, once it has been answered."""
        self._commands: dict[str, Callable[[_CommandData], Message]] = {
            "run_job": self._run_job,
            "cancel_job": self._cancel_job,
            "reconnect_job": self._reconnect_job,
            "get_status": self._get_status,
            "stream_input": self._stream_input,
            "end_input_stream": self._end_input_stream,
            "set_mode": self._set_mode,
        }

    async def serve(self) -> None:
        pings = asyncio.create_task(self._ping())
        try:
            while (message := await self._socket.receive())["type"] == "websocket.receive":
                await self._on_message(message["text"] if message.get("bytes") is None else message["bytes"])
        finally:
            for task in (pings, *self._relays.values()):
                task.cancel()

    async def _send(self, frame: Message | str | bytes) -> None:
        if isinstance(frame, dict):
            frame = json_line(frame) if self._text else pack(frame)
        await (self._socket.send_text(frame) if isinstance(frame, str) else self._socket.send_bytes(frame))

    async def _ping(self) -> None:
        with suppress(*_DISCONNECTED):
            while True:
                await asyncio.sleep(_PING_SECONDS)
                await self._send({"type": "ping", "ts": time.time()})

    async def _on_message(self, content: str | bytes) -> None:
        if answer := await to_thread.run_sync(self._answer, content):
            await self._send(answer)
        followups, self._followups = self._followups, []
        for followup in followups:
            if isinstance(followup, dict):
                await self._send(followup)
            else:
                self._follow(*followup)

    def _answer(self, content: str | bytes) -> Message | None:
        echo: Message = {}
        try:
            if not isinstance(message := decode(content, packed=True), dict):
                raise FlowqError('A message is an object, such as {"command": "get_status", "data": {}}.')
            echo = {"request_id": message["request_id"]} if "request_id" in message else {}
            if "ping" in (message.get("type"), message.get("command")):
                return {"type": "pong", "ts": time.time(), **echo}
            return None if message.get("type") == "pong" else self._execute(message) | echo
        except ValidationError as error:
            fault = invalid_fields(error.errors(), "data")
        except FlowqError as error:
            fault = error
        except OSError as error:
            fault = storage_failure(error)
        except Exception:
            log.exception("A WebSocket command failed.")
            return {"error": SERVER_FAILED, "code": INTERNAL, **echo}
        return {"error": str(fault), "code": fault.code, **echo}

    def _execute(self, message: dict[str, Any]) -> Message:
        command, given = f"{message.get('command')!s:.100}", message.get("data") or {}
        if command not in self._commands:
            hint = suggestion(command, self._commands) or f" flowq has: {', '.join(self._commands)}."
            raise FlowqError(f'There is no command "{command}".{hint}')
        if command not in _READ_ONLY_COMMANDS and self._socket.state.role != "write":
            raise Forbidden(READ_ONLY)
        given = {name: value for name, value in given.items() if value is not None} if type(given) is dict else given
        data = _CommandData.model_validate(given)
        if not data.job_id and command not in ("run_job", "get_status", "set_mode"):
            raise FlowqError(f"{command} needs a job_id.")
        return self._commands[command](data)

    def _encoder_for(self, data: _CommandData) -> FrameEncoder:
        return replace(self._encoder, detail=data.execution_options.event_detail, workflow_id=data.workflow_id)

    def _run_job(self, data: _CommandData) -> Message:
        if data.graph is None:
            raise FlowqError("run_job needs a graph, since flowq keeps no library of workflows.")
        fields = {"graph": data.graph, "params": data.params, "model": data.model, "options": data.options}
        new_job = admission.NewJob.model_validate(fields | {"job_id": data.job_id or None, "name": data.job_name})
        try:
            job = admission.admit(self._farm, new_job)
        except FlowqError as error:
            # NodeTool refuses a graph with a failed job, which is what its clients wait for.
            if not isinstance(error, Conflict | FarmUnavailable):
                about = {"job_id": new_job.job_id, "workflow_id": data.workflow_id, "error": str(error)}
                issues = [{"message": problem} for problem in error.problems]
                self._followups.append({"type": "job_update", "status": "failed", **about, "validation_issues": issues})
            raise
        self._followups.append((job.id, 0, self._encoder_for(data)))
        misplaced = [name for name in data.model_extra or () if name in JobOptions.model_fields]
        warnings = job.warnings + [f'"{name}" is ignored there. Put it in "options".' for name in misplaced]
        about = {"job_id": job.id, "workflow_id": data.workflow_id or job.workflow_id}
        return {"message": "Job started", **about} | ({"warnings": warnings} if warnings else {})

    def _cancel_job(self, data: _CommandData) -> Message:
        return {"message": "Job cancellation requested", "job_id": self._farm.stop(data.job_id, "cancel").id}

    def _reconnect_job(self, data: _CommandData) -> Message:
        job = self._farm.job(data.job_id)
        about = {"job_id": job.id, "workflow_id": data.workflow_id or job.workflow_id}
        replay = {"last_seq": job.last_seq, "replay_count": max(job.last_seq - data.last_seq, 0)}
        status = "running" if job.status in ACTIVE else "finished"
        self._followups.append({"type": "job_resumed", **about, "status": status, **replay, "replay_incomplete": False})
        self._followups.append((job.id, data.last_seq, self._encoder_for(data)))
        return {"message": "Reconnected", **about}

    def _get_status(self, data: _CommandData) -> Message:
        if data.job_id:
            job = self._farm.job(data.job_id)
            return {"message": f"The job is {job.status}", "job_id": job.id, **job.model_dump(mode="json")}
        active = (self._farm.job(row.id) for row in self._farm.ask(jobs.active))
        listed = [{"job_id": job.id, "workflow_id": job.workflow_id, "status": job.status} for job in active]
        return {"message": "Active jobs", "active_jobs": listed}

    def _stream_input(self, data: _CommandData) -> Message:
        count = admission.push(self._farm, data.job_id, data.input, [data.value], end=False)
        return {"message": "Input item streamed", "job_id": data.job_id, "count": count}

    def _end_input_stream(self, data: _CommandData) -> Message:
        count = admission.push(self._farm, data.job_id, data.input, [], end=True)
        return {"message": "Input stream ended", "job_id": data.job_id, "count": count}

    def _set_mode(self, data: _CommandData) -> Message:
        if data.mode is None:
            raise FlowqError('set_mode needs a mode: "binary" or "text".')
        self._text = data.mode == "text"
        return {"message": f"Mode set to {data.mode}"}

    def _follow(self, job_id: str, after: int, encoder: FrameEncoder) -> None:
        self._relays = {job: task for job, task in self._relays.items() if not task.done()}
        if job_id in self._relays:
            self._relays[job_id].cancel()
        self._relays[job_id] = asyncio.create_task(self._relay(job_id, after, encoder))

    async def _relay(self, job_id: str, after: int, encoder: FrameEncoder) -> None:
        with suppress(*_DISCONNECTED):
            try:
                follower = await to_thread.run_sync(partial(self._farm.follower, job_id, after, recent=after == 0))
                async with aclosing(self._notifier.stream(job_id, follower, _PING_SECONDS)) as batches:
                    async for batch in batches:
                        await self._send_events(encoder.shown(batch), encoder)
            except FarmUnavailable:
                # 1013 is "try again later". Its client then asks for what it has missed.
                await self._socket.close(1013)
            except FlowqError as error:
                await self._send({"type": "error", "job_id": job_id, "message": str(error), "code": error.code})

    async def _send_events(self, events: list[Event], encoder: FrameEncoder) -> None:
        def frames(some: list[Event]) -> list[str | bytes]:
            return [encoder.frame(event, self._text) for event in some]

        for start in range(0, len(events), _FRAMES_AT_ONCE):
            some = events[start : start + _FRAMES_AT_ONCE]
            for frame in await to_thread.run_sync(frames, some, limiter=self._notifier.readers):
                await self._send(frame)


@router.websocket("/ws")
async def serve_websocket(socket: WebSocket) -> None:
    await socket.accept()
    with suppress(*_DISCONNECTED):
        await _Connection(socket).serve()
