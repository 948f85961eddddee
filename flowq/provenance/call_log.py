"""One job's calls. The log has each invocation on a worker that has ended, and of the others only the failures.

The leader is asked for those that have not ended, and a run that stops leaves a list of them.
"""

import heapq
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Any, NamedTuple, TypeVar, TypeVarTuple
from urllib.parse import unquote

from sqlalchemy import Connection

from flowq.bus.connection import BusError
from flowq.bus.reports import Reports
from flowq.farm.direct import DirectFarm
from flowq.graph.plan import Port, Step
from flowq.protocol.calls import Identity, OpenCall, OpenCalls, decode_open_calls
from flowq.protocol.errors import NotFound, suggestion
from flowq.protocol.events import GenerationComplete, ItemFailed
from flowq.protocol.jobs import ACTIVE
from flowq.protocol.values import Frame, Trail, Values
from flowq.provenance.statuses import CallStatus, NodeStatus, call_status, node_statuses
from flowq.store import calls, provenance, rows
from flowq.store.provenance import FailureRow, OutcomeRow

_PAGE = 500
_SEPARATORS = re.compile("[%@/>]")
_CALL_ID = re.compile(r"([^@/]+)@([0-9]{1,9}(?:\.[0-9]{1,9})*)?(?:/([^@/]+))?")

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
Row = TypeVar("Row", OutcomeRow, FailureRow)


@lru_cache(1024)
def _escaped(name: str) -> str:
    return _SEPARATORS.sub(lambda found: f"%{ord(found[0]):02X}", name)


class CallRef(NamedTuple):
    """Which call. Where a node passes on or makes items one by one, each is a call, and `part` names the output."""

    node: str
    trail: Trail
    part: str = ""

    @property
    def id(self) -> str:
        part = f"/{_escaped(self.part)}" if self.part else ""
        return f"{_escaped(self.node)}@{'.'.join(map(str, self.trail))}{part}"


@dataclass
class Need:
    """One value that a call took from another."""

    call: str
    input: str
    output: str
    key: list[int]
    """Of the value. Where the other call made many items, this says which."""


@dataclass
class Call:
    """One invocation of a node: what went in, what came out, where it ran and when."""

    id: str
    node: str
    node_type: str
    key: list[int]
    chunk: int | None
    status: CallStatus
    runs_on: str
    worker: str | None = None
    cached: bool = False
    attempts: int | None = None
    inputs: Values = field(default_factory=dict)
    """A success keeps only its texts, numbers and booleans. For a call in the coordinator these are its settings."""
    outputs: Frame | None = None
    error: str | None = None
    identity: Identity | None = None
    """Who asked for the run that made it."""
    requested_at: str | None = None
    started_at: str | None = None
    seconds: float | None = None
    """In the node."""
    ended_at: str | None = None
    needs: list[Need] = field(default_factory=list)
    """Not in a list of calls."""

    def plain(self) -> dict[str, Any]:
        return vars(self) | {"needs": list(map(vars, self.needs))}


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")


