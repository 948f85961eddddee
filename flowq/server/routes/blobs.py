"""The routes that move files. A blob's type comes from its content, and only a raster image is ever shown inline."""

import hashlib
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Any, BinaryIO, cast

from anyio import to_thread
from fastapi import Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from flowq.protocol.errors import FlowqError, NotFound, PermanentError
from flowq.protocol.values import BlobReference
from flowq.sdk.images.decoding import read_header
from flowq.sdk.interfaces import Blobs
from flowq.server import limits
from flowq.server.stored_files import SHA256, Hash, format_of, missing_blobs
from flowq.server.wire.encoding import blocks_of, reply
from flowq.server.wire.models import Answer
from flowq.server.wire.routing import Farm, api_router

router = api_router("blobs")

Sha256 = Annotated[str, Path(pattern=SHA256, description="The SHA-256 of the file's content.")]

_BLOCK = 1 << 20
_MP4_BRANDS, _MATROSKA = (b"iso", b"mp4", b"avc", b"M4V", b"qt "), b"\x1a\x45\xdf\xa3"
_RANGE = re.compile(r"bytes=([0-9]{0,18})-([0-9]{0,18})")
_BINARY = {"schema": {"type": "string", "format": "binary"}}
_CONTENT = {"content": dict.fromkeys(("application/octet-stream", "image/*", "video/*"), _BINARY)}
_FILE: dict[int | str, dict[str, Any]] = {200: _CONTENT}
_FILE_OR_PART = _FILE | {206: {"description": "The range that was asked for."} | _CONTENT}


def _headers(tag: str) -> dict[str, str]:
    policy = "default-src 'none'; style-src 'unsafe-inline'; sandbox"
    return {
        "ETag": f'"{tag}"',
        "Cache-Control": "private, max-age=31536000, immutable",
        "Content-Security-Policy": policy,
    }


def _missing(sha256: str) -> NotFound:
    return NotFound(f"There is no blob {sha256}. It was never uploaded, or has been pruned.")


def _media_type(start: bytes) -> str:
    if format := format_of(start):
        return f"image/{format}"
    if start[4:8] == b"ftyp" and start[8:11] in _MP4_BRANDS:
        return "video/mp4"
    return "video/webm" if start.startswith(_MATROSKA) else "application/octet-stream"


def _asked_range(request: Request, sha256: str, size: int) -> range | None:
    """The bytes that a video's player asks for. HTTP lets a server ignore several ranges, or one outside the file."""
    asked = _RANGE.fullmatch(request.headers.get("range", ""))
    if not asked or request.headers.get("if-range", f'"{sha256}"') != f'"{sha256}"':
        return None
    first, last = asked.groups()
    if not first:
        return range(max(size - int(last), 0), size) if last else None
    return range(int(first), min(int(last) + 1, size) if last else size)


def _blocks(file: BinaryIO, length: int) -> Iterator[bytes]:
    with file:
        while length and (block := file.read(min(length, _BLOCK))):
            length -= len(block)
            yield block


@router.get("/blobs/{sha256}", response_class=Response, responses=_FILE_OR_PART)
def get_blob(request: Request, farm: Farm, sha256: Sha256) -> Response:
    """Download a file, or with a `Range` header one part of it."""
    try:
        file = farm.blobs.open(sha256)
    except FileNotFoundError:
        raise _missing(sha256) from None
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(16)
    format = format_of(start)
    disposition = f'inline; filename="{sha256[:12]}.{format}"' if format else f'attachment; filename="{sha256[:12]}"'
    headers = _headers(sha256) | {"Content-Disposition": disposition, "Accept-Ranges": "bytes"}
    if part := _asked_range(request, sha256, size):
        headers["Content-Range"], status = f"bytes {part[0]}-{part[-1]}/{size}", 206
    else:
        part, status = range(size), 200
    file.seek(part.start)
    headers["Content-Length"], blocks = str(len(part)), _blocks(file, len(part))
    if len(part) > _BLOCK:
        return StreamingResponse(blocks, status, headers, _media_type(start))
    return Response(b"".join(blocks), status, headers, _media_type(start))


@router.get("/blobs/{sha256}/thumbnail", response_class=Response, responses=_FILE)
async def get_thumbnail(
    request: Request,
    farm: Farm,
    sha256: Sha256,
    size: Annotated[int, Query(ge=16, le=1024, description="The longer side, at most.")] = 256,
) -> Response:
    """Get a small WebP copy of an image."""
    state = request.app.state
    try:
        made = state.thumbnails.cached(sha256, size) or await to_thread.run_sync(
            state.thumbnails.make, farm.blobs, sha256, size, limiter=state.decoders
        )
    except FileNotFoundError:
        raise _missing(sha256) from None
    return Response(made, headers=_headers(f"{sha256}-{size}"), media_type="image/webp")


class Reference(Answer):
    """It stands for the file in a workflow, a parameter or a pushed value."""

    type: str
    """`image` or `file`."""
    sha256: str
    size: int
    name: str | None = None
    format: str | None = None
    width: int | None = None
    height: int | None = None


def _store(blobs: Blobs, file: BinaryIO, name: str, expected: str | None) -> BlobReference:
    file.seek(0)
    if expected and hashlib.file_digest(cast(Any, file), "sha256").hexdigest() != expected:
        raise FlowqError(f"The upload's SHA-256 is not {expected}, so it was not stored. Send it again.")
    file.seek(0)
    sha256, size = blobs.put_stream(file)
    reference: BlobReference = {"type": "file", "sha256": sha256, "size": size, "name": name}
    with suppress(PermanentError):
        file.seek(0)
        format, (width, height) = read_header(file, name)
        reference |= {"type": "image", "format": format, "width": width, "height": height}
    return reference


@router.post(
    "/blobs",
    status_code=201,
    response_model=Reference,
    openapi_extra={"requestBody": {"content": {"application/octet-stream": _BINARY}}},
)
async def upload_blob(
    request: Request,
    farm: Farm,
    name: Annotated[str, Query(max_length=255, description="A table's format is told from its ending.")] = "upload",
    sha256: Annotated[str | None, Query(pattern=SHA256, description="Refuse content with another hash.")] = None,
) -> Response:
    """Upload a file, which is the request's whole body.

    The answer stands for the file in a workflow, a parameter, a pushed value or a request to `/api/generate`. Unless a
    job then names it, `flowq prune` may remove it after an hour.
    """
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise FlowqError("Send the file itself as the body, not a form: curl --data-binary @FILE.")
    with tempfile.SpooledTemporaryFile(8 * _BLOCK) as file:
        async for block in blocks_of(request, limits.UPLOAD_BYTES, "Put the file in one of FLOWQ_ROOTS."):
            file.write(block)
        return reply(request, await to_thread.run_sync(_store, farm.blobs, cast(BinaryIO, file), name, sha256), 201)


class Hashes(BaseModel):
    sha256: list[Hash] = Field(max_length=limits.PAGE, description="The files' hashes.")


@router.post("/missing-blobs", response_model=Hashes)
def find_missing_blobs(request: Request, farm: Farm, body: Hashes) -> Response:
    """Find out which files need uploading.

    Those that the farm already has count as just written, which shields them from pruning.
    """
    return reply(request, {"sha256": missing_blobs(farm.blobs, body.sha256)})
