"""What a farm asks of its blob store when it starts, when a job is submitted, and when one is resumed."""

import atexit
import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from flowq.blobs import BlobStore, WrongStore
from flowq.blobs.interface import StoreBusy, is_whole
from flowq.farm.storage import lost_blobs
from flowq.farm.storage.ownership import Ownership, sharing_warning
from flowq.graph.analysis import analyze
from flowq.pinning.files import LocalFiles
from flowq.protocol.errors import FarmUnavailable, FlowqError
from flowq.protocol.jobs import ACTIVE
from flowq.store import jobs
from flowq.store.database import Database
from flowq.store.rows import Pinned

log = logging.getLogger("flowq")

T = TypeVar("T")

_BUSY_SECONDS = 30.0
_LABEL_SECONDS = 2.0
_TRUSTED_SECONDS = 60.0
"""A job with no files is not kept waiting for a bucket that was right this recently. Its label checks it again."""

_labelling: set[threading.Thread] = set()


def _retrying_if_busy(attempt: Callable[[], T]) -> T:
    deadline = time.monotonic() + _BUSY_SECONDS
    while time.monotonic() < deadline:
        with suppress(StoreBusy):
            return attempt()
        time.sleep(0.25)
    return attempt()


def _require_own_store(blobs: BlobStore) -> bool:
    """Returns whether it works. One that is only failing passes, since work waits for that."""
    try:
        blobs.check()
    except WrongStore as error:
        raise FlowqError(f"{error}.") from None
    except OSError:
        return False
    return True


def check_store_at_start(database: Database, blobs: BlobStore) -> None:
    with suppress(OSError):
        if _require_own_store(blobs) and (warning := sharing_warning(Ownership(database, blobs.backend).others())):
            log.warning("%s", warning)


def store_files(blobs: BlobStore, files: LocalFiles) -> None:
    if files.pending or blobs.is_local or not blobs.has_passed_within(_TRUSTED_SECONDS):
        _require_own_store(blobs)
    _retrying_if_busy(lambda: files.upload(blobs))


def label_run(database: Database, blobs: BlobStore, job_id: str) -> None:
    """Tell the store of a run that has just been queued. A slow, failing or read-only store must not stop it.

    A bucket is told while the job runs, so call `wait_for_labels` before reading labels or closing the database.
    """

    def label() -> None:
        try:
            with suppress(OSError, FlowqError):
                blobs.check()
                Ownership(database, blobs.backend).add_run(job_id)
        finally:
            _labelling.discard(thread)

    _labelling.add(thread := threading.Thread(target=label, name="label", daemon=True))
    thread.start()
    if blobs.is_local:
        thread.join(_LABEL_SECONDS)


@atexit.register
def wait_for_labels() -> None:
    deadline = time.monotonic() + _LABEL_SECONDS
    for thread in _labelling.copy():
        with suppress(RuntimeError):  # Another thread is only about to start it.
            thread.join(deadline - time.monotonic())


def losses_of(
    database: Database, blobs: BlobStore, job_id: str, what: Pinned, updated: bool = False
) -> lost_blobs.Losses:
    """What the job's next run, which is to run `what`, must make again. Nothing while it is active."""
    with database.read() as connection:
        if (row := jobs.find(connection, job_id)).status in ACTIVE:
            return lost_blobs.Losses()
        earlier = jobs.pinned(connection, row.serial).descriptors
    plan = analyze(what.graph, what.descriptors)
    same = all(name in earlier and earlier[name].signature == d.signature for name, d in what.descriptors.items())
    try:
        lost = _retrying_if_busy(lambda: lost_blobs.find(database, row.serial, plan, blobs, same and not updated))
    except WrongStore as error:
        raise FlowqError(f"{error}.") from None
    except OSError as error:
        raise FarmUnavailable(
            f"The job's blobs cannot be checked, so it is not resumed: {error}. Try again once the store works."
        ) from None
    if lost.inputs:
        # A submission takes a file that is there for stored, though it be cut short.
        with suppress(OSError):
            for sha256, size in blobs.sizes(lost.inputs).items():
                if not is_whole(blobs, sha256, size, -1):  # By its hash, since another job may just have stored it.
                    blobs.remove(sha256, math.inf)
    return lost
