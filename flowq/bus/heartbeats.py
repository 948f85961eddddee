"""Where slots say that they are alive and what they have, and where the leader publishes its view of them."""

from collections.abc import Sequence

from flowq.bus.connection import Bus
from flowq.protocol.tasks import Heartbeat, encode

_VIEW_SECONDS = 5


class Heartbeats:
    """Each slot's latest heartbeat, the catalogs and inventories that those name, and the leader's view."""

    def __init__(self, bus: Bus) -> None:
        self._redis = bus.redis
        self._slots, self._catalogs, self._view = bus.key("slots"), bus.key("catalogs"), bus.key("view")

    def beat(self, slot: str, heartbeat: Heartbeat, catalog: bytes, inventories: Sequence[bytes] = ()) -> None:
        """What the heartbeat only names, its catalog and its servers' inventories, is sent if Redis lacks it."""
        names = heartbeat.catalog, *(server.inventory for server in heartbeat.servers)
        with self._redis.pipeline(transaction=False) as pipe:
            pipe.hset(self._slots, slot, encode(heartbeat))
            for name in names:
                pipe.hexists(self._catalogs, name)
            _, *known = pipe.execute()
        for name, content, is_known in zip(names, (catalog, *inventories), known, strict=True):
            if content and not is_known:
                self._redis.hset(self._catalogs, name, content)

    def remove(self, *slots: str) -> None:
        self._redis.hdel(self._slots, *slots)

    def all(self) -> dict[str, bytes]:
        return {slot.decode(errors="replace"): beat for slot, beat in self._redis.hgetall(self._slots).items()}

    def catalog(self, name: str) -> bytes | None:
        catalog: bytes | None = self._redis.hget(self._catalogs, name)
        return catalog

    def clean_up(self, live: set[str]) -> None:
        if unused := [name for name in self._redis.hkeys(self._catalogs) if name.decode() not in live]:
            self._redis.hdel(self._catalogs, *unused)

    def publish_view(self, view: str) -> None:
        self._redis.set(self._view, view, ex=_VIEW_SECONDS)

    def view(self) -> bytes | None:
        """None when no coordinator is leading."""
        view: bytes | None = self._redis.get(self._view)
        return view
