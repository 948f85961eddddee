"""What a process has worked out about its jobs, within a bound on memory."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar, cast
from weakref import WeakValueDictionary

T = TypeVar("T")

_BYTES = 256 << 20
_ENTRY_BYTES = 2000
_LAG = 10


class _Entry(NamedTuple):
    version: Hashable
    value: Any
    size: int
    fresh_until: float


class lazy(Generic[T]):
    """As `functools.cached_property`, which before Python 3.12 has one lock for all instances of a class.

    With that, every job's readers would wait while one large job is indexed.
    """

    def __init__(self, make: Callable[[Any], T]) -> None:
        self._make = make

    def __get__(self, instance: object, _owner: type) -> T:
        value = vars(instance)[self._make.__name__] = self._make(instance)
        return value


class Cache:
    """Holds one version of each thing, and drops what was used longest ago. Threads may share it, and its values."""

    def __init__(self, most_bytes: int = _BYTES) -> None:
        self._most_bytes, self._bytes = most_bytes, 0
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._resident: Hashable = None
        self._lock = threading.Lock()
        self._locks: WeakValueDictionary[Hashable, threading.Lock] = WeakValueDictionary()

    def get(
        self,
        name: Hashable,
        version: Hashable,
        make: Callable[[T | None], T],
        size: Callable[[T], int],
        *,
        may_lag: bool = False,
        resident: bool = False,
    ) -> T:
        """`make` is given any other version, which it must not change. Those who want the same meanwhile wait for it.

        A `version` of None is never up to date. With `may_lag`, another version does for ten times as long as it took
        to make, so that polling a large job which keeps changing takes a small share of a core. The last thing that
        was asked for with `resident` is never dropped, and is not counted.
        """
        with self._lock:
            lock = self._locks.setdefault(name, threading.Lock())
        with lock:
            with self._lock:
                self._resident = name if resident else self._resident
                if entry := self._entries.get(name):
                    self._entries.move_to_end(name)
            began = time.monotonic()
            if entry and (
                (version is not None and entry.version == version) or (may_lag and began < entry.fresh_until)
            ):
                return cast(T, entry.value)
            value = make(entry.value if entry else None)
            ended = time.monotonic()
            weight = size(value) + len(repr(name)) + _ENTRY_BYTES
            self._put(name, _Entry(version, value, weight, ended + _LAG * (ended - began)))
            return value

    def _put(self, name: Hashable, entry: _Entry) -> None:
        with self._lock:
            if replaced := self._entries.pop(name, None):
                self._bytes -= replaced.size
            self._entries[name] = entry
            self._bytes += entry.size
            if kept := self._entries.get(self._resident):
                self._entries.move_to_end(self._resident)
            most = self._most_bytes + (kept.size if kept else 0)
            while self._bytes > most and (oldest := next(iter(self._entries))) not in (name, self._resident):
                self._bytes -= self._entries.pop(oldest).size
