"""The routes of an operator: priority, draining, unloading, the timeline and costs."""

from typing import Annotated

from fastapi import Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from flowq.protocol.farm import SlotView
from flowq.protocol.job_defaults import MAX_PRIORITY, MIN_PRIORITY
from flowq.protocol.jobs import Job
from flowq.protocol.operating import Costs, Timeline, Unloaded
from flowq.server.wire.routing import Farm, JobId, api_router, reply
from flowq.store.timeline import KEPT_HOURS

router = api_router("farm")


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, use_attribute_docstrings=True)


class Priority(_Body):
    priority: int = Field(ge=MIN_PRIORITY, le=MAX_PRIORITY)
    """A higher job gets the slots first."""


@router.post("/jobs/{id}/priority", response_model=Job)
def set_priority(request: Request, farm: Farm, id: JobId, body: Priority) -> Response:
    """Change a job's priority, and nothing else. A job that has stopped stays so, and has it when it is resumed."""
    return reply(request, farm.operator.set_priority(id, body.priority))


class Drain(_Body):
    name: str
    """Of a slot, a worker or a host."""
    undo: bool = False


@router.post("/drain", response_model=list[SlotView])
def drain(request: Request, farm: Farm, body: Drain) -> Response:
    """Give those slots nothing new. Each is `draining` until it has no work left, and then `drained`."""
    return reply(request, [slot.model_dump() for slot in farm.operator.drain(body.name, body.undo)])


class Unload(_Body):
    name: str | None = None
    """Of a slot, a worker or a host. Without it, every slot is asked."""


@router.post("/unload", response_model=list[Unloaded])
def unload(request: Request, farm: Farm, body: Unload | None = None) -> Response:
    """Have idle slots free their models. It waits up to half a minute for them."""
    return reply(request, [each.model_dump() for each in farm.operator.unload(body.name if body else None)])


@router.get("/timeline", response_model=Timeline)
def get_timeline(
    request: Request, farm: Farm, hours: Annotated[float, Query(gt=0, le=KEPT_HOURS, description="Up to now.")] = 24
) -> Response:
    """Where each slot's time has gone, and for which job. Slots that have left are in it too."""
    return reply(request, farm.operator.timeline(hours))


@router.get("/costs", response_model=Costs)
def get_costs(
    request: Request, farm: Farm, limit: Annotated[int, Query(ge=1, le=1000, description="Of the newest jobs.")] = 50
) -> Response:
    """Slot time and cost by job, by model and for 1,000 images."""
    return reply(request, Costs.of(farm.jobs(limit)))
