"""What nodes reach through their Context on a slot."""

import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from flowq.blobs import BlobStore
from flowq.bus.channels import RedisChannels
from flowq.bus.connection import Bus
from flowq.bus.reports import Reports
from flowq.nodes.generation.engines import engine_of, weights_of
from flowq.nodes.generation.loading import load_options, loaded_as
from flowq.nodes.generation.models import weights_named
from flowq.nodes.processors.models import KINDS, weights_for
from flowq.protocol.errors import ServerAway
from flowq.protocol.events import LogUpdate, NodeNotice
from flowq.protocol.logs import concerning
from flowq.protocol.models import Fingerprint, model_name
from flowq.protocol.roots import CONFINED
from flowq.protocol.signals import Fingerprints, NoticeSignal, SubscribedSignal
from flowq.protocol.tasks import Task
from flowq.protocol.values import Values
from flowq.protocol.workers import WorkerSetup
from flowq.sdk.context import Context, place_of
from flowq.sdk.engines.interface import Engine, EngineUsage, LoadOptions
from flowq.sdk.engines.plugin import EnginePlugin
from flowq.sdk.interfaces import Blobs, ChannelLog, NextCall, Processor
from flowq_worker.engines import load_engine
from flowq_worker.models.cache import ModelCache
from flowq_worker.models.confinement import ConfinedEngine, require_inside
from flowq_worker.models.loads import LISTENER, SlotListener
from flowq_worker.models.server_monitor import ServerMonitor, ServerMonitors
from flowq_worker.models.weight_checks import WeightCheckedEngine, WeightChecker
from flowq_worker.reporting.reporter import Reporter
from flowq_worker.running.clock import SlotClock
from flowq_worker.running.deadline import Deadline
from flowq_worker.running.held_task import HeldTask
from flowq_worker.running.lookahead import Lookahead
from flowq_worker.running.subscriptions import WatchedChannels
from flowq_worker.slot.shared_state import LOADING, TRANSFER, SharedState
from flowq_worker.storage.inputs import InputBlobs
from flowq_worker.storage.uploads import Uploader
from flowq_worker.storage.waits import StoreWaits

if TYPE_CHECKING:
    from flowq_worker.engines.processors import ProcessorWeights

log = logging.getLogger(__name__)

T = TypeVar("T")

_SLOW_SECONDS = 1.0
_UNSEEN_LOAD_SECONDS = 0.001
"""Stands for a load that a server does within the call. Placement works the rest out from the items' times."""


class Paused(ServerAway):
    """The server was known to be away, so the call has not reached it."""


def _cache_name(model: Any, options: LoadOptions) -> str:
    weights = weights_of(model)
    return f"engine:{loaded_as(weights, options) if weights else model_name(model)}"


