"""Puts the routes together behind the token check, and turns each kind of error into its status."""

import logging

from anyio import CapacityLimiter
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

import flowq
from flowq.farm.direct import DirectFarm
from flowq.protocol.errors import INTERNAL, FlowqError, NotFound
from flowq.protocol.liveness import Liveness
from flowq.server import dashboard, reference
from flowq.server.access import sessions
from flowq.server.access.middleware import AccessMiddleware
from flowq.server.access.tokens import Tokens
from flowq.server.generating import routes as generating
from flowq.server.notifier import EventNotifier
from flowq.server.openapi import SUBJECTS, DocumentedApp
from flowq.server.routes import (
    archive,
    assets,
    blobs,
    calls,
    channels,
    control,
    events,
    jobs,
    metrics,
    operating,
    overview,
    reruns,
    review,
)
from flowq.server.stored_files import storage_failure
from flowq.server.thumbnails import ThumbnailCache
from flowq.server.websocket import connection as websocket
from flowq.server.wire.errors import SERVER_FAILED, invalid_fields, problem, refusal
from flowq.server.wire.known_fields import fields_beside

log = logging.getLogger(__name__)

_ROUTERS = (
    control.router,
    generating.router,
    jobs.router,
    reruns.router,
    archive.router,
    events.router,
    channels.router,
    assets.router,
    review.router,
    blobs.router,
    operating.router,
    overview.router,
    overview.probes,
    calls.router,
    metrics.router,
    dashboard.router,
    reference.router,
    sessions.router,
    sessions.pages,
    websocket.router,
)
_CODES = {404: NotFound.code, 405: "method_not_allowed"}


async def _error_response(request: Request, error: Exception) -> Response:
    if isinstance(error, FlowqError):
        return refusal(error)
    if isinstance(error, RequestValidationError):
        return refusal(invalid_fields(error.errors(), known=lambda place: fields_beside(request, place)))
    if isinstance(error, HTTPException):
        headers = dict(error.headers or {})
        # Starlette names only the methods of the first route with that path.
        if methods := request.app.openapi()["paths"].get(getattr(request.scope.get("route"), "path", None)):
            headers["Allow"] = ", ".join(map(str.upper, methods))
        code = _CODES.get(error.status_code, FlowqError.code)
        return problem(error.status_code, code, [f"{error.detail}. /openapi.json lists the routes."], headers)
    if isinstance(error, ClientDisconnect):
        return problem(400, FlowqError.code, ["The request was cut short. Send it again."])
    if isinstance(error, OSError):
        log.warning("Storage is failing: %s", error)
        return refusal(storage_failure(error))
    return problem(500, INTERNAL, [SERVER_FAILED], {"Connection": "close"})


def create_app(farm: DirectFarm, tokens: Tokens, liveness: Liveness | None = None) -> FastAPI:
    """The whole HTTP interface of a farm. `liveness` is the coordinator's, if one runs beside this server."""
    app = DocumentedApp(
        title="flowq",
        version=flowq.__version__,
        description="Bodies and answers are JSON, or msgpack with `Content-Type` and `Accept: application/msgpack`.",
        openapi_tags=[{"name": name, "description": text} for name, text in SUBJECTS.items()],
        # FastAPI's own pages load their scripts from a CDN, so `reference` replaces them.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.farm, app.state.tokens, app.state.notifier = farm, tokens, EventNotifier(farm)
    app.state.liveness, app.state.generating = liveness, generating.GenerateProcesses(farm)
    # A decoded image can take a gigabyte, and a gallery asks for a hundred at once.
    app.state.thumbnails, app.state.decoders = ThumbnailCache(), CapacityLimiter(2)
    app.add_middleware(AccessMiddleware, tokens=tokens)
    for kind in (FlowqError, RequestValidationError, HTTPException, ClientDisconnect, OSError, Exception):
        app.add_exception_handler(kind, _error_response)
    for router in _ROUTERS:
        app.include_router(router)
    return app
