"""Requests and answers in JSON or in msgpack, which alone keeps every value exactly, and errors in one form."""

import json
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from typing import Annotated, Any

import msgpack
from fastapi import APIRouter, Depends, Path, Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool
from starlette.requests import HTTPConnection

from flowq.farm.direct import DirectFarm
from flowq.protocol.errors import HTTP_STATUSES, FlowqError, RequestTooLarge
from flowq.protocol.values import MSGPACK, json_line, pack, unpack
from flowq.server import limits

READ_ONLY = "This token may only read. Use the farm's full token."
_MOST_PROBLEMS = 200


class Problem(BaseModel):
    code: str = Field(examples=[kind.code for kind in HTTP_STATUSES])
    """The kind of error, for a program. Unlike the texts, it is the same in every release."""
    error: str
    problems: list[str]
    """Each fault by itself. `error` is all of them."""


def problem(status: int, code: str, problems: list[str], headers: Mapping[str, str] | None = None) -> Response:
    listed = problems[:_MOST_PROBLEMS]
    body = json_line({"code": code, "error": "\n".join(listed), "problems": listed})
    return Response(body, status, headers, "application/json")


def refusal(error: FlowqError, headers: Mapping[str, str] | None = None) -> Response:
    status = next(HTTP_STATUSES[kind] for kind in type(error).__mro__ if kind in HTTP_STATUSES)
    return problem(status, error.code, error.problems, headers)


def wants_msgpack(request: HTTPConnection) -> bool:
    return MSGPACK in request.headers.get("accept", "")


def reply(request: Request, value: Any, status: int = 200) -> Response:
    """`value` is plain data or a model. It is not validated again, since it may hold what pydantic would alter."""
    value = value.model_dump(mode="json") if isinstance(value, BaseModel) else value
    if wants_msgpack(request):
        return Response(pack(value), status, media_type=MSGPACK)
    return Response(json_line(value), status, media_type="application/json")


def decode(content: bytes | str, *, packed: bool) -> Any:
    try:
        document = unpack(content) if packed and isinstance(content, bytes) else json.loads(content)
    except (RecursionError, msgpack.StackError):
        raise limits.too_deep() from None
    except (ValueError, TypeError, OverflowError) as error:
        raise FlowqError(f"The request is not {'msgpack' if packed else 'JSON'}: {error!s:.200}.") from None
    limits.check_shape(document)
    return document


async def blocks_of(request: Request, most: int, remedy: str) -> AsyncIterator[bytes]:
    too_large = RequestTooLarge(f"The request is larger than {most >> 20:,} MiB, the limit. {remedy}")
    declared, size = request.headers.get("content-length", ""), 0
    if declared.isdecimal() and int(declared) > most:
        raise too_large
    async for block in request.stream():
        if (size := size + len(block)) > most:
            raise too_large
        yield block


class _Decoded(Request):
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
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def decoding(request: Request) -> Response:
            remedy = "Upload files to /api/blobs, and refer to them."
            content = b"".join([block async for block in blocks_of(request, limits.BODY_BYTES, remedy)])
            packed = "msgpack" in request.headers.get("content-type", "")
            document = await run_in_threadpool(decode, content, packed=packed) if content else None
            return await handle(_Decoded(request, document))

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
    faults: dict[int | str, dict[str, Any]] = {
        status: {"model": Problem, "description": meaning} for status, meaning in _FAULTS.items()
    }
    return APIRouter(prefix="/api", tags=[tag], route_class=_Route, responses=faults)


async def farm_of(connection: HTTPConnection) -> DirectFarm:
    farm: DirectFarm = connection.app.state.farm
    return farm


Farm = Annotated[DirectFarm, Depends(farm_of)]
JobId = Annotated[str, Path(description="The job's id.")]
