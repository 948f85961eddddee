"""Serves `/docs`: the OpenAPI document in Swagger UI, with no file from another host."""

from importlib.resources import files

from fastapi import APIRouter, Request, Response

from flowq.protocol.errors import NotFound
from flowq.server.dashboard import file_response

router = APIRouter(include_in_schema=False)

_PACKAGES = dict.fromkeys(("index.html", "start.js", "reference.css"), __name__) | dict.fromkeys(
    ("swagger-ui-bundle.js", "swagger-ui.css"), "fastapi_swagger.resources"
)


@router.get("/docs")
def reference(request: Request) -> Response:
    return reference_file(request, "index.html")


@router.get("/docs/{name}")
def reference_file(request: Request, name: str) -> Response:
    if name not in _PACKAGES:
        raise NotFound(f'The API\'s page has no file "{name:.100}". It starts at /docs.')
    return file_response(request, name, files(_PACKAGES[name]).joinpath(name).read_bytes())
