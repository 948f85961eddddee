"""The coordinator's record of a node in a run, and of each of its invocations that has not settled."""

from collections import Counter
from typing import TYPE_CHECKING, Any

from flowq.coordinator.identity import cache_key, input_hash
from flowq.graph.plan import Step
from flowq.kernel.buffered import Invocation
from flowq.placement.queues import JobShare, QueuedInvocation, ReadyQueue, Requirements, RunningMean
from flowq.protocol.jobs import JobOptions
from flowq.protocol.models import engine_tags, model_name
from flowq.protocol.values import Trail, pack
from flowq.sdk.context import derive_seed
from flowq.store.tables import encode_trail

if TYPE_CHECKING:
    from flowq.coordinator.dispatch import SentTask


class NodeState:
    def __init__(self, step: Step, options: JobOptions) -> None:
        self.step, self.descriptor, self.id = step, step.descriptor, step.id
        policy = step.node.flowq
        self.retries = next(n for n in (policy.retries, options.retries, step.descriptor.retries) if n is not None)
        self.timeout = policy.timeout or step.descriptor.timeout
        self.aborts = (policy.on_error or options.on_error) == "abort"
        self.seed = options.seed or 0
        self.heading = {"node_id": step.id, "node_name": step.node.name or step.node.type, "node_type": step.node.type}
        self.calls: dict[Trail, Call] = {}
        self.status = ""
        self.told_of_cpu = False
        self.next_index = self.reused = 0
        self.proven: set[str] = set()
        """The models with which it has succeeded in this job."""
        self.failures: Counter[str] = Counter()
        self._fail_fast = options.fail_fast
        self._paces: dict[str, RunningMean] = {}

    def circuit_open(self, model: str) -> bool:
        return 0 < self._fail_fast <= self.failures[model] and model not in self.proven

    def lane(self, share: JobShare, call: "Call") -> ReadyQueue:
        descriptor = self.descriptor
        pool = engine_tags(call.inputs.get(descriptor.model or "")) if descriptor.engine else ()
        key = (self.id, call.model, pool, call.vram_gb)
        if (lane := share.queues.get(key)) is None:
            tags = frozenset((*descriptor.tags, *self.step.node.flowq.tags, *pool))
            need = Requirements(descriptor.type, descriptor.signature, tags, call.vram_gb)
            batch, pace = (
                descriptor.batch.size if descriptor.batch else 1,
                self._paces.setdefault(call.model, RunningMean()),
            )
            lane = share.queues[key] = ReadyQueue(share, self.id, need, call.model, self.step.stage, batch, pace)
        return lane


class Call(QueuedInvocation):
    __slots__ = (
        "crashes", "delivery", "digest", "failures", "frames", "input_hash", "inputs", "invocation", "lineage",
        "losses", "model", "place", "settled", "site", "vram_gb",
    )  # fmt: skip

    def __init__(self, site: NodeState, invocation: Invocation) -> None:
        descriptor, inputs = site.descriptor, invocation.inputs
        kind = hash(pack(descriptor.batch.shared(inputs))) if descriptor.batch else None
        super().__init__(invocation.trail, kind)
        self.site, self.invocation, self.inputs = site, invocation, inputs
        self.place = encode_trail(self.trail)
        self.input_hash, self.size = input_hash(descriptor, site.seed, inputs)
        self.model = model_name(inputs.get(name, descriptor.inputs[name].default)) if (name := descriptor.model) else ""
        self.vram_gb = descriptor.min_vram_gb
        self.delivery: SentTask | None = None
        self.settled = False
        self.failures = self.crashes = self.losses = 0
        """Each has its own budget: a dead process or host is not proof that the item is bad."""
        self.frames, self.digest = 0, b""
        self.lineage: dict[str, Any] | None = None
        """What its `lineage_done` and `lineage_scope_closed` signals said."""

    @property
    def attempt(self) -> int:
        return self.failures + self.crashes + 1

    def cache_key(self, seeded: bool) -> bytes:
        site = self.site
        seed = derive_seed(site.seed, site.id, *site.step.shape.split(self.trail)) if seeded else None
        return cache_key(site.descriptor, self.inputs, seed)

    def settle(self) -> None:
        # Without its delivery it is in no cycle, and so is freed at once.
        self.settled, self.delivery = True, None
        del self.site.calls[self.trail]
        if self.queue:
            self.queue.remove(self)
