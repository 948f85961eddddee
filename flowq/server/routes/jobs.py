"""The routes that read jobs: their state, graph, generations, results and failures."""

from typing import Annotated, Any

from fastapi import Query, Request, Response
from pydantic import TypeAdapter

from flowq.farm.direct import results
from flowq.farm.obstacle import with_obstacle
from flowq.graph.analysis import analyze
from flowq.graph.plan import Step
from flowq.protocol.jobs import Job
from flowq.server.wire.encoding import reply
from flowq.server.wire.models import Answer
from flowq.server.wire.paging import Cursor, Int32, Limit, Name, Number, Page, page, read_cursor
from flowq.server.wire.routing import Farm, JobId, api_router
from flowq.store import browsing, jobs, reading

router = api_router("jobs")

_ObjectPage = Page[dict[str, Any]]
"""For events and lines, whose fields the OpenAPI document does not list."""

_NUMBER: TypeAdapter[int] = TypeAdapter(Number)
_SERIAL: TypeAdapter[int] = TypeAdapter(Int32)
_OUTPUT: TypeAdapter[results.OutputPlace] = TypeAdapter(tuple[str, tuple[Int32, ...], str, str])
FAILURE_PLACE: TypeAdapter[tuple[str, tuple[int, ...], str]] = TypeAdapter(tuple[Name, tuple[Int32, ...], Name])


@router.get("/jobs", response_model=Page[Job])
def list_jobs(
    request: Request,
    farm: Farm,
    before: Annotated[str | None, Query(description="Only those submitted before the job with this id.")] = None,
    limit: Limit = 50,
    cursor: Cursor = None,
) -> Response:
    """List jobs, the newest first."""
    below = read_cursor(cursor, _SERIAL) if cursor or not before else farm.serial(before)
    rows = farm.ask(browsing.jobs_before, below, limit + 1)
    return reply(request, page(((row.serial, jobs.as_job(row).model_dump(mode="json")) for row in rows), limit))


@router.get("/jobs/{id}", response_model=Job)
def get_job(request: Request, farm: Farm, id: JobId) -> Response:
    """Get a job's status, progress, time and cost."""
    return reply(request, with_obstacle(farm.job(id), farm))


class PlannedNode(Answer):
    id: str
    type: str
    name: str
    stage: int
    """The length of the longest path that leads to it."""
    scope: list[str]
    repeats_per_key: bool
    runs_on: str
    results: list[str]
    data: dict[str, Any]


class PlannedEdge(Answer):
    id: str
    source: str
    source_handle: str
    target: str
    target_handle: str
    role: str
    back: bool
    """It leads back to a Loop, from a later node."""


class PlannedGraph(Answer):
    name: str
    nodes: list[PlannedNode]
    """Each after all that feed it, but for the edges that lead `back`."""
    edges: list[PlannedEdge]
    warnings: list[str]


def _node(step: Step) -> dict[str, object]:
    node = {"id": step.id, "type": step.node.type, "name": step.node.label, "stage": step.stage}
    shape = {"scope": list(map(str, step.shape.scope)), "repeats_per_key": step.shape.repeats_per_key}
    names = [port.result for port in step.ports.values() if port.result is not None]
    return node | shape | {"runs_on": step.descriptor.runs_on, "results": names, "data": step.node.data}


@router.get("/jobs/{id}/graph", response_model=PlannedGraph)
def get_graph(request: Request, farm: Farm, id: JobId) -> Response:
    """Get a job's nodes and edges as they run.

    Each node has its `stage` and `scope`. An edge that leads back to a Loop has `back: true`.
    """
    pinned = farm.ask(jobs.pinned, farm.serial(id))
    plan = analyze(pinned.graph, pinned.descriptors)
    edges = [
        {"id": link.id, "source": link.source.node, "source_handle": link.source.handle}
        | {"target": step.id, "target_handle": link.handle, "role": link.role, "back": link in step.feedback}
        for step in plan.steps.values()
        for link in step.all_links
    ]
    nodes = list(map(_node, plan.steps.values()))
    return reply(request, {"name": pinned.graph.name, "nodes": nodes, "edges": edges, "warnings": plan.warnings})


@router.get("/jobs/{id}/generations", response_model=_ObjectPage)
def list_generations(request: Request, farm: Farm, id: JobId, limit: Limit = 100, cursor: Cursor = None) -> Response:
    """List a job's `generation_complete` events, in commit order."""
    after = read_cursor(cursor, _NUMBER) or 0
    events = farm.ask(reading.events, farm.serial(id), after, limit + 1, "generation_complete")
    return reply(request, page(((event["job_seq"], event) for event in events), limit))


@router.get("/jobs/{id}/outputs", response_model=_ObjectPage)
def list_outputs(request: Request, farm: Farm, id: JobId, limit: Limit = 100, cursor: Cursor = None) -> Response:
    """List a job's current results by name and key, as in outputs.jsonl."""
    found = results.outputs(farm.ask, farm.serial(id), farm.plan(id), read_cursor(cursor, _OUTPUT))
    return reply(request, page(found, limit))


@router.get("/jobs/{id}/failures", response_model=_ObjectPage)
def list_failures(request: Request, farm: Farm, id: JobId, limit: Limit = 100, cursor: Cursor = None) -> Response:
    """List the items that failed in a job's latest run, as in failures.jsonl."""
    row = farm.ask(jobs.find, id)
    return reply(
        request, page(results.failures(farm.ask, row.serial, row.run, read_cursor(cursor, FAILURE_PLACE)), limit)
    )
