"""A job's events as a stream. Each reader pulls at its own pace, so a slow one holds neither the job nor a thread."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, suppress
from typing import Annotated, Any

from fastapi import Header, Query, Request, Response
from fastapi.responses import StreamingResponse

from flowq.protocol.errors import FlowqError
from flowq.protocol.events import Event, is_durable
from flowq.protocol.jobs import ACTIVE
from flowq.protocol.values import MSGPACK, json_line, pack
from flowq.server.wire.encoding import wants_msgpack
from flowq.server.wire.paging import MAX_NUMBER
from flowq.server.wire.routing import Farm, JobId, api_router

router = api_router("jobs")

_SSE = "text/event-stream"
_ANSWERS: dict[int | str, dict[str, Any]] = {
    200: {"content": {_SSE: {}, MSGPACK: {}}},
    204: {"description": "The job has stopped, and there is nothing after that `job_seq`."},
}


def _server_sent(batch: list[Event]) -> bytes:
    ids = (f"id: {event['job_seq']}\n" if is_durable(event) else "" for event in batch)
    text = "".join(f"{id}data: {json_line(event)}\n\n" for id, event in zip(ids, batch, strict=True))
    return (text or ":\n\n").encode()


async def _encoded(batches: AsyncGenerator[list[Event]], packed: bool) -> AsyncIterator[bytes]:
    yield pack([]) if packed else b"retry: 1000\n\n"
    # When the database goes away, the reader comes back as after any other disconnect, and is then told why.
    with suppress(FlowqError):
        async with aclosing(batches):
            async for batch in batches:
                yield pack(batch) if packed else _server_sent(batch)


@router.get("/jobs/{id}/events", response_class=Response, responses=_ANSWERS)
def follow_events(
    request: Request,
    farm: Farm,
    id: JobId,
    after: Annotated[int, Query(ge=0, le=MAX_NUMBER, description="The last `job_seq` that the reader has.")] = 0,
    last_event_id: Annotated[
        int | None, Header(ge=0, le=MAX_NUMBER, description="This header replaces `after`.")
    ] = None,
    recent: Annotated[bool, Query(description="Also the display-only events that Redis still holds.")] = False,
    heartbeat: Annotated[float, Query(ge=0.5, le=60, description="Seconds between signs of life.")] = 15,
) -> Response:
    """Follow a job's events until it stops.

    They come as server-sent events, with no gap or repeat. In msgpack, they come as one array of events after another.
    """
    after, job = after if last_event_id is None else last_event_id, farm.job(id)
    if job.status not in ACTIVE and after >= job.last_seq:
        return Response(status_code=204)  # Which is what stops an EventSource from coming back.
    batches = request.app.state.notifier.stream(id, farm.follower(id, after, recent=recent), heartbeat)
    packed = wants_msgpack(request)
    return StreamingResponse(_encoded(batches, packed), 200, {"X-Accel-Buffering": "no"}, MSGPACK if packed else _SSE)
