"""Serves the dashboard: plain JavaScript modules, sent as they are in this folder, with no build step.

Start at `main.js`, which draws the frame and opens one of the pages that `pages.js` lists. `jobs/` has the list of jobs
and one job's page, `review/` its images, `submit/` the form for a new job, and `farm/` the slots, the timeline and the
costs. `common/` has what they all use, of which `dom.js` and `api.js` matter most.
"""

import hashlib
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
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


def _files_in(folder: Traversable, prefix: str = "") -> Iterator[tuple[str, bytes]]:
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _files_in(entry, f"{prefix}{entry.name}/")
        elif PurePath(entry.name).suffix in _TYPES:
            yield prefix + entry.name, entry.read_bytes()


@cache
def _contents() -> dict[str, bytes]:
    """By relative path. A request's path is only looked up here, and never reaches the file system."""
    return dict(_files_in(files(__name__)))


@router.get("/")
async def dashboard(request: Request) -> Response:
    return await dashboard_file(request, "index.html")


@router.get("/dashboard/{name:path}")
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
