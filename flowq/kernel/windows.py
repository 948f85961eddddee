"""Backpressure: a source makes items only while few enough of its earlier ones are held anywhere downstream.

A window counts keys, and the bytes of large values. Small values need no count, since the keys bound them.
"""

import heapq
from bisect import insort
from collections.abc import Callable, Iterable
from itertools import count
from typing import Protocol

from flowq.protocol.job_defaults import WINDOW
from flowq.protocol.values import Trail, pack

_BURST = 64
_BYTES_PER_KEY = 4096
FIXED_SIZE = frozenset({int, float, bool, type(None)})


def size_of(value: object) -> int:
    return len(value) if type(value) is str or type(value) is bytes else len(pack(value))


def is_small(value: object) -> bool:
    """A long list is not packed to find out."""
    if isinstance(value, list | dict) and len(value) >= _BYTES_PER_KEY:
        return False
    return type(value) in FIXED_SIZE or size_of(value) < _BYTES_PER_KEY


def byte_limit(window: int) -> int:
    """64 MB, and more in proportion for a window that is wider than the default."""
    return max(window, WINDOW) * _BYTES_PER_KEY


class Producer(Protocol):
    def produce(self, room: int) -> bool:
        """Make at most `room` items. Returns whether it could make more right away."""


class Window:
    """What is held downstream of one node. Whoever holds something under one of a source's keys adds to `load`."""

    __slots__ = ("burst", "byte_limit", "bytes", "largest", "largest_frame", "limit", "load", "rank", "waiting")

    def __init__(self, limit: int, byte_limit: int, depth: int, stage: int) -> None:
        self.load = self.bytes = self.largest = 0
        self.largest_frame = 0
        """Of those that have come from its node, if that is a generator elsewhere."""
        self.limit, self.byte_limit = limit, byte_limit
        self.burst = 1
        """How many items it may make in one turn. It starts small, since nobody knows yet how large they are."""
        # Inner sources go first, so that a parent is finished before the next is begun.
        self.rank = (-depth, -stage)
        self.waiting: list[tuple[Trail, int, Producer]] = []


Windows = tuple[Window, ...]


def charge(windows: Iterable[Window], amount: int) -> None:
    for window in windows:
        window.load += amount


class _Held:
    __slots__ = ("holders", "size", "value", "windows")

    def __init__(self, value: object, size: int, windows: Windows) -> None:
        # The value is kept, so that no other object can get its id.
        self.value, self.size, self.windows, self.holders = value, size, windows, 1


class LargeValues:
    """Counts each large value once against the windows that can stop more of its kind, while anyone holds it."""

    def __init__(self, limit: int) -> None:
        self._large = min(limit // WINDOW, _BYTES_PER_KEY)
        self.held: dict[int, _Held] = {}
        """By id. While it is empty, which is usual, callers skip `hold` and `release`."""

    def add(self, value: object, windows: Callable[[], Windows]) -> None:
        """An output has sent the value, and the kernel's queue holds it."""
        if self.hold(value) or (size := size_of(value)) < self._large:
            return
        self._count(value, size, windows())

    def set_aside(self, value: object, holder: object, awaited: Window) -> None:
        """Until `holder` is released it keeps the value, and waits for room in a window, which it must not fill."""
        if held := self.held.get(id(value)):
            self._count(holder, held.size, tuple(window for window in held.windows if window is not awaited))

    def _count(self, value: object, size: int, windows: Windows) -> None:
        self.held[id(value)] = _Held(value, size, windows)
        for window in windows:
            window.bytes += size
            window.largest = max(window.largest, size)

    def hold(self, value: object) -> bool:
        """Returns whether it is large, and so must be released."""
        if (held := self.held.get(id(value))) is None:
            return False
        held.holders += 1
        return True

    def release(self, value: object) -> None:
        if (held := self.held.get(id(value))) is not None:
            held.holders -= 1
            if not held.holders:
                del self.held[id(value)]
                for window in held.windows:
                    window.bytes -= held.size


class ProducerQueue:
    """The sources that have items to make, in the order in which they get room."""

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

    def _free_keys(self, window: Window) -> int:
        return max(window.limit // self.narrowing, 1) - window.load

    def free_bytes(self, window: Window) -> int:
        return max(window.byte_limit // self.narrowing, 1) - window.bytes

    def release(self) -> bool:
        """Give the first producer that has room a turn. Returns whether there was one."""
        for window in self._active:
            if (keys := self._free_keys(window)) > 0 and (free := self.free_bytes(window)) > 0:
                trail, _, producer = heapq.heappop(window.waiting)
                if not window.waiting:
                    self._active.remove(window)
                room = min(keys, window.burst, free // (window.largest or 1) or 1)
                window.burst = min(2 * window.burst, _BURST)
                if producer.produce(room):
                    self.offer(window, trail, producer)
                return True
        return False

    def widen(self) -> bool:
        """Double whatever limit has paused each source. Returns whether there were any."""
        for window in self._active:
            if self._free_keys(window) <= 0:
                window.limit *= 2
            if self.free_bytes(window) <= 0:
                window.byte_limit *= 2
        return bool(self._active)
