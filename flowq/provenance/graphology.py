"""A job's call graph and the registry's operation graph in graphology's JSON, a piece at a time."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from itertools import groupby, islice
from typing import Any

from flowq.graph.compatibility import Mismatch, list_items, mismatches
from flowq.protocol.descriptors import Descriptor, Schema
from flowq.protocol.values import json_line
from flowq.provenance.ancestry import Ancestry
from flowq.provenance.call_log import Call, CallLog, CallRef
from flowq.provenance.statuses import CallStatus, call_status

_OPTIONS = {"type": "directed", "multi": False, "allowSelfLoops": False}
_PAGE = 500
_MOST_NAMED = 3

Attributes = dict[str, Any]


def _document(nodes: Iterator[str], edges: Iterator[str]) -> Iterator[str]:
    yield f'{{"attributes": {{}}, "options": {json_line(_OPTIONS)}'
    for name, lines in (("nodes", nodes), ("edges", edges)):
        yield f',\n"{name}": ['
        comma = ""
        while page := list(islice(lines, _PAGE)):
            yield comma + "\n" + ",\n".join(page)
            comma = ","
        yield "\n]"
    yield "}\n"


def _node(key: str, attributes: Attributes) -> str:
    return json_line({"key": key, "attributes": {name: v for name, v in attributes.items() if v is not None}})


def _edge(source: str, target: str, kind: str, **attributes: Any) -> str:
    key = f"{source}->{target}{':depends_on' if kind == 'depends_on' else ''}"
    return json_line({"key": key, "source": source, "target": target, "attributes": {"edgeType": kind, **attributes}})


def call_graph(log: CallLog) -> Iterator[str]:
    """Every call in the log, every result, and the calls in the coordinator that led to them."""
    # On disk, so that a million calls need no more memory than ten.
    with closing(Ancestry(log)) as ancestry, closing(sqlite3.connect("", check_same_thread=False)) as scratch:
        scratch.execute("CREATE TABLE calls (id PRIMARY KEY) WITHOUT ROWID")
        scratch.execute("CREATE TABLE needs (source, target, PRIMARY KEY (source, target)) WITHOUT ROWID")
        yield from _document(_call_nodes(ancestry, scratch), _call_edges(log.job.id, scratch))


def _call_nodes(ancestry: Ancestry, scratch: sqlite3.Connection) -> Iterator[str]:
    log = ancestry.log
    steps = log.plan.steps

    def is_new(ref: CallRef) -> bool:
        return scratch.execute("INSERT OR IGNORE INTO calls VALUES (?)", (ref.id,)).rowcount > 0

    def needed_by(ref: CallRef) -> Iterator[CallRef]:
        """Several inputs in a row often come from one call."""
        return (other for other, _ in groupby(other for other, _ in ancestry.needs(ref)))

    def with_coordinator_calls(ref: CallRef, call: Call | None) -> Iterator[str]:
        # A stack of iterators: a workflow may be deeper than Python's stack, and an aggregate wider than memory.
        stack = [(ref.id, needed_by(ref))]
        yield from [_call_node(log.job.id, call)] if call else []
        while stack:
            if (other := next(stack[-1][1], None)) is None:
                stack.pop()
                continue
            scratch.execute("INSERT OR IGNORE INTO needs VALUES (?, ?)", (stack[-1][0], other.id))
            if steps[other.node].descriptor.runs_on != "worker" and is_new(other) and (call := log.call(other)):
                yield _call_node(log.job.id, call)
                stack.append((call.id, needed_by(other)))

    yield _job_node(log)
    for step in steps.values():
        for ref, call in log.logged(step.id):
            if is_new(ref):
                yield from with_coordinator_calls(ref, call)
        for ref in ancestry.result_makers(step.id):
            if is_new(ref):
                yield from with_coordinator_calls(ref, log.call(ref))


def _job_node(log: CallLog) -> str:
    job = log.job
    history: list[CallStatus] = [] if job.status == "queued" else ["running"]
    if job.status == "completed" or job.status == "failed":
        history.append(job.status)
    attributes = {
        "requestId": job.id,
        "operationId": "flowq.job",
        "status": call_status(job, *history),
        "input": {"name": job.name, "workflow_id": job.workflow_id, "options": job.options.model_dump()},
        "error": job.error and {"code": "job_failed", "message": job.error},
        "startedAt": job.started_at and job.started_at.isoformat(timespec="milliseconds"),
        "completedAt": job.ended_at and job.ended_at.isoformat(timespec="milliseconds"),
        "identity": log.identity(),
        "nodeStatuses": log.statuses,
        "omittedCalls": log.omitted or None,
    }
    return _node(job.id, attributes)


def _call_node(job_id: str, call: Call) -> str:
    attributes = {
        "requestId": call.id,
        "operationId": call.node_type,
        "status": call.status,
        "parentRequestId": job_id,
        "input": call.inputs,
        "output": call.outputs,
        "error": None if call.error is None else {"code": "item_failed", "message": call.error},
        "identity": call.identity,
        "requestedAt": call.requested_at,
        "startedAt": call.started_at,
        "completedAt": call.ended_at,
        "seconds": call.seconds,
        "node": call.node,
        "itemKey": call.key,
        "chunk": call.chunk,
        "worker": call.worker,
        "cached": call.cached or None,
        "attempts": call.attempts,
    }
    return _node(call.id, attributes)


def _call_edges(job_id: str, scratch: sqlite3.Connection) -> Iterator[str]:
    for (call,) in scratch.execute("SELECT id FROM calls"):
        yield _edge(job_id, call, "triggered")
    # A running job may have committed a call after its node was read, and then one that needed it.
    for source, target in scratch.execute("SELECT source, target FROM needs JOIN calls ON id = target"):
        yield _edge(source, target, "depends_on")


def operation_graph(descriptors: Mapping[str, Descriptor]) -> Iterator[str]:
    """An edge says whether any output of one node type can be wired to any input of another."""
    known = [descriptors[name] for name in sorted(descriptors)]
    edges = (
        _typed_edge(source, target)
        for source in known
        for target in known
        if source is not target and source.outputs and (target.inputs or target.dynamic_inputs)
    )
    return _document(map(_operation_node, known), edges)


def _operation_node(descriptor: Descriptor) -> str:
    namespace, _, name = descriptor.type.rpartition(".")
    streams = descriptor.series or len(descriptor.singles) < len(descriptor.outputs)
    pure = descriptor.runs_on == "coordinator" or (descriptor.cache and not descriptor.autosave)
    attributes = {
        "name": name,
        "namespace": namespace,
        "version": descriptor.version,
        "type": "subscription" if streams else "query" if pure else "mutation",
        "inputSchema": {
            "type": "object",
            "properties": {handle: spec.type for handle, spec in descriptor.inputs.items()},
            "required": [handle for handle, spec in descriptor.inputs.items() if spec.required],
            "additionalProperties": descriptor.dynamic_inputs,
        },
        "outputSchema": {"type": "object", "properties": {h: spec.type for h, spec in descriptor.outputs.items()}},
        "description": descriptor.description,
        "tags": descriptor.tags,
    }
    return _node(descriptor.type, attributes)


def _wire_mismatches(given: Schema, wanted: Schema, path: str) -> list[Mismatch]:
    """As in a workflow, a list input also takes one element."""
    element = list_items(wanted)
    return [] if element is not None and not mismatches(given, element) else mismatches(given, wanted, path)


def _typed_edge(source: Descriptor, target: Descriptor) -> str:
    inputs = {handle: spec.type for handle, spec in target.inputs.items()} | (
        {"*": {}} if target.dynamic_inputs else {}
    )
    wires = {
        f"{output} -> {handle}": (spec.type, wanted)
        for output, spec in source.outputs.items()
        for handle, wanted in inputs.items()
    }
    by_wire = {wire: _wire_mismatches(given, wanted, wire) for wire, (given, wanted) in wires.items()}
    if fitting := [wire for wire, found in by_wire.items() if not found]:
        more = f" and {len(fitting) - _MOST_NAMED} more" if len(fitting) > _MOST_NAMED else ""
        detail = ", ".join(fitting[:_MOST_NAMED]) + more
        return _edge(source.type, target.type, "typed", compatible=True, detail=detail, mismatches=[])
    found: Iterable[Mismatch] = (mismatch for each in by_wire.values() for mismatch in each)
    return _edge(source.type, target.type, "typed", compatible=False, mismatches=[m._asdict() for m in found])
