"""A slot, as placement sees it, and the tasks that it has been given."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from flowq.placement.queues import JobShare, Loras, QueuedInvocation, ReadyQueue, Requirements, ServerRequirement
from flowq.protocol.descriptors import Revision
from flowq.protocol.models import SLOT_TAG


class Availability(IntEnum):
    """The two ways in which a slot can want a task, the better first."""

    IDLE = 0
    ENDING = 1


class AppliedLoras(NamedTuple):
    loras: Loras
    since: float


class ServerState(NamedTuple):
    """A server to which a slot passes its work."""

    is_usable: bool
    inventory: str
    vram_gb: float


@dataclass(eq=False, slots=True)
class SlotState:
    """What a slot can run, which models it will hold, and which tasks it has."""

    name: str
    tags: frozenset[str]
    vram_gb: float
    revisions: Mapping[str, Revision]
    """Of its nodes, by type."""
    models: tuple[str, ...] = ()
    """Those that it will hold once its tasks have begun, the latest last."""
    loaded_at: float = -math.inf
    """When the last task that loaded a model ended. Infinite while one runs."""
    tasks: "list[PlacedTask]" = field(default_factory=list)
    """The one that it runs, and perhaps one to follow."""
    free: Availability | None = None
    counted_for: JobShare | None = None
    last_share: JobShare | None = None
    lead: float = 0.0
    """How long a task needs to reach it and become ready to begin, which is long on a distant host."""
    review_at: float = math.inf
    """When the passing of time alone will change `free`."""
    loras: dict[str, AppliedLoras] = field(default_factory=dict)
    """By model: those that it will have applied once its tasks have begun."""
    reserved_for: ReadyQueue | None = None
    """It was taken from a channel's subscriber for this queue, and serves no other of that job until this is empty."""
    warmed_up: set[Hashable] = field(default_factory=set)
    """The shapes of batch that it has run since its last load."""
    servers: Mapping[str, ServerState] = field(default_factory=dict)
    """By engine. Of an engine that it says nothing about, it is taken to have a server with everything."""
    outages: int = 0
    """How often its server has gone away during work since it last finished any."""
    reads_heic: bool = False

    def can(self, requirements: Requirements, even_if_paused: bool = False) -> bool:
        return (
            (revision := self.revisions.get(requirements.node_type)) is not None
            and revision.serves(requirements.revision)
            and self.has_tags(requirements.tags)
            and (self.reads_heic or not requirements.heic)
            and (
                requirements.vram_gb <= self.vram_gb
                if requirements.server is None
                else self._server_can(requirements, requirements.server, even_if_paused)
            )
        )

    def _server_can(self, requirements: Requirements, wanted: ServerRequirement, even_if_paused: bool) -> bool:
        server = self.servers.get(wanted.engine)
        return requirements.vram_gb <= self.vram_for(requirements) and (
            server is None or ((server.is_usable or even_if_paused) and server.inventory in wanted.inventories)
        )

    def vram_for(self, requirements: Requirements) -> float:
        """Of the card on which such work would run."""
        server = self.servers.get(requirements.server.engine) if requirements.server else None
        return server.vram_gb if server else self.vram_gb

    def has_tags(self, tags: frozenset[str]) -> bool:
        return tags <= self.tags or tags - self.tags == {SLOT_TAG + self.name}

    def is_warm(self, queue: ReadyQueue) -> bool:
        return not queue.model or queue.model in self.models

    def applied(self, model: str) -> AppliedLoras | None:
        return self.loras.get(model) if model in self.models else None

    def busy_seconds(self, now: float) -> float:
        """How much longer its tasks will take. One that is late is expected to be as late again."""
        if not self.tasks:
            return 0.0
        running, *following = self.tasks
        return abs(running.began + running.expected - now) + sum(task.expected for task in following)


@dataclass(eq=False, slots=True)
class PlacedTask:
    """The invocations that share one task."""

    slot: SlotState
    queue: ReadyQueue
    invocations: list[QueuedInvocation]
    expected: float
    """Seconds, with any load."""
    guessed: bool
    """Nothing like it has been measured, or its load may fail again, so no task is sent to wait behind it."""
    began: float
    displaced: tuple[str, ...] | None = None
    """If it must load its model: those that the slot held before."""
    claimed: bool = False
    """It is known to have begun, so it cannot be taken back."""
    batch: int = 0
    """The most invocations in one call, if that is fewer than its node allows."""
    earlier_loras: dict[str, AppliedLoras] | None = None
    """If it must apply other LoRAs: the slot's before."""

    @property
    def changes_loras(self) -> bool:
        return self.earlier_loras is not None
