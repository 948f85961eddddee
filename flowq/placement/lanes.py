"""Waiting work, grouped by what placement can tell apart: job, node, model and the slots that can take it."""

import heapq
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from flowq.protocol.values import Trail

_LOOK_AHEAD = 64


class Need(NamedTuple):
    node_type: str
    signature: str
    tags: frozenset[str]
    vram_gb: float


class Ticket:
    """One invocation, as placement sees it."""

    __slots__ = ("alone", "avoid", "kind", "lane", "stamp", "trail")

    def __init__(self, trail: Trail, kind: Hashable = None) -> None:
        self.trail = trail
        self.kind = kind
        """Tickets of one kind can share a batched call."""
        self.alone = False
        """It was in a task that crashed, so it shares no other."""
        self.avoid: frozenset[str] = frozenset()
        """The slots on which it has failed."""
        self.lane: Lane | None = None
        """Where it waits, if it does."""
        self.stamp = -1


@dataclass(slots=True)
class Pace:
    """A running mean of measured seconds."""

    seconds: float = 0.0
    samples: int = 0

    def add(self, seconds: float, samples: int = 1) -> None:
        weight = max(samples / (self.samples + samples), 0.25)
        self.seconds += weight * (seconds / samples - self.seconds)
        self.samples += samples


@dataclass(eq=False, slots=True)
class Share:
    """One job's claim on the farm."""

    priority: int = 0
    lanes: "dict[Hashable, Lane]" = field(default_factory=dict)
    seats: int = 0
    """How many slots are working for it."""
    served_at: float = float("-inf")
    """When it was last given a slot."""


_Entry = tuple[Trail, int, Ticket]
_stamps = count()


class Lane:
    """Gives its tickets lowest key first, which is also the order in which stream nodes need them."""

    def __init__(self, share: Share, node: str, need: Need, model: str, stage: int, batch: int, pace: Pace) -> None:
        self.node = node
        self.share, self.need, self.model, self.stage, self.batch, self.pace = share, need, model, stage, batch, pace
        self.waiting = self.running = 0
        self.since = 0.0
        """When it was last served, or began to wait."""
        self._heap: list[_Entry] = []
        self._kinds: dict[Hashable, list[_Entry]] = {}

    def add(self, ticket: Ticket, now: float) -> None:
        if not self.waiting:
            self.since = now
        self.waiting += 1
        ticket.lane, ticket.stamp = self, next(_stamps)
        entry = (ticket.trail, ticket.stamp, ticket)
        heapq.heappush(self._heap, entry)
        if self.batch > 1:
            heapq.heappush(self._kinds.setdefault(ticket.kind, []), entry)

    def remove(self, ticket: Ticket) -> None:
        """Its entries stay behind, and are skipped when they come up."""
        ticket.lane, ticket.stamp = None, -1
        self.waiting -= 1
        if not self.waiting:
            self._heap.clear()
            self._kinds.clear()

    def take(self, size: int, suits: Callable[[Ticket], bool]) -> list[Ticket]:
        """The first ticket that suits, and up to `size` in all that can run with it."""
        taken = self._draw(self._heap, 1, suits)
        if taken and self.waiting:
            first, heap = taken[0], self._kinds.get(taken[0].kind, self._heap)
            taken += self._draw(heap, 0 if first.alone else size - 1, lambda ticket: not ticket.alone and suits(ticket))
            if not heap:
                self._kinds.pop(first.kind, None)
        return taken

    def _draw(self, heap: list[_Entry], size: int, suits: Callable[[Ticket], bool]) -> list[Ticket]:
        taken: list[Ticket] = []
        passed: list[_Entry] = []
        while heap and len(passed) < _LOOK_AHEAD:
            _, stamp, ticket = heap[0]
            if ticket.stamp == stamp and len(taken) == size:
                break
            entry = heapq.heappop(heap)
            if ticket.stamp != stamp:
                continue
            if not (ticket.avoid or ticket.alone) or suits(ticket):
                taken.append(ticket)
                self.remove(ticket)
            else:
                passed.append(entry)
        for entry in passed:
            heapq.heappush(heap, entry)
        return taken
