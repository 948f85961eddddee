"""The router that the routes under /api use, and the parameters that most of them take."""

from collections.abc import Callable, Coroutine
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Request, Response
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool
from starlette.requests import HTTPConnection

from flowq.farm.direct import DirectFarm
from flowq.server import limits
from flowq.server.wire.encoding import blocks_of, decode
from flowq.server.wire.errors import Problem
from flowq.server.wire.paging import MAX_NUMBER


class _DecodedRequest(Request):
    """To FastAPI, which validates it, every body looks like JSON."""

    def __init__(self, request: Request, document: Any) -> None:
        headers = [header for header in request.scope["headers"] if header[0] != b"content-type"]
        scope = {**request.scope, "headers": [*headers, (b"content-type", b"application/json")]}
        super().__init__(scope, request.receive)
        self._document = document

    async def body(self) -> bytes:
        return b"" if self._document is None else b"{}"

    async def json(self) -> Any:
        return self._document


class _Route(APIRoute):
    """Reads a body within the limits, as JSON or msgpack, before FastAPI validates it."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def decoding(request: Request) -> Response:
            remedy = "Upload files to /api/blobs, and refer to them."
            content = b"".join([block async for block in blocks_of(request, limits.BODY_BYTES, remedy)])
            packed = "msgpack" in request.headers.get("content-type", "")
            document = await run_in_threadpool(decode, content, packed=packed) if content else None
            return await handle(_DecodedRequest(request, document))

        return decoding if self.body_field else handle


_FAULTS = {
    401: "No valid token.",
    403: "The token may only read.",
    404: "There is no such thing.",
    409: "It does not fit what is there.",
    413: "It is over a limit.",
    422: "The request is not valid. Nothing was changed.",
    429: "Too many wrong tokens have come from this address. `Retry-After` says when to try again.",
    503: "The database or the blob store is unavailable. The same request may be sent again.",
}


def api_router(tag: str) -> APIRouter:
    """`tag` is one of `openapi.SUBJECTS`."""
    faults: dict[int | str, dict[str, Any]] = {
        status: {"model": Problem, "description": meaning} for status, meaning in _FAULTS.items()
    }
    return APIRouter(prefix="/api", tags=[tag], route_class=_Route, responses=faults)


async def _farm_of(connection: HTTPConnection) -> DirectFarm:
    farm: DirectFarm = connection.app.state.farm
    return farm


Farm = Annotated[DirectFarm, Depends(_farm_of)]
JobId = Annotated[str, Path(description="The job's id.")]
AssetNumber = Annotated[int, Path(ge=1, le=MAX_NUMBER, description="The image's number in its job.")]
