"""Where coordinators say that the database keeps them from working, which they cannot record in the database."""

from contextlib import suppress

from flowq.bus.connection import Bus, BusError, failure_text
from flowq.protocol.farm import NO_LEADER

_LEADER_SECONDS = 3
_STANDBY_SECONDS = 15


class Obstacles:
    """What holds up every job of the farm, in words that follow "Waiting for"."""

    def __init__(self, bus: Bus) -> None:
        self._redis, self._view = bus.redis, bus.key("view")
        self._leader, self._standby = bus.key("obstacle:leader"), bus.key("obstacle:standby")

    def publish(self, reason: str, *, leading: bool) -> None:
        """It lapses unless it is repeated."""
        key, seconds = (self._leader, _LEADER_SECONDS) if leading else (self._standby, _STANDBY_SECONDS)
        remedy = "See that its disk has space." if _says_full(reason) else "Work goes on once it is back."
        with suppress(BusError):
            self._redis.set(key, f"the database: {reason}. {remedy}".encode(errors="replace"), ex=seconds)

    def read(self) -> str | None:
        """A standby's trouble matters only while none leads."""
        try:
            with self._redis.pipeline(transaction=False) as pipe:
                is_led, leader, standby = pipe.exists(self._view).get(self._leader).get(self._standby).execute()
        except BusError as error:
            return f"Redis, which cannot be reached: {failure_text(error)}."
        if said := leader or (None if is_led else standby):
            return str(said.decode())
        return None if is_led else NO_LEADER


def _says_full(reason: str) -> bool:
    """In SQLite's words, or PostgreSQL's. At a quota, SQLite only says "disk I/O error"."""
    return "disk" in reason.lower() or "No space left" in reason
