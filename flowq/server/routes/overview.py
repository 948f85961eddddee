"""The routes about the farm as a whole: its health, slots and node types."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field, TypeAdapter

from flowq.farm.remote.session import CLIENT_HEADER
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FarmUnavailable, FlowqError
from flowq.protocol.farm import Backlog, Finding, NodeWork, SlotView
from flowq.sdk.registry import known_descriptors
from flowq.server import limits
from flowq.server.wire.encoding import reply, wants_msgpack
from flowq.server.wire.errors import Problem
from flowq.server.wire.models import Answer
from flowq.server.wire.paging import Cursor, Limit, Page, page, read_cursor
from flowq.server.wire.routing import Farm, api_router
from flowq.store import browsing

router = api_router("farm")
probes = APIRouter(tags=["farm"])

_TYPE = TypeAdapter(str)
_EARLIER_STATES: dict[str, Literal["draining", "set aside"]] = {"drained": "draining", "paused": "set aside"}


class Health(Answer):
    status: str


@probes.get("/healthz", response_model=Health, responses={503: {"model": Problem}}, openapi_extra={"security": []})
async def healthz(request: Request) -> Response:
    """Check that the server runs, and that the coordinator beside it is not stuck.

    It needs no token.
    """
    if (liveness := request.app.state.liveness) and not liveness.is_alive:
        raise FarmUnavailable("The coordinator is stuck. Restart it.")
    return reply(request, Health(status="ok"))


@probes.get("/readyz", response_model=Health, responses={503: {"model": Problem}}, openapi_extra={"security": []})
def readyz(request: Request, farm: Farm) -> Response:
    """Check that the database answers.

    That is all that taking and reading jobs needs, so a standby's server is ready too. It needs no token.
    """
    try:
        farm.ask(browsing.jobs_before, None, 1, retry_seconds=0.01)
    except FlowqError:
        # Anyone may ask, so it names no host.
        raise FarmUnavailable("The database is unavailable.") from None
    return reply(request, Health(status="ok"))


class Workers(Answer):
    leader: str | None
    """Null when no coordinator is leading, and so nobody knows the slots."""
    waiting_for: str | None = None
    """What holds up every job, if anything does."""
    slots: list[SlotView] = Field(default=[])
    backlog: list[Backlog] = Field(default=[])
    counters: dict[str, float] = Field(default={})
    commit_seconds: dict[str, int] = Field(default={})
    drained: dict[str, str] = Field(default={})
    """The names that are drained, each with its host, whether or not such a slot is here."""
    work: list[NodeWork] = Field(default=[])


@router.get("/workers", response_model=Workers)
def get_workers(request: Request, farm: Farm) -> Response:
    """List the slots, and the work that waits for each pool."""
    workers = Workers(**dict(farm.view() or {"leader": None}), waiting_for=farm.obstacle())
    if wants_msgpack(request) and CLIENT_HEADER not in request.headers:
        # The client of flowq 0.1.0 would stop following its job at a state that it does not know.
        for slot in workers.slots:
            slot.state = _EARLIER_STATES.get(slot.state, slot.state)
    return reply(request, workers)


@router.get("/nodes", response_model=Page[Descriptor])
def list_nodes(
    request: Request,
    farm: Farm,
    search: Annotated[str, Query(description="Part of the type's name.")] = "",
    limit: Limit = limits.PAGE,
    cursor: Cursor = None,
) -> Response:
    """List the node types that a workflow may use."""
    known, after = known_descriptors(farm.descriptors()), read_cursor(cursor, _TYPE) or ""
    names = sorted(name for name in known if name > after and search.lower() in name.lower())
    return reply(request, page(((name, known[name].model_dump()) for name in names), limit))


@router.get("/doctor", response_model=list[Finding])
def examine(
    request: Request,
    farm: Farm,
    blobs: Annotated[bool, Query(description="Also find the jobs whose blobs the store has lost.")] = False,
) -> Response:
    """Run the checks of `flowq doctor` on the server."""
    return reply(request, [finding.model_dump() for finding in farm.diagnose(blobs)])