class CallLog:
    """Looks up one job's calls in its committed outcomes and failures."""

    def __init__(self, farm: DirectFarm, job_id: str) -> None:
        self.farm, self.job = farm, farm.job(job_id)
        self.serial, self.plan = farm.serial(job_id), farm.plan(job_id)

    def ask(self, query: Callable[[Connection, int, *Ts], T], *arguments: *Ts) -> T:
        """A query whose first argument is the job."""
        return self.farm.ask(query, self.serial, *arguments)

    @cached_property
    def statuses(self) -> dict[str, NodeStatus]:
        return node_statuses(self.job, self.plan, self.ask(provenance.node_updates, self.job.run))

    @cached_property
    def _unfinished(self) -> OpenCalls | None:
        """None while no leader answers, or if the run left none."""
        if self.job.status not in ACTIVE:
            return self.ask(calls.aborted, self.job.run)
        with suppress(BusError):
            if (bus := self.farm.bus()) and self.farm.view() and (data := Reports(bus).ask_for_open_calls(self.job.id)):
                return decode_open_calls(data)
        return None

    @cached_property
    def _open(self) -> dict[str, dict[Trail, OpenCall]]:
        by_node: dict[str, dict[Trail, OpenCall]] = defaultdict(dict)
        for call in sorted(self._unfinished.calls if self._unfinished else (), key=_trail):
            by_node[call.node][call.trail] = call
        return by_node

    @property
    def omitted(self) -> int:
        """How many unfinished calls did not fit in their list."""
        return self._unfinished.total - len(self._unfinished.calls) if self._unfinished else 0

    @cached_property
    def _requesters(self) -> list[calls.Requester]:
        return self.ask(calls.requesters)

    def identity(self, seq: float = math.inf) -> Identity | None:
        """Who asked for the run that has this event, or for the latest."""
        return next((each.identity for each in reversed(self._requesters) if each.seq < seq), None)

    def step(self, node: str) -> Step:
        if node not in self.plan.steps:
            hint = suggestion(node[:100], self.plan.steps)
            raise NotFound(f'The job "{self.job.id}" has no node "{node:.100}".{hint}')
        return self.plan.steps[node]

    def parse(self, call_id: str) -> CallRef:
        if not (parts := _CALL_ID.fullmatch(call_id)):
            raise NotFound(f'"{call_id:.200}" is no call. Give a node and a key, as in image@17 or blend@3.1.')
        trail = tuple(map(int, parts[2].split("."))) if parts[2] else ()
        return CallRef(self.step(unquote(parts[1])).id, trail, unquote(parts[3] or ""))

    def outcome(self, node: str, trail: Trail) -> OutcomeRow | None:
        return next((row for row in self.ask(provenance.outcomes, node, trail, trail, 1) if row.trail == trail), None)

    def outcomes(self, node: str, under: Trail = (), start: Trail = ()) -> Iterator[OutcomeRow]:
        return _paged(lambda start: self.ask(provenance.outcomes, node, under, start, _PAGE), max(under, start))

    def failure(self, ref: CallRef) -> FailureRow | None:
        if self.job.status == "completed":
            return None
        rows = self.ask(provenance.failures, self.job.run, ref.node, ref.trail, ref.trail, 32)
        return next((row for row in rows if (row.trail, row.handle) == ref[1:]), None)

    def result_trails(self, port: Port, under: Trail) -> Iterator[Trail]:
        start: Trail | None = under
        while start is not None:
            page = self.ask(provenance.result_trails, port.node, port.handle, under, start, _PAGE + 1)
            yield from page[:_PAGE]
            start = page[_PAGE] if page[_PAGE:] else None

    def logged(
        self, node: str, start: Trail = (), under: Trail = (), *, with_successes: bool = True
    ) -> Iterator[tuple[CallRef, Call]]:
        """A node's calls that are in the log or unfinished, in key order.

        Without successes, some may still come, but the others are not read.
        """
        # Before SQL is read, where each of these may have ended since.
        start, known = max(under, start), self._open[node]
        unfinished = (call for trail, call in known.items() if trail >= start and trail[: len(under)] == under)
        failures = _paged(lambda start: self.ask(provenance.failures, self.job.run, node, under, start, _PAGE), start)
        outcomes = self.outcomes(node, under, start) if with_successes else iter(())
        rows: Iterator[OutcomeRow | FailureRow | OpenCall] = heapq.merge(outcomes, failures, unfinished, key=_trail)
        for trail, group in groupby(rows, _trail):
            found = list(group)
            outcome = next((row for row in found if isinstance(row, OutcomeRow)), None)
            by_part = {row.handle: row for row in found if isinstance(row, FailureRow)}
            if not with_successes and not any(row.event for row in by_part.values()):
                outcome = self.outcome(node, trail)
            for part in sorted(by_part) or [""]:
                ref = CallRef(node, trail, part)
                yield ref, self._call(ref, outcome, by_part.get(part))

    def call(self, ref: CallRef) -> Call | None:
        """None for an invocation on a worker that was never asked for."""
        if self.plan.steps[ref.node].descriptor.runs_on != "worker":
            return self._call(ref, None, self.failure(ref) if self.job.failures else None)
        if (outcome := self.outcome(ref.node, ref.trail)) and outcome.state == rows.DONE and not ref.part:
            return self._call(ref, outcome, None)
        return next((call for found, call in self.logged(ref.node, under=ref.trail) if found == ref), None)

    def _call(self, ref: CallRef, outcome: OutcomeRow | None, failure: FailureRow | None) -> Call:
        step = self.plan.steps[ref.node]
        key, chunk = (ref.trail, None) if ref.part else step.shape.split(ref.trail)
        call = Call(ref.id, step.id, step.node.type, list(key), chunk, "pending", step.descriptor.runs_on)
        call.identity = self.identity()
        if outcome and outcome.state == rows.DONE:
            history = self._succeeded(call, outcome.event)
        elif failure and failure.event:
            history = _failed(call, failure.event)
        elif step.descriptor.runs_on == "worker":
            history = self._unended(call, self._open[step.id].get(ref.trail), outcome, failure)
        else:
            # It is known from a value that it gave. A source may have more to give.
            is_source = step.descriptor.series and not ref.trail
            unfinished = is_source and self.statuses[step.id] in ("running", "aborted")
            history = ["running"] if unfinished else ["running", "completed"]
            call.inputs = step.small_settings()
        call.status = call_status(self.job, *history)
        return call

    def _succeeded(self, call: Call, event: GenerationComplete | None) -> list[CallStatus]:
        if event:
            call.inputs, call.outputs, call.attempts = event["properties"], event["outputs"], event["attempt"]
            call.worker, call.cached, call.seconds = event["worker"], event["worker"] is None, event.get("seconds")
            call.identity = self.identity(event["job_seq"])
            _set_times(call, event.get("requested"), event.get("started"), event["time"])
        return ["running", "completed"]

    def _unended(
        self, call: Call, unfinished: OpenCall | None, outcome: OutcomeRow | None, failure: FailureRow | None
    ) -> list[CallStatus]:
        if unfinished and self._unfinished:
            call.inputs, call.attempts, call.worker = unfinished.inputs, unfinished.attempts, unfinished.slot
            stopped = None if self.job.status in ACTIVE else self._unfinished.time
            _set_times(call, unfinished.requested, unfinished.sent, stopped)
            return ["running"] if unfinished.slot else []
        call.attempts = failure.attempts if failure else None
        return ["running"] if outcome and outcome.state == rows.PARTIAL else []


def _failed(call: Call, event: ItemFailed) -> list[CallStatus]:
    call.inputs, call.error = event["inputs"], event["error"]
    call.attempts, call.worker = event["attempt"], event.get("worker")
    _set_times(call, event.get("requested"), event.get("started"), event["time"])
    # With no attempt, it was given up unrun because its node keeps failing.
    return ["running", "failed"] if call.attempts or call.worker else ["aborted"]


def _set_times(call: Call, *times: float | None) -> None:
    call.requested_at, call.started_at, call.ended_at = (None if each is None else iso(each) for each in times)


def _trail(row: OutcomeRow | FailureRow | OpenCall) -> Trail:
    return row.trail


def _paged(fetch: Callable[[Trail], list[Row]], start: Trail) -> Iterator[Row]:
    """A full page's last trail is left to the next, since it may have more rows."""
    while len(page := fetch(start)) == _PAGE:
        start = page[-1].trail
        yield from (row for row in page if row.trail != start)
    yield from page
