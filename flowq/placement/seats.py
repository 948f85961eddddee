"""A slot, as placement sees it, and the tasks that it has been given."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from flowq.placement.lanes import Lane, Need, Share, Ticket


class Free(IntEnum):
    """The two ways in which a slot can want a task, the better first."""

    IDLE = 0
    ENDING = 1


@dataclass(eq=False, slots=True)
class Seat:
    name: str
    tags: frozenset[str]
    vram_gb: float
    signatures: Mapping[str, str]
    """Of its nodes, by type."""
    models: tuple[str, ...] = ()
    """Those that it will hold once its tasks have begun, the latest last."""
    loaded_at: float = -math.inf
    """When the last task that loaded a model ended. Infinite while one runs."""
    bundles: "list[Bundle]" = field(default_factory=list)
    """The one that it runs, and perhaps one to follow."""
    free: Free | None = None
    counted_for: Share | None = None
    last_share: Share | None = None
    alarm: float = math.inf
    """When the passing of time alone will change `free`."""

    def can(self, need: Need) -> bool:
        return (
            self.signatures.get(need.node_type) == need.signature
            and need.tags <= self.tags
            and need.vram_gb <= self.vram_gb
        )

    def is_warm(self, lane: Lane) -> bool:
        return not lane.model or lane.model in self.models

    def busy_seconds(self, now: float) -> float:
        """How much longer its tasks will take. One that is late is expected to be as late again."""
        if not self.bundles:
            return 0.0
        running, *following = self.bundles
        return abs(running.began + running.expected - now) + sum(bundle.expected for bundle in following)


@dataclass(eq=False, slots=True)
class Bundle:
    """The invocations that share one task."""

    seat: Seat
    lane: Lane
    tickets: list[Ticket]
    expected: float
    """Seconds, with any load."""
    guessed: bool
    """Nothing like it has been measured, so no task is sent to wait behind it."""
    began: float
    displaced: tuple[str, ...] | None = None
    """If it must load its model: those that the slot held before."""
    claimed: bool = False
    """It is known to have begun, so it cannot be taken back."""
