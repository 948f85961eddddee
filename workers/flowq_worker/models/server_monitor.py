"""Watches the servers that a slot uses, and tells the watchdog whether they can be used and what they have."""

import logging
import math
import threading
import time
from collections.abc import Callable, Collection, Iterable

from flowq.nodes.generation.engines import all_plugins
from flowq.protocol.errors import ServerAway, describe
from flowq.protocol.logs import redacted
from flowq.protocol.servers import Inventory, Need, ServerStatus, encode_inventory, in_words
from flowq.sdk.engines.servers import Server
from flowq_worker.slot.shared_state import SharedState

log = logging.getLogger(__name__)

_CHECK_SECONDS, _AWAY_CHECK_SECONDS = 2.0, 0.5
_IDLE_READING, _BUSY_READING = (5.0, 20), (30.0, 100)
"""An inventory is read again after so many seconds, or so many times as long as reading it took."""

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0
"""For a server that passes its checks and fails its calls."""

_REFUSAL_SECONDS = 60.0
"""What a server has refused is kept from it for this long, unless it restarts or its inventory changes."""

_FIRST_ANSWER_SECONDS = 2.0
_MAX_TEXT = 500


def short_error(error: BaseException) -> str:
    """A server's error as a heartbeat carries it: short, and without passwords."""
    return redacted(describe(error))[:_MAX_TEXT] or "Its server does not answer."


