"""One job's calls, as the log has them. It holds every invocation on a worker, and of the others only the failures."""

import heapq
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Any, NamedTuple, TypeVar, TypeVarTuple

from sqlalchemy import Connection

from flowq.farm.direct import DirectFarm
from flowq.protocol.values import Frame, Trail, Values
from flowq.provenance.statuses import CallStatus, NodeStatus, call_status, node_statuses
from flowq.store import provenance, rows
from flowq.store.provenance import FailureRow, OutcomeRow

_PAGE = 500
_SEPARATORS = re.compile("[%@/>]")
_LONGEST_SETTING = 2000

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
    started_at: str | None = None
    seconds: float | None = None
    """In the node."""
    ended_at: str | None = None
    needs: list[Need] = field(default_factory=list)
    """Only in a chain."""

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

    def outcome(self, node: str, trail: Trail) -> OutcomeRow | None:
        return next((row for row in self.ask(provenance.outcomes, node, trail, trail, 1) if row.trail == trail), None)

    def outcomes(self, node: str, under: Trail = (), start: Trail = ()) -> Iterator[OutcomeRow]:
        return _paged(lambda start: self.ask(provenance.outcomes, node, under, start, _PAGE), max(under, start))

    def failure(self, ref: CallRef) -> FailureRow | None:
        if self.job.status == "completed":
            return None
        rows = self.ask(provenance.failures, self.job.run, ref.node, ref.trail, ref.trail, 32)
        return next((row for row in rows if (row.trail, row.handle) == ref[1:]), None)

    def logged(self, node: str, start: Trail = ()) -> Iterator[tuple[CallRef, Call]]:
        """A node's calls that are in the log, in key order."""
        failures = _paged(lambda start: self.ask(provenance.failures, self.job.run, node, (), start, _PAGE), start)
        rows: Iterator[OutcomeRow | FailureRow] = heapq.merge(self.outcomes(node, (), start), failures, key=_trail)
        for trail, group in groupby(rows, _trail):
            found = list(group)
            outcome = next((row for row in found if isinstance(row, OutcomeRow)), None)
            by_part = {row.handle: row for row in found if isinstance(row, FailureRow)}
            for part in sorted(by_part) or [""]:
                ref = CallRef(node, trail, part)
                yield ref, self._call(ref, outcome, by_part.get(part))

    def call(self, ref: CallRef) -> Call | None:
        """None for an invocation on a worker of which the log has nothing."""
        on_worker = self.plan.steps[ref.node].descriptor.runs_on == "worker"
        outcome = self.outcome(ref.node, ref.trail) if on_worker else None
        failure = self.failure(ref) if on_worker or self.job.failures else None
        return None if on_worker and not (outcome or failure) else self._call(ref, outcome, failure)

    def _call(self, ref: CallRef, outcome: OutcomeRow | None, failure: FailureRow | None) -> Call:
        step = self.plan.steps[ref.node]
        key, chunk = (ref.trail, None) if ref.part else step.shape.split(ref.trail)
        call = Call(ref.id, step.id, step.node.type, list(key), chunk, "pending", step.descriptor.runs_on)
        history: list[CallStatus] = []
        if outcome and outcome.state == rows.DONE:
            history = ["running", "completed"]
            if event := outcome.event:
                call.inputs, call.outputs, call.attempts = event["properties"], event["outputs"], event["attempt"]
                call.worker, call.cached, call.ended_at = event["worker"], event["worker"] is None, iso(event["time"])
                if (started := event.get("started")) is not None:
                    call.started_at, call.seconds = iso(started), event.get("seconds")
        elif failure and (failed := failure.event):
            # With no attempt, it was given up unrun because its node keeps failing.
            history = ["running", "failed"] if failed["attempt"] or failed.get("worker") else ["aborted"]
            call.inputs, call.error, call.attempts = failed["inputs"], failed["error"], failed["attempt"]
            call.worker, call.ended_at = failed.get("worker"), iso(failed["time"])
        elif outcome or failure:
            history = ["running"] if outcome and outcome.state == rows.PARTIAL else []
            call.attempts = failure.attempts if failure else None
        else:
            # It is known from a value that it gave. A source may have more to give.
            is_source = step.descriptor.series and not ref.trail
            unfinished = is_source and self.statuses[step.id] in ("running", "aborted")
            history = ["running"] if unfinished else ["running", "completed"]
            wired = {link.handle for link in step.all_links}
            call.inputs = {name: value for name, value in step.settings.items() if name not in wired and _small(value)}
        call.status = call_status(self.job, *history)
        return call


def _small(value: object) -> bool:
    return isinstance(value, int | float) or (isinstance(value, str) and 0 < len(value) <= _LONGEST_SETTING)


def _trail(row: OutcomeRow | FailureRow) -> Trail:
    return row.trail


def _paged(fetch: Callable[[Trail], list[Row]], start: Trail) -> Iterator[Row]:
    """A full page's last trail is left to the next, since it may have more rows."""
    while len(page := fetch(start)) == _PAGE:
        start = page[-1].trail
        yield from (row for row in page if row.trail != start)
    yield from page
