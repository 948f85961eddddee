"""Puts the routes together behind the token check, and turns each kind of error into its status."""

import logging
from typing import Any

from anyio import CapacityLimiter
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

import flowq
from flowq.farm.direct import DirectFarm
from flowq.protocol.errors import INTERNAL, FarmUnavailable, FlowqError, NotFound
from flowq.protocol.liveness import Liveness
from flowq.protocol.logs import redacted
from flowq.server import dashboard, reference
from flowq.server.access import sessions
from flowq.server.access.middleware import AccessMiddleware
from flowq.server.access.tokens import Tokens
from flowq.server.generating import routes as generating
from flowq.server.notifier import EventNotifier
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
from flowq.server.thumbnails import ThumbnailCache
from flowq.server.websocket import connection as websocket
from flowq.server.wire.routing import problem, refusal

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


async def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, FlowqError):
        return refusal(error)
    if isinstance(error, RequestValidationError):
        faults = (f"{'.'.join(map(str, fault['loc'])):.200}: {fault['msg']}." for fault in error.errors())
        return refusal(FlowqError(*faults))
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
        return refusal(
            FarmUnavailable(f"The farm's storage is failing: {redacted(str(error))}. Try again once it works.")
        )
    return problem(500, INTERNAL, ["The server failed. Its log says why."], {"Connection": "close"})


class _Api(FastAPI):
    def openapi(self) -> dict[str, Any]:
        schema = super().openapi()
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        schema["security"] = [{"token": []}]
        return schema


def create_app(farm: DirectFarm, tokens: Tokens, liveness: Liveness | None = None) -> FastAPI:
    app = _Api(
        title="flowq",
        version=flowq.__version__,
        description="Bodies and answers are JSON, or msgpack with `Content-Type` and `Accept: application/msgpack`.",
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
        app.add_exception_handler(kind, _explain)
    for router in _ROUTERS:
        app.include_router(router)
    return app