class ServerMonitor:
    """One server. A thread checks it and reads its inventory, and calls report what they find in between."""

    def __init__(
        self,
        server: Server,
        earlier: tuple[ServerStatus, bytes],
        publish: Callable[[], None],
        is_busy: Callable[[], bool],
    ) -> None:
        """`earlier` is what the slot's last process announced, which stands until this one knows better."""
        self._server, self._publish, self._is_busy = server, publish, is_busy
        self.announced = earlier
        """With the content of the inventory that it names."""
        self._changed = threading.Condition()
        self._inventory: Inventory | None = None
        self._inventory_name = self._complaint = ""
        self._read_at, self._reading_seconds = -math.inf, 0.0
        self._refused: frozenset[Need] = frozenset()
        self._refused_until = math.inf
        self._pause, self._paused_until = 0.0, -math.inf
        self._asked = self._answered = 0
        """How many checks have been asked for, and how many of those were asked for before the last one began."""

    @property
    def status(self) -> ServerStatus:
        return self.announced[0]

    def start(self) -> None:
        threading.Thread(target=self._watch, name=f"{self.status.engine} server", daemon=True).start()

    # For the nodes' thread.

    def check_now(self, give_up: Callable[[], bool]) -> str:
        """Has the server checked now. Returns why it is away, if it is."""
        with self._changed:
            self._asked = asked = self._asked + 1
            self._changed.notify_all()
            while self._answered < asked and not give_up():
                self._changed.wait(0.05)
            return self.status.away

    def free(self) -> None:
        """Has the server free its models, if it is of a kind that can."""
        if free := getattr(self._server, "free", None):
            free()

    def on_success(self) -> None:
        self._pause = 0

    def on_away(self, why: str) -> ServerStatus:
        with self._changed:
            if not self.status.away:
                self._pause = min(2 * self._pause or _FIRST_PAUSE, _LONGEST_PAUSE)
                self._paused_until = time.monotonic() + self._pause
            self._announce(away=self.status.away or why, incidents=self.status.incidents + 1)
            self._changed.notify_all()
            return self.status

    def on_lack(self, needs: Iterable[Need]) -> ServerStatus:
        with self._changed:
            if new := set(needs) - self._refused:
                log.warning(
                    "Its server lacks %s. Work that needs that goes elsewhere, or waits.", in_words(sorted(new))
                )
                self._refused |= new
                self._refused_until = min(self._refused_until, time.monotonic() + _REFUSAL_SECONDS)
                self._read_at = -math.inf
                self._announce(incidents=self.status.incidents + 1)
                self._changed.notify_all()
            return self.status

    # Its own thread.

    def _watch(self) -> None:
        while True:
            with self._changed:
                asked, before = self._asked, self.status
            began, wall, inventory, away = time.monotonic(), time.time(), None, ""
            try:
                self._server.check()
                if before.away or self._is_reading_due():
                    inventory = self._read()
            except Exception as error:
                away = short_error(error)
            with self._changed:
                # Otherwise a call has found out something later.
                if self.status.incidents == before.incidents:
                    self._record_check(away, inventory, began, wall)
                    self._answered = asked
                    self._changed.notify_all()
                    self._wait_for_next_check(asked, self.status.incidents)

    def _wait_for_next_check(self, asked: int, incidents: int) -> None:
        seconds = (
            max(self._paused_until - time.monotonic(), _AWAY_CHECK_SECONDS) if self.status.away else _CHECK_SECONDS
        )
        self._changed.wait_for(lambda: (self._asked, self.status.incidents) != (asked, incidents), seconds)

    def _is_reading_due(self) -> bool:
        seconds, times = _BUSY_READING if self._is_busy() else _IDLE_READING
        return time.monotonic() - self._read_at >= max(seconds, times * self._reading_seconds)

    def _read(self) -> Inventory:
        try:
            inventory = self._server.inventory()
            name = encode_inventory(inventory)[0]
        except ServerAway:
            raise
        except Exception as error:
            # It may well run the work all the same, and will refuse what it lacks.
            if (complaint := short_error(error)) != self._complaint:
                self._complaint = complaint
                log.warning("Its server does not say what it has: %s", complaint)
            inventory, name = self._inventory or Inventory({}), self._inventory_name
        if name != self._inventory_name:
            with self._changed:
                self._inventory_name, self._refused_until = name, -math.inf
        return inventory._replace(engine=self.status.engine)

    def _record_check(self, away: str, inventory: Inventory | None, began: float, wall: float) -> None:
        now = time.monotonic()
        if away:
            # It is really gone, so nothing is gained by keeping away from it once it answers.
            self._pause, self._paused_until, self._refused_until = 0, -math.inf, -math.inf
            self._announce(away=away, incidents=self.status.incidents + (not self.status.away))
            return
        if inventory is not None:
            self._inventory, self._read_at, self._reading_seconds = inventory, now, now - began
        if has_lapsed := now >= self._refused_until:
            self._refused, self._refused_until = frozenset(), math.inf
        if inventory is not None or has_lapsed:
            away = self.status.away if now < self._paused_until else ""
            self._announce(away=away, read_at=self.status.read_at if inventory is None else wall)

    def _announce(self, *, away: str | None = None, incidents: int = 0, read_at: float = 0) -> None:
        earlier, content = self.announced
        name, away = earlier.inventory, earlier.away if away is None else away
        if self._inventory is not None and not away:
            name, content = encode_inventory(self._inventory._replace(refused=self._refused))
        status = ServerStatus(earlier.engine, away, name, read_at or earlier.read_at, incidents or earlier.incidents)
        if away and not earlier.away:
            log.warning("Paused until its server is back. %s", away)
        elif earlier.away and not away:
            log.info("Its server is back.")
        if status != earlier:
            self.announced = status, content
            self._publish()


class ServerMonitors(dict[str, ServerMonitor]):
    """The monitors of the servers that a slot uses, by engine."""

    def __init__(self, shared: SharedState) -> None:
        self._shared, self._writing = shared, threading.Lock()

    def start(self, tags: Collection[str]) -> None:
        """It waits a moment for their first answers, so that a slot usually joins with all that it has."""
        earlier = {status.engine: (status, content) for status, content in self._shared.servers()}
        for plugin in all_plugins() if tags else ():
            if plugin.tags and set(plugin.tags) <= set(tags) and (server := plugin.server()) is not None:
                announced = earlier.get(plugin.name, (ServerStatus(plugin.name), b""))
                self[plugin.name] = ServerMonitor(
                    server, announced, self._publish, lambda: bool(self._shared.running.task)
                )
        until = time.monotonic() + _FIRST_ANSWER_SECONDS
        for monitor in self.values():
            monitor.start()
        for monitor in self.values():
            monitor.check_now(lambda: time.monotonic() > until)
        if self:
            self._publish()

    def _publish(self) -> None:
        with self._writing:
            try:
                self._shared.set_servers([monitor.announced for monitor in self.values()])
            except OSError as error:
                log.warning("The slot cannot note how its server is: %s", error)
