"""flowq's whole public Python API. Every other module is internal.

Names load on first use, so that a node pack or `flowq --help` pays for neither Celery nor SQLAlchemy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowq.client.asynchronous import AsyncClient, AsyncJobHandle
    from flowq.client.blocking import Client
    from flowq.client.handles import JobHandle
    from flowq.client.result import Result
    from flowq.client.view import View
    from flowq.embedded.run import run
    from flowq.graph.builder import Workflow
    from flowq.protocol.errors import (
        Conflict,
        FarmUnavailable,
        FlowqError,
        FlowqWarning,
        Forbidden,
        NotFound,
        PermanentError,
        RateLimited,
        RequestTooLarge,
        Unauthorized,
    )
    from flowq.protocol.farm import SlotView
    from flowq.protocol.jobs import Job
    from flowq.protocol.models import Fingerprint
    from flowq.protocol.operating import Costs, Timeline, Unloaded
    from flowq.protocol.reruns import FailedItem, FailureGroup, RedoneJob
    from flowq.protocol.review_views import FieldValues, Grid, JobFields, MarkChange, MarkCounts
    from flowq.sdk.context import Context
    from flowq.sdk.decorators import batch, node, stream_node
    from flowq.sdk.engines.interface import Drawn, Engine, ImageRequest, ModelDefaults
    from flowq.sdk.engines.plugin import EnginePlugin
    from flowq.sdk.kinds import aggregate, chunk, forward, iteration, single
    from flowq.sdk.media import File, Image
    from flowq.sdk.streams import Envelope, Inputs, Outputs
    from flowq.sweeps.dry_run import DryRun
    from flowq.testing.tester import NodeTester

__version__ = "0.2.0"

__all__ = [
    "AsyncClient",
    "AsyncJobHandle",
    "Client",
    "Conflict",
    "Context",
    "Costs",
    "Drawn",
    "DryRun",
    "Engine",
    "EnginePlugin",
    "Envelope",
    "FailedItem",
    "FailureGroup",
    "FarmUnavailable",
    "FieldValues",
    "File",
    "Fingerprint",
    "FlowqError",
    "FlowqWarning",
    "Forbidden",
    "Grid",
    "Image",
    "ImageRequest",
    "Inputs",
    "Job",
    "JobFields",
    "JobHandle",
    "MarkChange",
    "MarkCounts",
    "ModelDefaults",
    "NodeTester",
    "NotFound",
    "Outputs",
    "PermanentError",
    "RateLimited",
    "RedoneJob",
    "RequestTooLarge",
    "Result",
    "SlotView",
    "Timeline",
    "Unauthorized",
    "Unloaded",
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
    "client.asynchronous": ("AsyncClient", "AsyncJobHandle"),
    "client.blocking": ("Client",),
    "client.handles": ("JobHandle",),
    "client.result": ("Result",),
    "client.view": ("View",),
    "embedded.run": ("run",),
    "graph.builder": ("Workflow",),
    "protocol.errors": (
        "Conflict",
        "FarmUnavailable",
        "FlowqError",
        "FlowqWarning",
        "Forbidden",
        "NotFound",
        "PermanentError",
        "RateLimited",
        "RequestTooLarge",
        "Unauthorized",
    ),
    "protocol.farm": ("SlotView",),
    "protocol.jobs": ("Job",),
    "protocol.models": ("Fingerprint",),
    "protocol.operating": ("Costs", "Timeline", "Unloaded"),
    "protocol.reruns": ("FailedItem", "FailureGroup", "RedoneJob"),
    "protocol.review_views": ("FieldValues", "Grid", "JobFields", "MarkChange", "MarkCounts"),
    "sdk.engines.plugin": ("EnginePlugin",),
    "sdk.engines.interface": ("Drawn", "Engine", "ImageRequest", "ModelDefaults"),
    "sdk.context": ("Context",),
    "sdk.decorators": ("batch", "node", "stream_node"),
    "sdk.kinds": ("aggregate", "chunk", "forward", "iteration", "single"),
    "sdk.media": ("File", "Image"),
    "sdk.streams": ("Envelope", "Inputs", "Outputs"),
    "sweeps.dry_run": ("DryRun",),
    "testing.tester": ("NodeTester",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            value = globals()[name] = getattr(import_module(f"flowq.{module}"), name)
            return value
    raise AttributeError(f"module 'flowq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
