"""Tells the coordinator which blob store a slot has. Until it has found one, the slot gets no work."""

import logging
import threading
import time

from flowq.blobs import BlobStore, open_blobs
from flowq.protocol.logs import redacted
from flowq.protocol.tasks import NO_STORE
from flowq_worker.slot.shared_state import SharedState

log = logging.getLogger(__name__)

_QUIET_SECONDS = 10.0
"""A new farm's store gets its identity from the coordinator, which may be starting at the same time."""


def open_store(url: str, shared: SharedState) -> BlobStore:
    """A process that replaces another of its slot keeps to that one's store, since tasks may be waiting for it."""
    known = shared.read("storage")
    blobs = BlobStore(open_blobs(url), expected=known if known not in (None, NO_STORE) else "")
    if not _announce(blobs, shared, warn=False):
        shared.write("storage", NO_STORE)
        threading.Thread(target=_wait_for_store, args=(blobs, shared), name="store", daemon=True).start()
    return blobs


def _announce(blobs: BlobStore, shared: SharedState, warn: bool) -> bool:
    try:
        shared.write("storage", blobs.identity())
    except OSError as error:
        if warn:
            log.warning("The slot takes no work until it finds the blob store. %s.", redacted(str(error)).rstrip("."))
        return False
    return True


def _wait_for_store(blobs: BlobStore, shared: SharedState) -> None:
    warn_at, pause = time.monotonic() + _QUIET_SECONDS, 0.02
    while not _announce(blobs, shared, warn := time.monotonic() > warn_at):
        warn_at += 600 * warn
        time.sleep(pause := min(1.2 * pause, 1))
