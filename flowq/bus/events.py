"""Each job's live events. The stream is capped, so a slow reader costs the job nothing and fills its gaps from SQL."""

from collections.abc import Iterable, Mapping

from redis import OutOfMemoryError

from flowq.bus.connection import Bus
from flowq.protocol.events import Event
from flowq.protocol.values import unpack

MAX_EVENT = 64 * 1024
"""Bytes. A larger event is left to SQL if it is durable, and otherwise is not shown."""

_ENTRY = 64 * 1024
_ENTRIES = 256
_IDLE_SECONDS = 3600
_LINGER_SECONDS = 3


def _entries(events: Iterable[bytes]) -> Iterable[list[bytes]]:
    entry: list[bytes] = []
    size = 0
    for event in events:
        if len(event) <= MAX_EVENT:
            entry.append(event)
            size += len(event)
            if size >= _ENTRY:
                yield entry
                entry, size = [], 0
    if entry:
        yield entry


class Events:
    """The jobs' event streams. The leader publishes to them, and any number of watchers read."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus

    def _key(self, job: str) -> str:
        return self._bus.key(f"events:{job}")

    def publish(self, events: Mapping[str, list[bytes]], ended: Iterable[str] = ()) -> None:
        """`events` are packed, by job. The streams of the `ended` jobs go away once readers have had a moment."""
        with self._bus.redis.pipeline(transaction=False) as pipe:
            for job, packed in events.items():
                for entry in _entries(packed):
                    array = b"\xdd" + len(entry).to_bytes(4) + b"".join(entry)  # msgpack's array32
                    pipe.xadd(self._key(job), {"e": array}, maxlen=_ENTRIES, approximate=False)
                pipe.expire(self._key(job), _IDLE_SECONDS)
            for job in ended:
                pipe.expire(self._key(job), _LINGER_SECONDS)
            try:
                pipe.execute()
            except OutOfMemoryError:
                # Work needs the room more than watchers do, who can read from SQL.
                self._bus.redis.delete(*map(self._key, events))
                raise

    def position(self, job: str) -> bytes:
        """Where to start in order to read only what comes from now on."""
        newest = self._bus.redis.xrevrange(self._key(job), count=1)
        return bytes(newest[0][0]) if newest else b"0-0"

    def moved(self, positions: Mapping[str, bytes], wait: float) -> dict[str, bytes]:
        """The new position of each job that has events after the given one. It waits for any of them to have some."""
        jobs = {self._key(job).encode(): job for job in positions}
        answer = self._bus.redis.xread({key: positions[job] for key, job in jobs.items()}, block=int(wait * 1000))
        return {jobs[key]: entries[-1][0] for key, entries in answer or ()}

    def read(self, job: str, position: bytes, wait: float) -> tuple[bytes, list[Event]]:
        answer = self._bus.redis.xread({self._key(job): position}, count=64, block=int(wait * 1000) or None)
        entries = answer[0][1] if answer else []
        return entries[-1][0] if entries else position, [event for _, entry in entries for event in unpack(entry[b"e"])]
