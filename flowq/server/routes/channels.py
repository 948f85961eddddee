"""Lets a client read what a job's nodes publish on a channel."""

import asyncio
import time
from functools import partial
from typing import Annotated, Any

from anyio import to_thread
from fastapi import Path, Query, Request, Response

from flowq.bus.channels import LINGER_SECONDS, RedisChannels
from flowq.bus.connection import BusError, failure_text
from flowq.farm.direct import DirectFarm
from flowq.protocol.errors import Conflict, FarmUnavailable
from flowq.protocol.jobs import ACTIVE, Job
from flowq.protocol.values import unpack
from flowq.sdk.channels import CLOSED
from flowq.server.wire.encoding import reply
from flowq.server.wire.models import Answer
from flowq.server.wire.paging import MAX_NUMBER
from flowq.server.wire.routing import Farm, JobId, api_router
from flowq.store import reading

router = api_router("jobs")

_POLL_SECONDS = 0.1


class ChannelPage(Answer):
    messages: list[Any]
    run: int
    after: int
    """Send this and `run` for the next messages."""
    ended: bool
    """No more will come: the channel is closed, or the run is over."""


def _stopped_for(farm: DirectFarm, job: Job) -> float:
    """By its last event, since a paused job has no `ended_at`."""
    (last,) = farm.ask(reading.events, farm.serial(job.id), job.last_seq - 1, 1)
    return time.time() - last["time"]


def _page(farm: DirectFarm, job_id: str, channel: str, run: int | None, after: int) -> ChannelPage:
    job = farm.job(job_id)  # First, so that a run which is over has published everything.
    run, last_begun = run or job.run, job.run - (job.status == "queued")
    last_ended = job.run - (job.status in ACTIVE)
    try:
        bus = farm.bus()
        looked = bus and RedisChannels(bus).look(job_id, channel, after, run == last_begun, run == last_ended)
    except BusError as error:
        raise FarmUnavailable(f"Redis is unavailable: {failure_text(error)}. Try again once it is back.") from None
    found, last = looked or ([], 0)
    is_gone = not last and (run < last_ended or (job.status not in ACTIVE and _stopped_for(farm, job) > LINGER_SECONDS))
    if is_gone or (found[0][0] != after + 1 if found else last < after):
        if job.status in ACTIVE and farm.job(job_id).status not in ACTIVE:  # It has been set aside meanwhile.
            return _page(farm, job_id, channel, run, after)
        raise Conflict(
            f'The channel "{channel:.100}" no longer has the messages after number {after:,}. Redis keeps its latest '
            "100,000, until half a minute after the run. Read sooner, or make them results of the job."
        )
    closed_at = next((place for place, (_, message) in enumerate(found) if message == CLOSED), None)
    messages = [unpack(message) for _, message in found[:closed_at]]
    ended = closed_at is not None or (run <= last_ended and after + len(found) >= last)
    return ChannelPage.model_construct(messages=messages, run=run, after=after + len(messages), ended=ended)


@router.get("/jobs/{id}/channels/{name:path}", response_model=ChannelPage)
async def read_channel(
    request: Request,
    farm: Farm,
    id: JobId,
    name: Annotated[str, Path(description="The channel's name.")],
    after: Annotated[int, Query(ge=0, le=MAX_NUMBER, description="How many messages the reader has.")] = 0,
    run: Annotated[int | None, Query(ge=1, le=MAX_NUMBER, description="Which run's. By default, the latest.")] = None,
    wait: Annotated[float, Query(ge=0, le=60, description="Seconds to wait for a message.")] = 15,
) -> Response:
    """Wait for the next messages that a job's nodes publish on a channel.

    The answer has `messages`, `run`, `after` and `ended`. Send `run` and `after` back for the next ones. Each run's
    channels start empty.
    """
    notifier, deadline = request.app.state.notifier, time.monotonic() + wait
    while True:
        page = await to_thread.run_sync(partial(_page, farm, id, name, run, after), limiter=notifier.readers)
        if page.messages or page.ended or time.monotonic() >= deadline or notifier.closing:
            return reply(request, dict(page))
        if await request.is_disconnected():
            return Response(status_code=204)
        run = page.run
        await asyncio.sleep(_POLL_SECONDS)
