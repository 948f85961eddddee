"""The routes of the call graph."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from fastapi import Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import TypeAdapter

from flowq.provenance import graphology
from flowq.provenance.ancestry import Ancestry
from flowq.provenance.call_log import Call, CallLog
from flowq.provenance.chain import USUAL_LIMIT, Chain, chain_of
from flowq.provenance.descendants import Descendants, call_of, descendants_of
from flowq.provenance.statuses import CallStatus, NodeStatus
from flowq.sdk.registry import known_descriptors
from flowq.server.wire.encoding import reply
from flowq.server.wire.paging import Cursor, Int32, Limit, Page, page, read_cursor
from flowq.server.wire.routing import AssetNumber, Farm, JobId, api_router

router = api_router("calls")

_Position = tuple[int, tuple[int, ...], str]
"""A node's position in the plan, a trail and a part."""
_POSITION: TypeAdapter[_Position] = TypeAdapter(tuple[Int32, tuple[Int32, ...], str])
_LONGEST_CHAIN = 10_000
_Most = Annotated[int, Query(ge=1, le=_LONGEST_CHAIN, description="The most calls to return.")]
_CallId = Annotated[str, Path(description="A call's id, as in `image@17`.")]


class _AncestryCache:
    """Keeps the last job's replays, so that stepping through its images does not start each from the beginning."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: Ancestry | None = None

    def _swap(self, ancestry: Ancestry | None) -> Ancestry | None:
        with self._lock:
            kept, self._kept = self._kept, ancestry
        return kept

    @contextmanager
    def ancestry(self, log: CallLog) -> Iterator[Ancestry]:
        """It is lent to one request at a time, and one that met an error is not used again."""
        kept = self._swap(None)
        if kept and (kept.log.farm, kept.log.job) != (log.farm, log.job):
            kept.close()
            kept = None
        spare: Ancestry | None
        spare = lent = kept or Ancestry(log)
        lent.log = log  # Which calls are open changes while the job's row does not.
        try:
            yield lent
            spare = self._swap(lent)
        finally:
            if spare:
                spare.close()


_cache = _AncestryCache()


def _without_needs(call: Call) -> dict[str, object]:
    return {name: value for name, value in vars(call).items() if name != "needs"}


@router.get("/jobs/{id}/calls", response_model=Page[Call])
def list_calls(
    request: Request,
    farm: Farm,
    id: JobId,
    node: Annotated[str | None, Query(description="Only this node's calls.")] = None,
    status: Annotated[CallStatus | None, Query(description="Only the calls with this status.")] = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Response:
    """List a job's calls by node and key.

    The list has the invocations on workers, and the failures of any node.
    """
    log, after = CallLog(farm, id), read_cursor(cursor, _POSITION)
    if node is not None:
        log.step(node)

    def placed() -> Iterator[tuple[_Position, object]]:
        for number, name in enumerate(log.plan.steps):
            if node in (None, name) and (after is None or number >= after[0]):
                start = after[1] if after and after[0] == number else ()
                for ref, call in log.logged(name, start, with_successes=status in (None, "completed")):
                    if status in (None, call.status) and (after is None or (number, ref.trail, ref.part) > after):
                        yield (number, ref.trail, ref.part), _without_needs(call)

    return reply(request, page(placed(), limit))


@router.get("/jobs/{id}/calls/{call:path}", response_model=Call)
def get_call(request: Request, farm: Farm, id: JobId, call: _CallId) -> Response:
    """Get one call, with the values that it took from other calls.

    `needs` lists up to 10,000 of them.
    """
    with _cache.ancestry(CallLog(farm, id)) as ancestry:
        return reply(request, call_of(ancestry, call, _LONGEST_CHAIN).plain())


@router.get("/jobs/{id}/descendants/{call:path}", response_model=Descendants)
def get_descendants(request: Request, farm: Farm, id: JobId, call: _CallId, limit: _Most = USUAL_LIMIT) -> Response:
    """List the calls that were made from one call, however indirectly.

    Past a node that mixes items, such as `Collect` or `Cross`, every later call under that parent is looked at, so the
    time grows with the job.
    """
    with _cache.ancestry(CallLog(farm, id)) as ancestry:
        return reply(request, descendants_of(ancestry, call, limit).plain())


@router.get("/jobs/{id}/node-statuses", response_model=dict[str, NodeStatus])
def get_node_statuses(request: Request, farm: Farm, id: JobId) -> Response:
    """Get each node's status in the latest run."""
    return reply(request, CallLog(farm, id).statuses)


@router.get("/jobs/{id}/assets/{number}/chain", response_model=Chain)
def get_chain(request: Request, farm: Farm, id: JobId, number: AssetNumber, limit: _Most = USUAL_LIMIT) -> Response:
    """Get the chain of calls that made an image, its own call first."""
    with _cache.ancestry(CallLog(farm, id)) as ancestry:
        return reply(request, chain_of(ancestry, number, limit).plain())


@router.get("/jobs/{id}/call-graph")
def get_call_graph(farm: Farm, id: JobId) -> Response:
    """Download a job's whole call graph as graphology JSON."""
    return StreamingResponse(graphology.call_graph(CallLog(farm, id)), media_type="application/json")


@router.get("/operation-graph")
def get_operation_graph(farm: Farm) -> Response:
    """Download the farm's node types, and which can feed which, as graphology JSON."""
    known = known_descriptors(farm.descriptors())
    return StreamingResponse(graphology.operation_graph(known), media_type="application/json")
