"""What the command line would print beside a job, as warnings for Python callers."""

import inspect
import re
import time
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from types import FrameType
from typing import Any, NamedTuple, TypeVar

from flowq.client.result import Result
from flowq.farm.obstacle import ObstacleWatch
from flowq.protocol.errors import FlowqWarning
from flowq.protocol.events import Event
from flowq.protocol.jobs import Job
from flowq.protocol.tracebacks import place_in

T = TypeVar("T")

_MOST_WARNINGS = 20
_WAITING_SECONDS = 2
_RETRY = re.compile(r"Attempt \d+ failed and will be retried")


class _Line(NamedTuple):
    file: str
    number: int
    module_globals: dict[str, Any]


_awaiting_line: ContextVar[_Line | None] = ContextVar("awaiting_line", default=None)


def warn(texts: Iterable[str]) -> None:
    """Each warning points at the user's line that called into flowq."""
    file, number, module_globals = _awaiting_line.get() or _calling_line()
    for text in texts:
        registry = module_globals.setdefault("__warningregistry__", {})
        warnings.warn_explicit(text, FlowqWarning, file, number, module_globals.get("__name__", "<string>"), registry)


async def to_thread(work: Callable[[], T]) -> T:
    """As `asyncio.to_thread`, and the work's warnings point at the line that awaits it, which is on another stack."""
    import asyncio

    line = _calling_line()

    def run() -> T:
        _awaiting_line.set(line)  # In the thread's own copy of the context.
        return work()

    return await asyncio.to_thread(run)


def _calling_line() -> _Line:
    frame = inspect.currentframe()
    assert frame
    while _is_ours(frame) and frame.f_back:
        frame = frame.f_back
    return _Line(frame.f_code.co_filename, frame.f_lineno, frame.f_globals)


def _is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] == "flowq"


def incomplete_warning(result: Result) -> list[str]:
    """One warning if the result lacks anything, however many items failed."""
    if result.ok:
        return []
    state = "failed" if result.status == "failed" else f"is {result.status}"
    text = f'The job "{result.job_id}" {state}, so its outputs may be incomplete. {result.error or ""}'.rstrip()
    if not result.failures:
        return [text]
    # The first in key order may be one that fail-fast never ran.
    failure = next((line for line in result.failures if line.get("traceback")), result.failures[0])
    place = f"\n  at {place}" if (place := place_in(failure.get("traceback", ""))) else ""
    example = f"{failure['node']} {failure['key']}: {failure['error']:.400}{place}"
    return [f"{text}\n{example}\nThe result's `failures` lists every failed item."]


class JobWarnings:
    """Passes on a running job's node warnings, and its reasons for waiting, each once."""

    def __init__(self, obstacles: ObstacleWatch) -> None:
        self._obstacles = obstacles
        self._said: set[str] = set()
        self._waiting_since: dict[str, float] = {}

    def start(self, job: Job) -> None:
        self._wait_for(job.progress.waiting_for)

    def on_events(self, events: list[Event]) -> None:
        self._obstacles.poll()
        self._tell(events)

    async def on_events_async(self, events: list[Event]) -> None:
        if self._obstacles.take_turn():
            await to_thread(self._obstacles.check)
        self._tell(events)

    def _tell(self, events: list[Event]) -> None:
        if self._obstacles.lasting:
            self._say(f"Waiting for {self._obstacles.lasting}")
        for event in events:
            if event["type"] == "job_progress":
                self._wait_for(event["waiting_for"])
            elif event["type"] == "log_update" and event["severity"] != "info":
                # A retry either succeeds, or ends as one of the failures that the result warns of.
                is_retry = _RETRY.match(event["content"])
                if not is_retry and len(self._said) < _MOST_WARNINGS:
                    self._say(f'Node "{event["node_id"]}": {event["content"]:.500}')
        for reason, since in self._waiting_since.items():
            if time.monotonic() - since > _WAITING_SECONDS:
                self._say(f"Waiting for {reason}")

    def _wait_for(self, reasons: list[str]) -> None:
        self._waiting_since = {reason: self._waiting_since.get(reason, time.monotonic()) for reason in reasons}

    def _say(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            warn([text])
