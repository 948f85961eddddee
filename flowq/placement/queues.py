"""Waiting work, grouped by what placement can tell apart: job, node, model and the slots that can take it."""

import heapq
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field
from itertools import count, islice
from typing import NamedTuple, TypeAlias

from flowq.protocol.descriptors import Revision
from flowq.protocol.values import Trail

_LOOK_AHEAD = 64
"""A slot that has failed this many of a queue's waiting items gets no new ones, until others have tried those."""

TASK_BYTES = 4 << 20
"""A task takes no further item once its inputs, or the outputs that it is expected to give, are this large."""


class ServerRequirement(NamedTuple):
    """Which servers can take an invocation that is sent to one."""

    engine: str
    inventories: frozenset[str]
    """The names of those that have all that it needs."""
    was_met: bool = False
    """None has that now, but one has had it."""


class Requirements(NamedTuple):
    """What a slot must have in order to take an invocation."""

    node_type: str
    revision: Revision
    tags: frozenset[str]
    vram_gb: float
    """Of the server, if it needs one."""
    server: ServerRequirement | None = None
    heic: bool = False
    """It has a HEIC photo among its inputs, which only a slot with that extra can read."""


Loras: TypeAlias = tuple[tuple[str, str], ...]
"""The name and stamp of each file. Weights are left out, since it costs nothing to change them."""


class BatchKind(NamedTuple):
    """Invocations of one kind can share a batched call. The numbers are hashes of their shared inputs."""

    inputs: int
    shape: int
    """Of those that bear on memory."""
    effort: int = 0
    """Of those that bear on time alone."""
    loras: Loras | None = None
    """None for a node that applies none, as opposed to an item that asks for none."""


class QueuedInvocation:
    """One invocation, as placement sees it."""

    __slots__ = ("alone", "avoid", "gave_way_at", "kind", "outages", "queue", "since", "size", "stamp", "trail")

    def __init__(self, trail: Trail, kind: BatchKind | None = None) -> None:
        self.trail = trail
        self.kind = kind
        self.size = 0
        """Of its inputs, in bytes."""
        self.alone = False
        """It was in a task that crashed, so it shares no other."""
        self.outages = 0
        """How often a server has gone away while it had this."""
        self.gave_way_at = 0
        """If its slot was taken while it waited on a channel: its job's `last_seq` then. It now goes last."""
        self.avoid: frozenset[str] = frozenset()
        """The slots on which it has failed."""
        self.queue: ReadyQueue | None = None
        """Where it waits, if it does."""
        self.since = 0.0
        self.stamp = -1


@dataclass(slots=True)
class RunningMean:
    """A running mean of measured seconds."""

    seconds: float = 0.0
    samples: int = 0
    cold: bool = False
    """All that was measured came straight after a load."""

    def add(self, seconds: float, samples: int = 1) -> None:
        weight = max(samples / (self.samples + samples), 0.25)
        self.seconds += weight * (seconds / samples - self.seconds)
        self.samples += samples


class Demand:
    """What waits in all admitted jobs. Queues keep it up to date, so that nobody has to look at an empty one."""

    def __init__(self) -> None:
        self.shares: dict[JobShare, None] = {}
        self.items: Counter[str] = Counter()
        """By model."""
        self.grown: set[JobShare] = set()
        """Those that got an invocation since work was last placed."""
        self.woken: dict[JobShare, None] = {}
        """Those that began to wait since tasks were last recalled."""
        self.young: dict[JobShare, None] = {}
        """Those that have begun to wait or joined, until the scheduler has found them to be old."""


