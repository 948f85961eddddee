"""The core's instructions for the blob store."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress

from flowq.blobs import BlobStore, identity_of
from flowq.coordinator.core.events import BlobsChecked, CoreEvent, ReportFetched, StoreIdentified, TaskSpilled
from flowq.coordinator.core.instructions import DiscardBlobs, FetchReport, IdentifyStore, SpillTask, StoreInstruction
from flowq.protocol.logs import redacted
from flowq.protocol.tasks import decode_report, encode
from flowq.sdk.storage import store_failure


def carry_out(
    blobs: BlobStore,
    instruction: StoreInstruction,
    each: Callable[[Callable[[str], bool], list[str]], Iterable[bool]] = map,
) -> CoreEvent | None:
    """`each` is a `map`, which may ask about several blobs at once."""
    match instruction:
        case IdentifyStore():
            return StoreIdentified(identity_of(blobs))
        case SpillTask(task):
            with suppress(OSError):
                task = task._replace(invocations=[], spilled=blobs.put(encode(task)))
            return TaskSpilled(task)
        case FetchReport():
            return _fetch(blobs, instruction)
        case DiscardBlobs(names):
            with suppress(OSError):
                for name in names:
                    blobs.remove(name, math.inf)
            return None
    sizes = instruction.blobs
    try:
        found = zip(sizes, each(lambda blob: blobs.touch(blob, sizes[blob]), list(sizes)), strict=True)
        return BlobsChecked(instruction.evaluation, frozenset(blob for blob, exists in found if not exists))
    except OSError as error:
        return BlobsChecked(instruction.evaluation, frozenset(), redacted(str(store_failure(error))))


def _fetch(blobs: BlobStore, wanted: FetchReport) -> ReportFetched:
    try:
        with blobs.open(wanted.blob) as file:
            report = decode_report(file.read())
    except (FileNotFoundError, ValueError, TypeError, LookupError):
        return ReportFetched(wanted.task, [])
    except OSError:
        return ReportFetched(wanted.task, None)
    return ReportFetched(wanted.task, report.signals)
