"""The routes that change jobs."""

from typing import Annotated, Any

from fastapi import Query, Request, Response
from pydantic import Field

from flowq.protocol.farm import Pruned
from flowq.protocol.job_defaults import MAX_PRIORITY, MIN_PRIORITY
from flowq.protocol.jobs import AcceptedJob, Job, OnError
from flowq.server.submitting import admission
from flowq.server.wire.encoding import reply
from flowq.server.wire.models import Answer, Body
from flowq.server.wire.paging import Number
from flowq.server.wire.routing import Farm, JobId, api_router

router = api_router("jobs")


@router.post("/jobs", response_model=AcceptedJob)
def submit_job(request: Request, farm: Farm, body: admission.NewJob) -> Response:
    """Submit a workflow as a job.

    The answer is the job, with its `warnings`. A refusal lists every problem.
    """
    return reply(request, admission.admit(farm, body))


@router.post("/internal/preview-update", include_in_schema=False)
def preview_update(request: Request, farm: Farm, body: admission.NewJob) -> Response:
    """For `generate --update --dry-run`. In other workflows it would miss the images that follow from new ones."""
    return reply(request, admission.preview_update(farm, body))


class Push(Body):
    name: str
    """The name of one of the job's `flowq.input.Stream` nodes."""
    values: list[Any] = Field(default=[])
    """The items to add."""
    end: bool = False
    """End the stream after these."""
    start: Number | None = None
    """The first value's position. With it, the same push again adds nothing."""


class Pushed(Answer):
    count: int


@router.post("/jobs/{id}/push", response_model=Pushed)
def push_values(request: Request, farm: Farm, id: JobId, body: Push) -> Response:
    """Add items to one of a job's input streams, or end that stream.

    The answer's `count` is how many items the stream has.
    """
    count = admission.push(farm, id, body.name, body.values, end=body.end, start=body.start)
    return reply(request, Pushed(count=count))


@router.post("/jobs/{id}/cancel", response_model=Job)
def cancel_job(request: Request, farm: Farm, id: JobId) -> Response:
    """Cancel a job, and keep what it has finished.

    The job has `request` set until it has stopped.
    """
    return reply(request, farm.stop(id, "cancel"))


@router.post("/jobs/{id}/pause", response_model=Job)
def pause_job(
    request: Request,
    farm: Farm,
    id: JobId,
    now: Annotated[bool, Query(description="Give up running work instead of waiting for it.")] = False,
) -> Response:
    """Pause a job once its running work has finished."""
    return reply(request, farm.stop(id, "interrupt" if now else "pause"))


class Changes(Body):
    on_error: OnError | None = None
    retries: int | None = Field(default=None, ge=0)
    fail_fast: int | None = Field(default=None, ge=0)
    priority: int | None = Field(default=None, ge=MIN_PRIORITY, le=MAX_PRIORITY)
    window: int | None = Field(default=None, ge=1)
    max_pending_keys: int | None = Field(default=None, ge=1)
    max_pending_messages_per_key: int | None = Field(default=None, ge=1)
    notify: str | None = None
    """An address that FLOWQ_NOTIFY_URLS lists, or `none`."""


@router.post("/jobs/{id}/resume", response_model=AcceptedJob)
def resume_job(request: Request, farm: Farm, id: JobId, changes: Changes | None = None) -> Response:
    """Start a new run for a job's failed and unfinished items.

    The body may change the job's options. A job that is under way takes the changes and starts no new run, or answers
    409 if one of them cannot change within a run.
    """
    admission.check_notify(farm, changes.notify if changes else None)
    return reply(request, farm.resume(id, changes.model_dump(exclude_none=True) if changes else None))


class Pruning(Body):
    older_than: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    """Remove the jobs that ended at least this many seconds ago."""
    job_ids: list[str] = Field(default=[], max_length=10_000)
    """Remove these jobs."""
    dry_run: bool = False
    """Only say what would be removed."""
    keep_blobs: bool = False
    """Remove only the jobs, and leave their blobs to a later prune."""


@router.post("/prune", response_model=Pruned)
def prune(request: Request, farm: Farm, body: Pruning) -> Response:
    """Remove jobs, and the blobs that nothing refers to."""
    return reply(request, farm.prune(body.older_than, body.job_ids, dry_run=body.dry_run, keep_blobs=body.keep_blobs))