@dataclass(eq=False, slots=True)
class JobShare:
    """One job's queues, and what it has had of the farm, by which jobs of equal priority take turns."""

    priority: int = 0
    queues: "dict[Hashable, ReadyQueue]" = field(default_factory=dict)
    queued: "dict[ReadyQueue, None]" = field(default_factory=dict)
    """The queues in which something waits."""
    waiting: int = 0
    slots: int = 0
    """How many slots are working for it, and not about to choose again."""
    began: float = math.inf
    """When its first invocation came."""
    due: float = -math.inf
    """Among equals, the earliest is served first. A long task puts it off for longer than a short one."""
    served: bool = False
    growing: bool = False
    """Its owner knows that more invocations are about to come."""
    demand: Demand = field(default_factory=Demand)

    def join(self, demand: Demand) -> None:
        """Count its invocations there, and no longer where they were counted."""
        earlier, self.demand = self.demand, demand
        for queue in self.queued:
            earlier.items[queue.model] -= queue.waiting
            demand.items[queue.model] += queue.waiting
        earlier.shares.pop(self, None)
        earlier.young.pop(self, None)
        if self.waiting:
            demand.shares[self] = demand.woken[self] = demand.young[self] = None
            demand.grown.add(self)


_Entry = tuple[Trail, int, QueuedInvocation]
_stamps = count()
_LAST: Trail = (1 << 64,)


class _ByKey:
    """Gives the lowest trail first. Most come in order, and those need no heap."""

    __slots__ = ("_heap", "_in_order")

    def __init__(self) -> None:
        self._in_order: deque[_Entry] = deque()
        self._heap: list[_Entry] = []

    def __len__(self) -> int:
        return len(self._in_order) + len(self._heap)

    def push(self, entry: _Entry) -> None:
        if not self._in_order or self._in_order[-1][0] < entry[0]:
            self._in_order.append(entry)
        else:
            heapq.heappush(self._heap, entry)

    def peek(self) -> _Entry:
        heap, in_order = self._heap, self._in_order
        return heap[0] if heap and (not in_order or heap[0] < in_order[0]) else in_order[0]

    def lowest(self) -> QueuedInvocation:
        """Of those that still wait."""
        while (entry := self.peek())[1] != entry[2].stamp:
            self.pop()
        return entry[2]

    def pop(self) -> _Entry:
        heap, in_order = self._heap, self._in_order
        return heapq.heappop(heap) if heap and (not in_order or heap[0] < in_order[0]) else in_order.popleft()


class _LoraSet(_ByKey):
    """The invocations that need the same LoRAs."""

    __slots__ = ("waiting",)

    def __init__(self) -> None:
        super().__init__()
        self.waiting = 0