class SlotRuntime:
    """The SDK's `Runtime` on a worker: the slot's device, loaded models, and the stages before and behind a call."""

    def __init__(
        self, setup: WorkerSetup, bus: Bus, blobs: BlobStore, shared: SharedState, deadline: Deadline | None = None
    ) -> None:
        self.device, self.shared, self.clock = setup.device, shared, SlotClock(shared)
        self.store_waits = StoreWaits(self.clock, blobs.is_local)
        self.inputs = InputBlobs(blobs, self.store_waits, shared, self.cancelled)
        self.blobs: Blobs = self.inputs
        self.channels: ChannelLog = WatchedChannels(RedisChannels(bus), self._on_subscribed)
        self.uploader, self.reporter = Uploader(self.blobs, shared), Reporter(Reports(bus), blobs, shared)
        self.models = ModelCache((setup.model_budget_gb or 0) * 2**30, setup.max_models)
        self.deadline = deadline or Deadline(shared)
        self.loads = SlotListener(shared, self.clock, self.deadline, self.models, self.cancelled)
        self.batch_limits: dict[bytes, int] = {}
        """The largest batch that fits, for each kind of batch that has run out of memory here."""
        self.servers = ServerMonitors(shared)
        self.server: ServerMonitor | None = None
        """The monitor of the server that the running call uses, if it uses one."""
        self.properties: Values | None = None
        """What the running call's event is to say beyond its inputs."""
        self.lookahead = Lookahead(self, lambda: shared.draining)
        self._held: HeldTask | None = None
        self._label = ""
        self._plugin = EnginePlugin()
        """The plug-in of the model that was last asked for."""
        self._roots: Sequence[str] | None = None
        self.weight_checker = WeightChecker({}, self._identify)
        self._warned: deque[tuple[str, str, str]] = deque(maxlen=100)
        self.load_seconds = 0.0
        self.loading = False
        """Stays set when a load raises, since that is the slot's failure and not the item's."""

    def begin(self, task: Task, held: HeldTask) -> None:
        self._held, self._label, self.load_seconds, self._roots = held, task.model, 0.0, task.roots
        self.loads.download_seconds = 0.0
        LISTENER.set(self.loads)
        CONFINED.set(task.roots is not None)
        self.weight_checker = WeightChecker(task.weights or {}, self._identify)

    def concerning(self, **subjects: object) -> AbstractContextManager[None]:
        """Around a call, whose log lines then name its job, node and key."""
        return concerning(**subjects)

    def wait_for_room(self, held: HeldTask | None = None) -> None:
        """Until the stage behind the call can take more, or the task is cancelled."""
        if self.uploader.is_full or self.reporter.is_full:
            with self.clock.during(TRANSFER):
                while (self.uploader.is_full or self.reporter.is_full) and not (held and held.is_cancelled()):
                    time.sleep(0.005)

    def model(self, name: str, load: Callable[[], T], unload: Callable[[T], None] | None = None) -> T:
        model: T
        self.loading = False
        if name in self.models:
            model = self.models.get(name, self._label, load)
            return model
        began, before, self.loading = time.monotonic() - self.loads.download_seconds, self.load_seconds, True
        try:
            with self.deadline.suspended(), self.clock.during(LOADING):
                model = self.models.get(name, self._label, load, unload)
        finally:
            self.load_seconds = before + time.monotonic() - self.loads.download_seconds - began
            self.shared.write("models", self.models.labels)
        self.loading = False
        log.info("Loaded %s in %.1f s.", self._label or name, self.load_seconds - before)
        return model

    def engine(self, model: Any, options: LoadOptions) -> Engine:
        self._plugin = plugin = engine_of(model)
        weights = plugin.weights(model)
        name, names = _cache_name(model, options), (weights, *options.replacements.values()) if weights else ()
        self.loading = False
        if self.servers:
            self._use_server(plugin.name, name)
        for each in names if self._roots is not None else ():
            require_inside(each, self._roots or (), plugin)
        if (size := plugin.expected_bytes(model)) is not None:
            self.models.expect(name, size)
        chosen = {each: self.weight_checker.choose(each, self.models.peek(name)) for each in names}
        stamps = {each: fingerprint.digest for each, fingerprint in chosen.items() if fingerprint}
        if name in self.models and any(self.models.peek(name).loaded.get(n, ("",))[0] != stamps[n] for n in stamps):
            self.models.evict(name)

        def load() -> Engine:
            wanted = stamps.get(weights or "", "")
            return load_engine(model, self.device, wanted, replace(options, stamps=tuple(stamps.items())))

        engine = self.model(name, load, lambda held: held.unload())
        engine = WeightCheckedEngine(engine, weights, self.weight_checker) if weights else engine
        return engine if self._roots is None else ConfinedEngine(engine, self._roots, plugin)

    def processor(self, kind: str, weights: str) -> Processor:
        self.loading = False
        plugin, name, chosen = self._choose_processor(kind, weights)
        if (held := self.models.peek(name)) and chosen and held.loaded.get(weights, ("",))[0] != chosen.digest:
            self.models.evict(name)
        del held
        # Its size is known only once it is loaded, and is small: no generator is evicted for it on a guess.
        self.models.expect(name, 0)
        loaded = self.model(name, lambda: plugin.load_processor(weights, self.device, chosen.digest if chosen else ""))
        self.weight_checker.note(weights, loaded.loaded.get(weights))
        return loaded.processor

    def _choose_processor(self, kind: str, weights: str) -> "tuple[ProcessorWeights, str, Fingerprint | None]":
        """Its loader, its name in the cache, and the weights that this task must have."""
        from flowq_worker.engines.processors import ProcessorWeights

        self._plugin = plugin = ProcessorWeights(KINDS[kind])
        if self._roots is not None:
            require_inside(weights, self._roots, plugin)
        return plugin, (name := f"{kind}:{weights}"), self.weight_checker.choose(weights, self.models.peek(name))

    def _use_server(self, engine: str, cache_name: str) -> None:
        self.server = self.servers.get(engine)
        if self.server and (away := self.server.status.away):
            raise Paused(away)
        # One loaded engine serves all the checkpoints that its items vary.
        if self.server and self.models.relabel(cache_name, self._label):
            self.load_seconds += _UNSEEN_LOAD_SECONDS
            self.shared.write("models", self.models.labels)

    def next_call(self) -> NextCall | None:
        return self.lookahead.next_call()

    def untimed(self) -> AbstractContextManager[None]:
        return self.deadline.suspended(None)

    def usage(self, model: Any, options: LoadOptions) -> EngineUsage:
        own = getattr(self.models.peek(_cache_name(model, options)), "usage", None)
        usage = own(options) if own else EngineUsage()
        return replace(usage, load_seconds=self.load_seconds, download_seconds=self.loads.download_seconds)

    def fingerprints(self, inputs: Values, processor: str = "") -> Fingerprints | None:
        """The weights that a generator or a processor would use on these inputs, if that can be told without a load."""
        if processor:
            weights = str(weights_for(KINDS[processor], inputs.get("model")))
            return {weights: found} if (found := self._choose_processor(processor, weights)[2]) else None
        names, self._plugin = weights_named(inputs), engine_of(inputs.get("model"))
        for name in names if self._roots is not None else ():
            require_inside(name, self._roots or (), self._plugin)
        held = self.models.peek(_cache_name(inputs.get("model"), load_options(inputs)))
        chosen = {name: self.weight_checker.choose(name, held) for name in names}
        known = {name: fingerprint for name, fingerprint in chosen.items() if fingerprint}
        if not names or len(known) != len(names):
            return None
        return known | {names[0]: self._plugin.with_corrections(inputs["model"], known[names[0]])}

    def _identify(self, name: str) -> tuple[Fingerprint | None, bool]:
        """Reading new files through is part of loading them, and no part of an item's time."""
        began = time.monotonic()
        with self.deadline.suspended(), self.clock.during(LOADING):
            found = self._plugin.find(name)
        if (seconds := time.monotonic() - began) > _SLOW_SECONDS:
            self.load_seconds += seconds
        return found

    def notify(self, ctx: Context, event: NodeNotice) -> None:
        job, node, key, chunk = place_of(ctx)
        if event["type"] == "log_update":
            level = logging.getLevelNamesMapping().get(event["severity"].upper(), logging.INFO)
            log.log(level, "%s", event["content"], extra={"job": job, "node": node, "key": list(key)})
        event["node_id"], event["key"], event["attempt"] = node, key, ctx.attempt
        if chunk is not None:
            event["chunk"] = chunk
        if self._held:
            self.reporter.add(self._held, NoticeSignal((), b"", event))

    def warn(self, held: HeldTask, warning: LogUpdate) -> None:
        """Warns about the task's node as a whole, once for each job."""
        task = held.task
        if (about := (task.job, task.node, warning["content"])) not in self._warned:
            self._warned.append(about)
            log.warning("%s", warning["content"], extra={"job": task.job, "node": task.node})
            self.reporter.add(held, NoticeSignal((), b"", {**warning, "node_id": task.node}))

    def _on_subscribed(self, channel: str) -> None:
        if self._held:
            self.reporter.add(self._held, SubscribedSignal((), b"", channel))

    def cancelled(self) -> bool:
        return self._held is not None and self._held.is_cancelled()
