"""A coordinator: it stands by until the lease is free, leads until it is stopped or replaced, and stands by again."""

import logging
import secrets
import threading
import time
from contextlib import suppress

from flowq.blobs import BlobStore
from flowq.bus.claims import Claims, Fenced
from flowq.bus.connection import Bus, BusError, failure_text
from flowq.bus.obstacles import Obstacles
from flowq.coordinator.core.context import Leadership
from flowq.coordinator.core.core import Core
from flowq.coordinator.evaluation.process import ForkServer, ProcessSetup
from flowq.coordinator.notifications.launcher import DeliveryLauncher
from flowq.coordinator.shell.loop import LeaderLoop, Stopped
from flowq.coordinator.shell.redis import LeaderBus
from flowq.coordinator.tuning import tune_process
from flowq.protocol.liveness import Liveness
from flowq.sdk.registry import added_definitions, definitions
from flowq.settings import Settings
from flowq.store.database import Database, Unavailable, reason
from flowq.store.leadership import Deposed, Lease, acquire, current_leader

log = logging.getLogger("flowq.coordinator")

_HEAD_START = 3.0
"""Seconds. A leader tries the database every second while it is away."""

_STANDBY_SECONDS = 60.0
"""A standby waits for its servers itself, so it counts as alive for longer than any of their timeouts."""


class Coordinator:
    """One coordinator process. Each term gets a new `Core` and `LeaderLoop`, and starts from what is committed."""

    def __init__(
        self,
        name: str,
        settings: Settings,
        packs: list[str],
        database: Database,
        bus: Bus,
        blobs: BlobStore,
        liveness: Liveness,
        *,
        gather: bool = False,
        closed: bool = False,
    ) -> None:
        """A coordinator takes over at once from one of the same name, so no two that are alive may share one.

        `gather` and `closed` are as in `Leadership`.
        """
        self._gather, self._closed = gather, closed
        self._name, self._seconds, self._liveness = name, settings.lease_seconds, liveness
        self._database, self._bus, self._blobs = database, bus, blobs
        self._evaluates_packs = any(each.descriptor.runs_on == "coordinator" for each in added_definitions())
        packs = packs if self._evaluates_packs else []
        json_logs = settings.log_format == "json"
        self._forks = ForkServer(ProcessSetup(bus.url, settings.namespace, settings.storage, packs, json_logs))
        self._delivery = DeliveryLauncher(settings, database)
        self._outage = ""
        """The last one that was logged, while it lasts."""
        self.stop = threading.Event()

    def serve(self) -> None:
        tune_process()
        if self._evaluates_packs:
            self._forks.start()  # Now, so that it loads the packs as they were loaded here.
        standing_by = False
        try:
            while not self._is_told_to_stop(0):
                if lease := self._acquire(standing_by):
                    self._lead(lease)
                    standing_by = False
                elif not standing_by:
                    standing_by = True
                    log.info("Standing by.")
                self._is_told_to_stop(0.25)
        finally:
            self._forks.close()
            self._delivery.close(is_alone=not (standing_by or self._outage))

    def _is_told_to_stop(self, wait: float) -> bool:
        """It polls, since `stop.wait` holds a lock that a signal's handler would need on this same thread."""
        self._liveness.alive_for(_STANDBY_SECONDS)
        until = time.monotonic() + wait
        while not self.stop.is_set() and time.monotonic() < until:
            time.sleep(0.05)
        return self.stop.is_set()

    def _acquire(self, standing_by: bool) -> Lease | None:
        try:
            lease = acquire(self._database, self._name, self._seconds, self._known_epoch(standing_by))
        except (BusError, *Unavailable) as error:
            self._wait_out_outage(error)
            return None
        self._outage = ""
        return lease

    def _known_epoch(self, standing_by: bool) -> int:
        """Redis remembers a later epoch than SQL when the database was restored or replaced."""
        try:
            return Claims(self._bus).known_epoch()
        except BusError:
            if standing_by:
                raise
            return 0

    def _wait_out_outage(self, error: Exception) -> None:
        """An outage also keeps a healthy leader from renewing its lease. Replacing it would only cost a catch-up."""
        self._note_outage(error)
        while not self._is_told_to_stop(0.25):
            try:
                self._bus.redis.ping()
                current_leader(self._database)
            except (BusError, *Unavailable) as later:
                self._note_outage(later)
            else:
                self._is_told_to_stop(_HEAD_START)
                return

    def _note_outage(self, error: Exception) -> None:
        if isinstance(error, BusError):
            outage = f"Redis is unavailable ({failure_text(error)})"
        else:
            outage = f"The database is unavailable ({reason(error)})"
            Obstacles(self._bus).publish(reason(error), leading=False)
        if outage != self._outage:
            self._outage = outage
            log.warning("%s. Waiting for it.", outage)

    def _lead(self, lease: Lease) -> None:
        log.info("Leading, in epoch %d.", lease.epoch)
        self._liveness.alive_for(self._seconds)
        prefix = secrets.token_hex(8)
        term = Leadership(
            self._name,
            lease.epoch,
            lease.cursor,
            lease.seconds,
            prefix,
            lease.follows_failure,
            self._gather,
            self._closed,
        )
        # No slot announces these, so the farm would otherwise go on with a pack's node after that pack has gone.
        own = [each for each in definitions.values() if each.is_replaceable and each.options["runs_on"] != "worker"]
        core = Core(term, time.monotonic(), [definition.descriptor for definition in [*own, *added_definitions()]])
        bus = LeaderBus.on(self._bus, lease.epoch)
        try:
            self._delivery.look()
            on_sql = self._delivery.keep_running
            LeaderLoop(core, lease, bus, self._blobs, self._forks, self._liveness, self.stop, on_sql).lead()
        except (Deposed, Fenced):
            log.warning("No longer leading: another coordinator has taken over, or the database was restored.")
        except Stopped:
            pass
        except Exception:
            # The lease is kept, and taken anew: so the next term knows that this one failed.
            log.exception("The coordinator failed, and starts again from what is committed.")
            self._is_told_to_stop(1)
            return
        with suppress(*Unavailable):
            lease.release()
