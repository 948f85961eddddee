"""What nodes reach through their Context on a slot."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from flowq.bus.channels import RedisChannels
from flowq.bus.connection import Bus
from flowq.bus.reports import Reports
from flowq.protocol.events import NodeNotice
from flowq.protocol.models import PROCEDURAL, model_name
from flowq.protocol.roots import weights_of
from flowq.protocol.tasks import NoticeSignal, Task
from flowq.protocol.workers import WorkerSetup
from flowq.sdk.context import Context
from flowq.sdk.interfaces import Blobs, ChannelLog, Engine
from flowq_worker.clock import SlotClock
from flowq_worker.confinement import ConfinedEngine, require_inside
from flowq_worker.deadline import Deadline
from flowq_worker.engines import load_engine
from flowq_worker.held import HeldTask
from flowq_worker.inputs import InputBlobs
from flowq_worker.models import ModelCache
from flowq_worker.reporter import Reporter
from flowq_worker.shared import LINE, LOADING, SharedState
from flowq_worker.uploads import Uploader

log = logging.getLogger(__name__)

T = TypeVar("T")


class SlotRuntime:
    """The SDK's `Runtime` on a worker: the slot's device, loaded models, and the stages before and behind a call."""

    def __init__(self, setup: WorkerSetup, bus: Bus, blobs: Blobs, shared: SharedState) -> None:
        self.device, self.shared, self.clock = setup.device, shared, SlotClock(shared)
        self.inputs = InputBlobs(blobs, self.clock, shared)
        self.blobs: Blobs = self.inputs
        self.channels: ChannelLog = RedisChannels(bus)
        self.uploader, self.reporter = Uploader(self.blobs, shared), Reporter(Reports(bus), blobs, shared)
        self.models = ModelCache((setup.model_budget_gb or 0) * 2**30, setup.max_models)
        self.deadline = Deadline(shared)
        self.batch_limits: dict[bytes, int] = {}
        """The largest batch that fits, for each kind of batch that has run out of memory here."""
        self._held: HeldTask | None = None
        self._label = ""
        self._roots: Sequence[str] | None = None
        self.load_seconds = 0.0
        self.loading = False
        """Stays set when a load raises, since that is the slot's failure and not the item's."""

    def begin(self, task: Task, held: HeldTask) -> None:
        self._held, self._label, self.load_seconds, self._roots = held, task.model, 0.0, task.roots

    def wait_for_room(self, held: HeldTask | None = None) -> None:
        """Until the stage behind the call can take more, or the task is cancelled."""
        if self.uploader.is_full or self.reporter.is_full:
            with self.clock.during(LINE):
                while (self.uploader.is_full or self.reporter.is_full) and not (held and held.is_cancelled()):
                    time.sleep(0.005)

    def model(self, name: str, load: Callable[[], T], unload: Callable[[T], None] | None = None) -> T:
        model: T
        self.loading = False
        if name in self.models:
            model = self.models.get(name, self._label, load)
            return model
        began, before, self.loading = time.monotonic(), self.load_seconds, True
        try:
            with self.deadline.suspended(), self.clock.during(LOADING):
                model = self.models.get(name, self._label, load, unload)
        finally:
            self.load_seconds = before + time.monotonic() - began
            self.shared.write("models", self.models.labels)
        self.loading = False
        log.info("Loaded %s in %.1f s.", self._label or name, time.monotonic() - began)
        return model

    def engine(self, model: Any) -> Engine:
        stamp = model.get("stamp", "") if isinstance(model, dict) else ""
        name = f"engine:{model_name(model)}:{stamp}"
        if self._roots is not None:
            self.loading = False
            require_inside(weights_of(model), self._roots)
        if model_name(model) == PROCEDURAL:
            self.models.expect(name, 0)
        engine = self.model(name, lambda: load_engine(model, self.device), lambda engine: engine.unload())
        return engine if self._roots is None else ConfinedEngine(engine, self._roots)

    def notify(self, ctx: Context, event: NodeNotice) -> None:
        if event["type"] == "log_update":
            level = logging.getLevelNamesMapping().get(event["severity"].upper(), logging.INFO)
            log.log(level, "%s", event["content"], extra={"job": ctx.job, "node": ctx.node, "key": list(ctx.key)})
        event["node_id"], event["key"], event["attempt"] = ctx.node, ctx.key, ctx.attempt
        if ctx.chunk is not None:
            event["chunk"] = ctx.chunk
        if self._held:
            self.reporter.add(self._held, NoticeSignal((), b"", event))

    def cancelled(self) -> bool:
        return self._held is not None and self._held.is_cancelled()
