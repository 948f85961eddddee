"""The routes of an operator: priority, draining, unloading, the timeline and costs."""

from typing import Annotated

from fastapi import Query, Request, Response
from pydantic import Field

from flowq.protocol.farm import SlotView
from flowq.protocol.job_defaults import MAX_PRIORITY, MIN_PRIORITY
from flowq.protocol.jobs import Job
from flowq.protocol.operating import Costs, Timeline, Unloaded
from flowq.server.wire.encoding import reply
from flowq.server.wire.models import Body
from flowq.server.wire.routing import Farm, JobId, api_router
from flowq.store.timeline import KEPT_HOURS

router = api_router("farm")


class Priority(Body):
    priority: int = Field(ge=MIN_PRIORITY, le=MAX_PRIORITY)
    """A higher job gets the slots first."""


@router.post("/jobs/{id}/priority", response_model=Job)
def set_priority(request: Request, farm: Farm, id: JobId, body: Priority) -> Response:
    """Change a job's priority.

    A job that has stopped is not resumed by this.
    """
    return reply(request, farm.operator.set_priority(id, body.priority))


class Drain(Body):
    name: str
    """The name of a slot, a worker or a host."""
    undo: bool = False
    """Let it take work again."""


@router.post("/drain", response_model=list[SlotView])
def drain(request: Request, farm: Farm, body: Drain) -> Response:
    """Give a slot, a worker or a host no new work.

    The answer lists those slots. Each is `draining` until it has no work left, and then `drained`.
    """
    return reply(request, [slot.model_dump() for slot in farm.operator.drain(body.name, body.undo)])


class Unload(Body):
    name: str | None = None
    """The name of a slot, a worker or a host. Without it, every slot is asked."""


@router.post("/unload", response_model=list[Unloaded])
def unload(request: Request, farm: Farm, body: Unload | None = None) -> Response:
    """Have idle slots free their models.

    The request waits up to half a minute for them.
    """
    return reply(request, [each.model_dump() for each in farm.operator.unload(body.name if body else None)])


@router.get("/timeline", response_model=Timeline)
def get_timeline(
    request: Request,
    farm: Farm,
    hours: Annotated[float, Query(gt=0, le=KEPT_HOURS, description="How far back to go.")] = 24,
) -> Response:
    """Get what each slot has been doing, and for which job.

    Slots that have left are included.
    """
    return reply(request, farm.operator.timeline(hours))


@router.get("/costs", response_model=Costs)
def get_costs(
    request: Request, farm: Farm, limit: Annotated[int, Query(ge=1, le=1000, description="How many jobs.")] = 50
) -> Response:
    """Get the newest jobs' slot time and cost: by job, by model and for 1,000 images."""
    return reply(request, Costs.of(farm.jobs(limit)))