class ReadyQueue:
    """One job's waiting invocations of one node, with one model and the same requirements.

    It gives retries first, then the lowest key, which is the order in which stream nodes need them.
    """

    def __init__(
        self,
        share: JobShare,
        node: str,
        requirements: Requirements,
        model: str,
        stage: int,
        batch: int,
        timing: RunningMean,
        learns_batch: bool = False,
    ) -> None:
        self.node = node
        self.share, self.requirements, self.model = share, requirements, model
        self.stage, self.timing = stage, timing
        self.max_batch, self.learns_batch = batch, learns_batch
        self.batch = 1 if learns_batch or requirements.server else batch
        """The size that was chosen for its last task."""
        self.changed_loras = False
        """Its last measured task had to apply other LoRAs."""
        self.output_bytes = 0
        """The mean size of an invocation's outputs in the last task."""
        self.waiting = self.running = 0
        self.since = 0.0
        """When it was last served, or began to wait."""
        self.served = False
        self.retries: dict[QueuedInvocation, None] = {}
        self._all = _ByKey()
        self._kinds: dict[Hashable, _ByKey] = defaultdict(_ByKey)
        self.lora_sets: dict[Loras, _LoraSet] = {}
        """Those for which anything but a retry waits, the least recently served first."""

    def add(self, invocation: QueuedInvocation, now: float) -> None:
        share, demand = self.share, self.share.demand
        if not self.waiting:
            self.since, share.queued[self] = now, None
            if not share.waiting:
                share.began, share.due = min(share.began, now), max(share.due, now)
                demand.shares[share] = demand.woken[share] = demand.young[share] = None
        self.waiting += 1
        share.waiting += 1
        demand.items[self.model] += 1
        demand.grown.add(share)
        invocation.queue, invocation.since, invocation.stamp = self, now, next(_stamps)
        if invocation.avoid or invocation.alone:
            self.retries[invocation] = None
            return
        entry = (_LAST if invocation.gave_way_at else invocation.trail, invocation.stamp, invocation)
        self._all.push(entry)
        if self.max_batch > 1:
            self._kinds[kind := invocation.kind].push(entry)
            if kind and kind.loras is not None:
                if (alike := self.lora_sets.get(kind.loras)) is None:
                    alike = self.lora_sets[kind.loras] = _LoraSet()
                alike.push(entry)
                alike.waiting += 1

    def remove(self, invocation: QueuedInvocation) -> None:
        self._discard([invocation])

    def _discard(self, invocations: list[QueuedInvocation]) -> None:
        """Their entries stay behind, and are skipped when they come up."""
        share = self.share
        if self.lora_sets:
            self._discard_from_lora_sets(invocations)
        for invocation in invocations:
            invocation.queue, invocation.stamp = None, -1
            self.retries.pop(invocation, None)
        self.waiting -= len(invocations)
        share.waiting -= len(invocations)
        share.demand.items[self.model] -= len(invocations)
        if not self.waiting:
            self._all = _ByKey()
            self._kinds.clear()
            del share.queued[self]
            if not share.waiting:
                del share.demand.shares[share]

    def _discard_from_lora_sets(self, invocations: list[QueuedInvocation]) -> None:
        for invocation in invocations:
            if (kind := invocation.kind) and kind.loras is not None and invocation not in self.retries:
                alike = self.lora_sets.pop(kind.loras)
                alike.waiting -= 1
                if alike.waiting:
                    self.lora_sets[kind.loras] = alike

    def waiting_with(self, loras: Loras) -> int:
        return self.lora_sets[loras].waiting if loras in self.lora_sets else 0

    @property
    def head(self) -> QueuedInvocation:
        """The next to go. Ask only while something waits."""
        return next(iter(self.retries)) if self.retries else self._all.lowest()

    def _lowest(self, loras: Loras | None = None) -> QueuedInvocation:
        lowest = self._all.lowest()  # Also drops the entries that have been taken by their kind.
        return lowest if loras is None else self.lora_sets[loras].lowest()

    def first(self, suits: Callable[[QueuedInvocation], bool], loras: Loras | None) -> QueuedInvocation:
        """The one with which `take` would begin."""
        return next(filter(suits, islice(self.retries, _LOOK_AHEAD)), None) or self._lowest(loras)

    @property
    def has_full_batch(self) -> bool:
        return self.batch == 1 or bool(self.retries) or len(self._kinds[self._lowest().kind]) >= self.batch

    def offers_untried(self, barred: Collection[Loras]) -> bool:
        """Whether it has anything but retries for a slot that cannot apply these LoRAs."""
        if len(self.retries) >= min(self.waiting, _LOOK_AHEAD):
            return False
        return not barred or any(loras not in barred for loras in self.lora_sets)

    def offers(self, suits: Callable[[QueuedInvocation], bool], barred: Collection[Loras] = ()) -> bool:
        """Whether it has anything for a slot that only these retries suit."""
        if self.offers_untried(barred):
            return True
        return any(map(suits, islice(self.retries, _LOOK_AHEAD)))

    def take(
        self, size: int, suits: Callable[[QueuedInvocation], bool], loras: Loras | None = None
    ) -> list[QueuedInvocation]:
        """Up to `size` invocations that can run together: retries, or else some with these LoRAs.

        Ask only if it `offers` any.
        """
        if self.retries and (taken := list(filter(suits, islice(self.retries, _LOOK_AHEAD)))):
            first = taken[0]
            taken = [first] if first.alone else [t for t in taken if t.kind == first.kind and not t.alone][:size]
            del taken[max(TASK_BYTES // max(1, *(invocation.size for invocation in taken)), 1) :]
        else:
            taken, kind, room = [], self._lowest(loras).kind, TASK_BYTES
            entries = self._kinds.get(kind, self._all)
            for _ in range(len(entries)):
                _, stamp, invocation = entries.pop()
                if invocation.stamp == stamp:
                    taken.append(invocation)
                    room -= invocation.size
                    if len(taken) == size or room <= 0:
                        break
            if not entries:
                self._kinds.pop(kind, None)
        self._discard(taken)
        return taken
