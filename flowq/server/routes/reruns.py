"""The routes that redo a job's rejected images, and that group its failures and retry a group."""

from functools import lru_cache
from typing import Annotated, Any

from fastapi import Path, Query, Request, Response
from pydantic import Field

from flowq.farm import failure_groups
from flowq.farm.direct import DirectFarm, results
from flowq.protocol.jobs import AcceptedJob
from flowq.protocol.reruns import USUAL_EXAMPLES, FailureGroup, RedoneJob
from flowq.server.routes.jobs import FAILURE_PLACE
from flowq.server.submitting.admission import check_notify
from flowq.server.wire.encoding import reply
from flowq.server.wire.models import Answer, Body
from flowq.server.wire.paging import Cursor, Limit, Page, page, read_cursor
from flowq.server.wire.routing import Farm, JobId, api_router
from flowq.store import jobs

router = api_router("jobs")


class NewRun(Body):
    notify: str | None = Field(default=None, description="An address that FLOWQ_NOTIFY_URLS lists, or `none`.")


@router.post("/jobs/{id}/redo", response_model=RedoneJob)
def redo_job(request: Request, farm: Farm, id: JobId, body: NewRun | None = None) -> Response:
    """Draw a job's rejected images again with new seeds, under the same keys and names."""
    check_notify(farm, notify := body.notify if body else None)
    return reply(request, farm.reruns.redo(id, notify))


class Retry(NewRun):
    groups: list[str] = Field(max_length=10_000, description="The groups' ids.")


@router.post("/jobs/{id}/retry", response_model=AcceptedJob)
def retry_failures(request: Request, farm: Farm, id: JobId, body: Retry) -> Response:
    """Start a new run for some groups of a job's failures.

    The other failures stay as they are.
    """
    check_notify(farm, body.notify)
    return reply(request, farm.reruns.retry(id, body.groups, body.notify))


class InputImage(Answer):
    input: str
    sha256: str
    format: str | None
    width: int | None
    height: int | None
    name: str | None = None


class FailedItem(Answer):
    node: str
    key: list[int]
    chunk: int | None = None
    inputs: dict[str, Any]
    error: str
    attempts: int
    worker: str | None = None
    traceback: str | None = None
    images: list[InputImage]


class GroupOfFailures(Answer):
    id: str
    node: str
    cause: str = Field(description="The error, with <n>, <size>, <path>, <id> and <prompt> for what varies.")
    count: int
    items: list[FailedItem]


class FailureGroups(Answer):
    run: int
    failures: int
    groups: list[GroupOfFailures]


@lru_cache(maxsize=8)
def _groups(farm: DirectFarm, serial: int, run: int, _failures: int, examples: int) -> list[FailureGroup]:
    """A page asks every few seconds, and a run's failures only ever grow."""
    return failure_groups.grouped((failure for _, failure in results.failures(farm.ask, serial, run)), examples)


@router.get("/jobs/{id}/failure-groups", response_model=FailureGroups)
def list_failure_groups(
    request: Request,
    farm: Farm,
    id: JobId,
    examples: Annotated[int, Query(ge=0, le=100, description="The most items shown of each group.")] = USUAL_EXAMPLES,
) -> Response:
    """Group the latest run's failures by node and cause, the largest group first."""
    row = farm.ask(jobs.find, id)
    groups = _groups(farm, row.serial, row.run, row.failures, examples)
    return reply(request, {"run": row.run, "failures": sum(group["count"] for group in groups), "groups": groups})


@router.get("/jobs/{id}/failure-groups/{group}", response_model=Page[FailedItem])
def list_failures_in_group(
    request: Request,
    farm: Farm,
    id: JobId,
    group: Annotated[str, Path(description="The group's id.")],
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Response:
    """List all the failed items of one group, in key order."""
    row = farm.ask(jobs.find, id)
    failures = results.failures(farm.ask, row.serial, row.run, read_cursor(cursor, FAILURE_PLACE))
    own = ((place, each) for place, each in failures if failure_groups.group_of(each) == group)
    found = page(((place, failure_groups.with_images(each)) for place, each in own), limit)
    if not (found["items"] or cursor):
        raise failure_groups.no_such_group(id, [group])
    return reply(request, found)
