"""Serves the dashboard, which is the files in this folder as they are."""

import hashlib
from functools import cache
from importlib.resources import files
from pathlib import PurePath

from fastapi import APIRouter, Request, Response

from flowq.protocol.errors import NotFound

router = APIRouter(include_in_schema=False)

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
# With Trusted Types required and no policy allowed, the browser refuses to parse any string as HTML.
# Step previews arrive as data: addresses.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; media-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)


@cache
def _contents() -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in files(__name__).iterdir() if PurePath(file.name).suffix in _TYPES}


@router.get("/")
async def dashboard(request: Request) -> Response:
    return await dashboard_file(request, "index.html")


@router.get("/dashboard/{name}")
async def dashboard_file(request: Request, name: str) -> Response:
    if (content := _contents().get(name)) is None:
        raise NotFound(f'The dashboard has no file "{name:.100}". It starts at /.')
    return file_response(request, name, content)


def file_response(request: Request, name: str, content: bytes) -> Response:
    tag = f'"{hashlib.sha256(content).hexdigest()[:16]}"'
    headers = {"Content-Security-Policy": _POLICY, "Cache-Control": "private, no-cache", "ETag": tag}
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    return Response(content, headers=headers, media_type=_TYPES[PurePath(name).suffix])
