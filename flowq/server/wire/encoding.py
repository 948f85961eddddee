"""Requests and answers in JSON or in msgpack. Only msgpack keeps every value exactly."""

import json
from collections.abc import AsyncIterator
from typing import Any

import msgpack
from fastapi import Request, Response
from pydantic import BaseModel
from starlette.requests import HTTPConnection

from flowq.protocol.errors import FlowqError, RequestTooLarge
from flowq.protocol.values import MSGPACK, json_line, pack, unpack
from flowq.server import limits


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
    """The body as it arrives. Raises RequestTooLarge, with `remedy`, once it is known to exceed `most` bytes."""
    too_large = RequestTooLarge(f"The request is larger than {most >> 20:,} MiB, the limit. {remedy}")
    declared, size = request.headers.get("content-length", ""), 0
    if declared.isdecimal() and int(declared) > most:
        raise too_large
    async for block in request.stream():
        if (size := size + len(block)) > most:
            raise too_large
        yield block
