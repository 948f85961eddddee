"""A slot, as placement sees it, and the tasks that it has been given."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flowq.placement.lanes import Lane, Need, Ticket


@dataclass(eq=False, slots=True)
class Seat:
    name: str
    tags: frozenset[str]
    vram_gb: float
    signatures: Mapping[str, str]
    """Of its nodes, by type."""
    models: tuple[str, ...] = ()
    """Those that it holds or is about to, the latest last."""
    loaded_at: float = 0.0
    bundles: "list[Bundle]" = field(default_factory=list)
    """The one that it runs, and perhaps one to follow."""

    def can(self, need: Need) -> bool:
        return (
            self.signatures.get(need.node_type) == need.signature
            and need.tags <= self.tags
            and need.vram_gb <= self.vram_gb
        )


@dataclass(eq=False, slots=True)
class Bundle:
    """The invocations that share one task."""

    seat: Seat
    lane: Lane
    tickets: list[Ticket]
    expected: float
    """Seconds, with any load. Infinite while nothing like it has been measured."""
    began: float
    claimed: bool = False
    """It is known to have begun, so it cannot be taken back."""
