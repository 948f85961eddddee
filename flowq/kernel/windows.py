"""Backpressure: a source makes items only while few enough of its earlier ones are held anywhere downstream."""

import heapq
from bisect import insort
from collections.abc import Iterable
from itertools import count
from typing import Protocol

from flowq.protocol.values import Trail

_BURST = 64


class Producer(Protocol):
    def produce(self, room: int) -> bool:
        """Make at most `room` items. Returns whether it could make more right away."""


class Window:
    """One source node's window. Whoever holds something under one of its keys adds to `load`."""

    __slots__ = ("limit", "load", "rank", "waiting")

    def __init__(self, limit: int, depth: int, stage: int) -> None:
        self.load = 0
        self.limit = limit
        # Inner sources go first, so that a parent is finished before the next is begun.
        self.rank = (-depth, -stage)
        self.waiting: list[tuple[Trail, int, Producer]] = []


Windows = tuple[Window, ...]


def charge(windows: Iterable[Window], amount: int) -> None:
    for window in windows:
        window.load += amount


class ProducerQueue:
    def __init__(self) -> None:
        self._active: list[Window] = []
        self._arrivals = count()
        self.narrowing = 1
        """Every window is divided by this."""

    def offer(self, window: Window, trail: Trail, producer: Producer) -> None:
        """The producer has items to make. It must not be offered again until it has said that it has no more."""
        if not window.waiting:
            insort(self._active, window, key=lambda other: other.rank)
        heapq.heappush(window.waiting, (trail, next(self._arrivals), producer))

    def release(self) -> bool:
        """Give the first producer that has room a turn. Returns whether there was one."""
        for window in self._active:
            if (room := max(window.limit // self.narrowing, 1) - window.load) > 0:
                trail, _, producer = heapq.heappop(window.waiting)
                if not window.waiting:
                    self._active.remove(window)
                if producer.produce(min(room, _BURST)):
                    self.offer(window, trail, producer)
                return True
        return False

    def widen(self) -> bool:
        """Double the windows of the paused sources. Returns whether there were any."""
        for window in self._active:
            window.limit *= 2
        return bool(self._active)
