"""The routes that change jobs."""

from typing import Annotated, Any

from fastapi import Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from flowq.protocol.farm import Pruned
from flowq.protocol.job_defaults import MAX_PRIORITY, MIN_PRIORITY
from flowq.protocol.jobs import AcceptedJob, Job, OnError
from flowq.server.submitting import admission
from flowq.server.wire.paging import Number
from flowq.server.wire.routing import Farm, JobId, api_router, reply

router = api_router("jobs")


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, use_attribute_docstrings=True)


@router.post("/jobs", response_model=AcceptedJob)
def submit_job(request: Request, farm: Farm, body: admission.NewJob) -> Response:
    """Check a workflow, pin its files and queue it. A refusal lists every problem."""
    return reply(request, admission.admit(farm, body))


@router.post("/internal/preview-update", include_in_schema=False)
def preview_update(request: Request, farm: Farm, body: admission.NewJob) -> Response:
    """For `generate --update --dry-run`. In other workflows it would miss the images that follow from new ones."""
    return reply(request, admission.preview_update(farm, body))


class Push(_Body):
    name: str
    """Of one of the job's flowq.input.Stream nodes."""
    values: list[Any] = []
    end: bool = False
    start: Number | None = None
    """The first value's position. With it, the same push again adds nothing."""


class Pushed(BaseModel):
    count: int


@router.post("/jobs/{id}/push", response_model=Pushed)
def push_values(request: Request, farm: Farm, id: JobId, body: Push) -> Response:
    """Add items to a stream, or end it. The answer is how many it has."""
    count = admission.push(farm, id, body.name, body.values, end=body.end, start=body.start)
    return reply(request, Pushed(count=count))


@router.post("/jobs/{id}/cancel", response_model=Job)
def cancel_job(request: Request, farm: Farm, id: JobId) -> Response:
    """What is done is kept. The job has `request` set until it has stopped."""
    return reply(request, farm.stop(id, "cancel"))


@router.post("/jobs/{id}/pause", response_model=Job)
def pause_job(
    request: Request, farm: Farm, id: JobId, now: Annotated[bool, Query(description="Give up running work.")] = False
) -> Response:
    return reply(request, farm.stop(id, "interrupt" if now else "pause"))


class Changes(_Body):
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
    """Start a new run, for the failed and unfinished items. A job that is under way only takes the changes."""
    admission.check_notify(farm, changes.notify if changes else None)
    return reply(request, farm.resume(id, changes.model_dump(exclude_none=True) if changes else None))


class Pruning(_Body):
    older_than: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    """Seconds since a job ended."""
    job_ids: list[str] = Field(default=[], max_length=10_000)
    dry_run: bool = False
    keep_blobs: bool = False
    """Remove only the jobs, and leave their blobs to a later prune."""


@router.post("/prune", response_model=Pruned)
def prune(request: Request, farm: Farm, body: Pruning) -> Response:
    """Remove the named jobs, the old ones, and the blobs that nothing refers to."""
    return reply(request, farm.prune(body.older_than, body.job_ids, dry_run=body.dry_run, keep_blobs=body.keep_blobs))
