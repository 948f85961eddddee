"""The core's record of a node in a run, and of each of its invocations that has not ended."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Sequence

from flowq.coordinator.core.invocations.batch_kinds import batch_kind
from flowq.coordinator.core.invocations.server_matches import ServerMatches, Wants
from flowq.coordinator.core.invocations.states import DEFERRED, LOOKING_UP, NEW, TRANSITIONS, IllegalTransition, State
from flowq.graph.plan import Step
from flowq.kernel.ancestry import Ancestor
from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.loading import load_options, loaded_as
from flowq.nodes.generation.models import weights_named, without_stamps
from flowq.nodes.processors.models import KINDS, Kind, tags_for, weights_for
from flowq.placement.queues import JobShare, QueuedInvocation, ReadyQueue, Requirements, RunningMean
from flowq.placement.slots import SlotState
from flowq.protocol.assets import AssetRecord
from flowq.protocol.descriptors import CONTEXT_SEED, LABELS
from flowq.protocol.events import Lineage, LogUpdate
from flowq.protocol.identity import cache_key, cache_keys, input_hash, kept_keys
from flowq.protocol.jobs import JobOptions
from flowq.protocol.models import LLM, model_name
from flowq.protocol.tasks import TaskInvocation
from flowq.protocol.values import Frame, Key, Trail, pack, references_in
from flowq.sdk.context import derive_seed
from flowq.sdk.engines.servers import ServerNeeds
from flowq.store.rows import encode_trail

_HEIC = pack("format") + pack("heif")
"""In the packed reference to a HEIC photo. Searching for it spares most invocations a walk through their inputs."""


class NodeState:
    """One node in one run: its policy, its open invocations, and the counters that its events continue from."""

    def __init__(self, step: Step, options: JobOptions, matches: ServerMatches | None = None) -> None:
        self.matches = matches or ServerMatches()
        self.step, self.descriptor, self.id = step, step.descriptor, step.id
        self.take_options(options)
        self.timeout = step.node.flowq.timeout or step.descriptor.timeout
        own, asked = step.descriptor.batch.size if step.descriptor.batch else 1, step.node.flowq.batch
        self.batch = own if asked is None else asked if step.descriptor.engine else min(asked, own)
        self.stated_batch = 0 if self.batch == own else self.batch
        """For its tasks, where 0 stands for the type's own size."""
        self.last_failure: tuple[Trail, str] | None = None
        self.revision = step.descriptor.revision
        """What it needs of a slot."""
        self.seed = options.seed or 0
        self.name, self.type = step.node.name or step.node.type, step.node.type
        self.invocations: dict[Trail, Invocation] = {}
        self.new: deque[Invocation] = deque()
        self.held: dict[Trail, Invocation] = {}
        self.throttled = False
        """Its large values have filled the window, so its invocations are held and not placed."""
        self.status = ""
        """As its last `node_update` in this run said."""
        self.started: float | None = None
        self.seconds: float | None = None
        self.cost: float | None = None
        """In this run: when it began, its successes' time in the node, and that time at their slots' prices."""
        self.told_of_cpu = False
        self.next_index = self.reused = 0
        self.killer_found_at = -math.inf
        """Its `next_index` when an item last failed for making servers go away."""
        self.proven: set[str] = set()
        """The models with which it has succeeded in this job."""
        self.failures: Counter[str] = Counter()
        """By model."""
        self.deferred: dict[str, dict[Trail, Invocation]] = {}
        """By model."""
        self._timings: dict[str, RunningMean] = {}
        self._requirements: dict[Requirements, Requirements] = {}
        """Its queues share equal ones, since placement compares them by identity first."""
        self._vram_needs: dict[tuple[str, int], float] = {}
        """By model and shape of batch: the card that is needed, since one item ran out of memory on a smaller."""

    @property
    def is_idle(self) -> bool:
        """None of its invocations is being looked up, placed, run or retried."""
        return len(self.invocations) == len(self.held) + len(self.new) + sum(map(len, self.deferred.values()))

    def warning(self, content: str) -> LogUpdate:
        notice = LogUpdate(type="log_update", content=content, severity="warning")
        notice["node_id"], notice["node_name"], notice["node_type"] = self.id, self.name, self.type
        return notice

    def add_time(self, seconds: float, price_per_hour: float | None) -> None:
        self.seconds = (self.seconds or 0) + seconds
        if price_per_hour is not None:
            self.cost = (self.cost or 0) + seconds / 3600 * price_per_hour

    @property
    def seconds_each(self) -> float | None:
        """The time of one of its items, over the models that have been measured."""
        samples = sum(each.samples for each in self._timings.values())
        return sum(each.seconds * each.samples for each in self._timings.values()) / samples if samples else None

    def refuse_older(self, slots: Iterable[SlotState]) -> None:
        """As a run starts. A slot that comes later with further inputs has an upgrade, and these have old code."""
        if self.descriptor.source:
            present = filter(None, (slot.revisions.get(self.descriptor.type) for slot in slots))
            older = frozenset(each.digest for each in present if each.inputs != self.revision.inputs)
            self.revision = self.revision._replace(older=older)

    def take_options(self, options: JobOptions) -> None:
        """Those that may change while it runs."""
        policy = self.step.node.flowq
        self.retries = next(n for n in (policy.retries, options.retries, self.descriptor.retries) if n is not None)
        self.aborts = (policy.on_error or options.on_error) == "abort"
        self.caches = self.descriptor.cache and options.cache

    def split(self, trail: Trail) -> tuple[Key, int | None]:
        """Into a key and a chunk's position. A stream node's failed item can be deeper than the node itself."""
        shape = self.step.shape
        return shape.split(trail) if shape.chunks else (trail, None)

    def need_vram(self, invocation: "Invocation", vram_gb: float, share: JobShare, now: float) -> None:
        """It needs such a card. Of a built-in generator, so do all others with its model and size."""
        invocation.vram_gb = vram_gb
        if not (self.descriptor.engine and invocation.kind):
            return  # Any input of a user's node may bear on its memory.
        if self._vram_needs.get(key := (invocation.model, invocation.kind.shape), 0) < vram_gb:
            self._vram_needs[key] = vram_gb
            self.requeue(share, now)

    def requeue(self, share: JobShare, now: float) -> None:
        """Something has changed that decides in which queue its invocations wait."""
        for each in self.invocations.values():
            if (queue := each.queue) is not None and (fitting := self.queue_for(share, each)) is not queue:
                queue.remove(each)
                fitting.add(each, now)

    def queue_for(self, share: JobShare, invocation: "Invocation") -> ReadyQueue:
        descriptor, model = self.descriptor, invocation.model
        server = self.matches[invocation.wants].requirement if invocation.wants else None
        if self._vram_needs and invocation.kind:
            needed = self._vram_needs.get((model, invocation.kind.shape), 0)
            if needed > invocation.vram_gb and not (server and self.matches.rules_out(server, needed)):
                invocation.vram_gb = needed
        key = (self.id, model, invocation.pool, invocation.vram_gb, server, invocation.has_heic)
        if (queue := share.queues.get(key)) is None:
            tags = frozenset((*descriptor.tags, *self.step.node.flowq.tags, *invocation.pool))
            requirements = Requirements(
                descriptor.type, self.revision, tags, invocation.vram_gb, server, invocation.has_heic
            )
            requirements = self._requirements.setdefault(requirements, requirements)
            timing = self._timings.setdefault(model, RunningMean())
            learns_batch = descriptor.engine and server is None  # A server takes one item at a time, whatever the size.
            queue = ReadyQueue(share, self.id, requirements, model, self.step.stage, self.batch, timing, learns_batch)
            share.queues[key] = queue
        return queue


