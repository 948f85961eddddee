"""The routes of the call graph."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from fastapi import Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import TypeAdapter

from flowq.protocol.errors import NotFound, suggestion
from flowq.provenance import graphology
from flowq.provenance.ancestry import Ancestry
from flowq.provenance.call_log import Call, CallLog
from flowq.provenance.chain import USUAL_LIMIT, Chain, chain_of
from flowq.provenance.statuses import NodeStatus
from flowq.server.paging import MAX_NUMBER, Cursor, Limit, Page, Token, page, place_of
from flowq.server.wire import Farm, JobId, api_router, reply

router = api_router("calls")

_Position = tuple[int, tuple[int, ...], str]
"""A node's position in the plan, a trail and a part."""
_POSITION: TypeAdapter[_Position] = TypeAdapter(tuple[Token, tuple[Token, ...], str])
_LONGEST_CHAIN = 10_000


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
    node: Annotated[str | None, Query(description="Only this node's.")] = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Response:
    """The calls in the job's log, by node and key: invocations on workers, and failures anywhere."""
    log, after = CallLog(farm, id), place_of(cursor, _POSITION)
    if node is not None and node not in log.plan.steps:
        raise NotFound(f'The job "{id}" has no node "{node:.100}".{suggestion(node[:100], log.plan.steps)}')

    def placed() -> Iterator[tuple[_Position, object]]:
        for number, name in enumerate(log.plan.steps):
            if node in (None, name) and (after is None or number >= after[0]):
                for ref, call in log.logged(name, after[1] if after and after[0] == number else ()):
                    if after is None or (number, ref.trail, ref.part) > after:
                        yield (number, ref.trail, ref.part), _without_needs(call)

    return reply(request, page(placed(), limit))


@router.get("/jobs/{id}/node-statuses", response_model=dict[str, NodeStatus])
def get_node_statuses(request: Request, farm: Farm, id: JobId) -> Response:
    """Each node's status in the latest run."""
    return reply(request, CallLog(farm, id).statuses)


@router.get("/jobs/{id}/assets/{number}/chain", response_model=Chain)
def get_chain(
    request: Request,
    farm: Farm,
    id: JobId,
    number: Annotated[int, Path(ge=1, le=MAX_NUMBER)],
    limit: Annotated[int, Query(ge=1, le=_LONGEST_CHAIN, description="The most calls.")] = USUAL_LIMIT,
) -> Response:
    """The calls that made an image, and what each took from which."""
    with _cache.ancestry(CallLog(farm, id)) as ancestry:
        return reply(request, chain_of(ancestry, number, limit).plain())


@router.get("/jobs/{id}/call-graph")
def get_call_graph(farm: Farm, id: JobId) -> Response:
    """The whole call graph in graphology's JSON, streamed."""
    return StreamingResponse(graphology.call_graph(CallLog(farm, id)), media_type="application/json")
