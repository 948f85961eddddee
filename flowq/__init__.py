"""flowq's whole public Python API. Every other module is internal.

Names load on first use, so that a node pack or `flowq --help` pays for neither Celery nor SQLAlchemy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowq.client.asynchronous import AsyncClient
    from flowq.client.handles import Client
    from flowq.client.result import Result
    from flowq.client.view import View
    from flowq.embedded.run import run
    from flowq.graph.builder import Workflow
    from flowq.protocol.errors import FlowqError, FlowqWarning, PermanentError
    from flowq.protocol.models import Fingerprint
    from flowq.sdk.context import Context
    from flowq.sdk.decorators import batch, node, stream_node
    from flowq.sdk.engines import EnginePlugin
    from flowq.sdk.interfaces import Drawn, Engine, ImageRequest, ModelDefaults
    from flowq.sdk.kinds import aggregate, chunk, forward, iteration, single
    from flowq.sdk.media import File, Image
    from flowq.sdk.streams import Envelope, Inputs, Outputs

__version__ = "0.1.0"

__all__ = [
    "AsyncClient",
    "Client",
    "Context",
    "Drawn",
    "Engine",
    "EnginePlugin",
    "Envelope",
    "File",
    "Fingerprint",
    "FlowqError",
    "FlowqWarning",
    "Image",
    "ImageRequest",
    "Inputs",
    "ModelDefaults",
    "Outputs",
    "PermanentError",
    "Result",
    "View",
    "Workflow",
    "aggregate",
    "batch",
    "chunk",
    "forward",
    "iteration",
    "node",
    "run",
    "single",
    "stream_node",
]

_MODULES = {
    "client.asynchronous": ("AsyncClient",),
    "client.handles": ("Client",),
    "client.result": ("Result",),
    "client.view": ("View",),
    "embedded.run": ("run",),
    "graph.builder": ("Workflow",),
    "protocol.errors": ("FlowqError", "FlowqWarning", "PermanentError"),
    "protocol.models": ("Fingerprint",),
    "sdk.engines": ("EnginePlugin",),
    "sdk.interfaces": ("Drawn", "Engine", "ImageRequest", "ModelDefaults"),
    "sdk.context": ("Context",),
    "sdk.decorators": ("batch", "node", "stream_node"),
    "sdk.kinds": ("aggregate", "chunk", "forward", "iteration", "single"),
    "sdk.media": ("File", "Image"),
    "sdk.streams": ("Envelope", "Inputs", "Outputs"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            value = globals()[name] = getattr(import_module(f"flowq.{module}"), name)
            return value
    raise AttributeError(f"module 'flowq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