class Invocation(QueuedInvocation):
    """One call of a worker node for one trail, from when the kernel asks for it until it succeeds or fails."""

    __slots__ = (
        "_weights_named", "ancestors", "asks", "crashes", "digest", "earlier_assets", "encoded_trail", "failures",
        "frames", "has_heic", "input_hash", "inputs", "lineage", "losses", "model", "model_name", "node", "pool",
        "requested", "sent", "state", "suspicion", "task", "vram_gb", "wants",
    )  # fmt: skip

    def __init__(self, node: NodeState, trail: Trail, inputs: Frame, requested: float = 0) -> None:
        descriptor = node.descriptor
        super().__init__(trail, batch_kind(descriptor, descriptor.batch, inputs) if descriptor.batch else None)
        self.node, self.inputs, self.requested = node, inputs, requested
        self.sent: float | None = None
        """When it last went to a slot. Both times are in seconds since 1970."""
        self.ancestors: Sequence[Ancestor] = ()
        """The images from which those that it saves inherit."""
        self.earlier_assets: Sequence[AssetRecord] = ()
        """Those that an earlier run saved at its key, if what they inherit may have changed."""
        self.state = NEW
        self.task: str | None = None
        """The id of the task that it is in, while it is SENT."""
        self.encoded_trail = encode_trail(trail)
        self.input_hash, packed = input_hash(descriptor, node.seed, inputs)
        self.size = len(packed)
        self.has_heic = _HEIC in packed and any(each.get("format") == "heif" for each in references_in(inputs))
        model = model_name(inputs.get(name, descriptor.inputs[name].default)) if (name := descriptor.model) else ""
        self.model_name: str = model
        self.model: str = model
        """As placement knows it. A generator's has the way in which it is loaded, which `model_name` leaves out."""
        self.pool: tuple[str, ...] = ()
        """The tags that its engine needs."""
        self.wants: Wants | None = None
        if descriptor.engine:
            self._ask_engine()
        elif LLM in descriptor.tags:
            self.wants = node.matches.shared(LLM, ())
        self.suspicion = 0
        """How much points to it as the cause of its servers' outages. `retries` fails it above a limit."""
        self.vram_gb = descriptor.min_vram_gb
        self.failures = self.crashes = self.losses = 0
        """Each has its own budget: a dead process or host is not proof that the item is bad."""
        self.frames, self.digest = 0, b""
        """How many of a generator's frames are recorded, and their running hash."""
        self.lineage: Lineage | None = None
        self.asks = False
        """It goes to a slot only to learn which weights that has: see `weight_checks`."""
        self._weights_named: tuple[str, ...] | None = None if descriptor.engine else ()
        if descriptor.processor:
            self._ask_processor(KINDS[descriptor.processor], inputs.get("model"))

    def _ask_processor(self, kind: Kind, model: object) -> None:
        weights = weights_for(kind, model)
        self._weights_named, self.pool = (weights,) if weights else (), tags_for(kind, model)
        self.model = weights or ""  # A plain method loads nothing, so placement has nothing to group by.

    def _ask_engine(self) -> None:
        plugin = engine_of(self.inputs.get(self.node.descriptor.model or ""))
        self.pool = tuple(plugin.tags)
        try:
            needs = plugin.needs(self.inputs)
        except Exception:
            needs = ServerNeeds()  # The node will say what is wrong with its inputs.
        if needs is not None:
            self.wants, self.model = self.node.matches.shared(plugin.name, needs.things), needs.model or self.model
            if needs.loras and self.kind:
                self.kind = self.kind._replace(loras=tuple((name, "") for name in needs.loras))
        self.model = loaded_as(self.model, load_options(self.inputs))

    def move(self, state: State, task: str | None = None) -> None:
        """The only place where `state` changes."""
        if state not in TRANSITIONS[self.state]:
            raise IllegalTransition(f"{self.node.id} {list(self.trail)}: from {self.state.name} to {state.name}")
        if self.queue is not None:
            self.queue.remove(self)
        elif self.state is DEFERRED:
            del (alike := self.node.deferred[self.model])[self.trail]
            if not alike:
                del self.node.deferred[self.model]
        elif self.node.held:
            self.node.held.pop(self.trail, None)
        self.state, self.task = state, task

    def defer(self) -> None:
        self.move(DEFERRED)
        self.node.deferred.setdefault(self.model, {})[self.trail] = self

    def end_question(self) -> None:
        self.asks, self.alone = False, self.crashes > 0
        self.move(LOOKING_UP)

    def for_slot(self) -> TaskInvocation:
        """Without a generator's labels, which hold a whole row and are needed only at the commit."""
        inputs, seed = self.inputs, None
        if LABELS in inputs and self.node.descriptor.engine:
            del (inputs := inputs.copy())[LABELS]
        elif CONTEXT_SEED in inputs:
            seed = (inputs := inputs.copy()).pop(CONTEXT_SEED)
        return TaskInvocation(
            self.trail, self.input_hash, self.attempt, inputs, self.frames, self.digest, self.asks, seed
        )

    @property
    def recorded_inputs(self) -> Frame:
        """As its failure has them. A ComfyUI model is a whole graph, so a generator's is only named."""
        descriptor = self.node.descriptor
        return (
            self.inputs | {descriptor.model: self.model_name} if descriptor.engine and descriptor.model else self.inputs
        )

    @property
    def attempt(self) -> int:
        return self.failures + self.crashes + 1

    @property
    def is_untried(self) -> bool:
        return not (self.failures or self.crashes or self.losses or self.frames or self.alone)

    @property
    def weights_named(self) -> tuple[str, ...]:
        if self._weights_named is None:
            self._weights_named = weights_named(self.inputs)
        return self._weights_named

    def _seed(self) -> int:
        return derive_seed(self.node.seed, self.node.id, *self.node.step.shape.split(self.trail))

    def cache_key(self, seeded: bool) -> bytes:
        """The one under which its result is kept."""
        inputs = without_stamps(self.inputs) if self.weights_named else self._cached_as()
        return cache_key(self.node.descriptor, inputs, self._seed() if seeded else None)

    def _cached_as(self) -> Frame:
        """Only an engine that uses a server has no weights whose fingerprint would tell of a correction."""
        return self.inputs if self.wants is None else engine_of(self.inputs.get("model")).cached_as(self.inputs)

    def kept_keys(self) -> list[bytes]:
        """Those under which an update may have filed its result: without the context's seed, and with it."""
        return kept_keys(self.node.descriptor, self.inputs, None, self._seed())

    def cache_keys(self) -> list[bytes]:
        """All under which its result may be, in pairs: without the context's seed, and with it."""
        descriptor, seed = self.node.descriptor, self._seed()
        keys = cache_keys(descriptor, self.inputs if self.weights_named else self._cached_as(), None, seed)
        if self.weights_named and (inputs := without_stamps(self.inputs)) is not self.inputs:
            return cache_keys(descriptor, inputs, None, seed) + keys  # flowq 0.1.0 kept the stamps in.
        return keys
