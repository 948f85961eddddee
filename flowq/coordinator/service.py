"""A coordinator: it stands by until the lease is free, leads until it is stopped or replaced, and stands by again."""

import gc
import logging
import threading
from contextlib import suppress

from flowq.blobs import BlobStore
from flowq.bus.channels import RedisChannels
from flowq.bus.claims import Claims, Fenced
from flowq.bus.connection import Bus, BusError
from flowq.coordinator.context import LeaderContext, Stopped
from flowq.coordinator.leader import LeaderLoop
from flowq.sdk.registry import added_definitions
from flowq.sdk.storage import GuardedBlobs
from flowq.store import catalog
from flowq.store.database import Database, Unavailable
from flowq.store.leadership import Deposed, Lease, acquire, current_leader

log = logging.getLogger(__name__)

_HEAD_START = 3.0
"""Seconds. A leader tries the database every second while it is away."""


class Coordinator:
    def __init__(self, name: str, database: Database, bus: Bus, blobs: BlobStore, lease_seconds: float) -> None:
        """A coordinator takes over at once from one of the same name, so no two that are alive may share one."""
        self._name, self._database, self._bus, self._blobs, self._seconds = name, database, bus, blobs, lease_seconds
        self.stop = threading.Event()

    def serve(self, gather: bool = False) -> None:
        # Most of what a job holds is freed by reference counting, so cycles are looked for seldom.
        gc.freeze()
        gc.set_threshold(20_000, 3, 3)
        standing_by = False
        while not self.stop.is_set():
            if lease := self._acquire(standing_by):
                self._lead(lease, gather)
                standing_by = False
            elif not standing_by:
                standing_by = True
                log.info("Standing by.")
            self.stop.wait(0.25)

    def _acquire(self, standing_by: bool) -> Lease | None:
        try:
            return acquire(self._database, self._name, self._seconds, self._known_epoch(standing_by))
        except (BusError, *Unavailable):
            self._wait_out_outage()
            return None

    def _known_epoch(self, standing_by: bool) -> int:
        """Redis remembers a later epoch than SQL when the database was restored or replaced."""
        try:
            return Claims(self._bus).known_epoch()
        except BusError:
            if standing_by:
                raise
            return 0

    def _wait_out_outage(self) -> None:
        """An outage also keeps a healthy leader from renewing its lease. Replacing it would only cost a catch-up."""
        while not self.stop.wait(0.25):
            with suppress(BusError, *Unavailable):
                self._bus.redis.ping()
                current_leader(self._database)
                self.stop.wait(_HEAD_START)
                return

    def _lead(self, lease: Lease, gather: bool) -> None:
        log.info("Leading, in epoch %d.", lease.epoch)
        context = LeaderContext(self._database, GuardedBlobs(self._blobs), RedisChannels(self._bus), self.stop)
        catalog.remember(context.pending.changes, [definition.descriptor for definition in added_definitions()])
        try:
            LeaderLoop(self._name, context, self._bus, lease, self._blobs, gather).lead()
        except (Deposed, Fenced):
            log.warning("No longer leading: another coordinator has taken over, or the database was restored.")
        except Stopped:
            pass
        except Exception:
            log.exception("The coordinator failed, and starts again from what is committed.")
            self.stop.wait(1)
        finally:
            context.threads.shutdown(wait=False)
            with suppress(*Unavailable):
                lease.release()
