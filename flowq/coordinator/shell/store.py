"""The core's instructions for the blob store."""

from collections.abc import Callable, Iterable

from flowq.blobs import BlobStore, identity_of
from flowq.coordinator.core.events import BlobsChecked, CoreEvent, StoreIdentified
from flowq.coordinator.core.instructions import IdentifyStore, StoreInstruction
from flowq.protocol.errors import StorageUnavailable
from flowq.protocol.logs import redacted
from flowq.sdk.storage import GuardedBlobs


def carry_out(
    blobs: BlobStore,
    instruction: StoreInstruction,
    each: Callable[[Callable[[str], bool], list[str]], Iterable[bool]] = map,
) -> CoreEvent:
    """`each` is a `map`, which may ask about several blobs at once."""
    if isinstance(instruction, IdentifyStore):
        return StoreIdentified(identity_of(blobs))
    try:
        found = zip(instruction.blobs, each(GuardedBlobs(blobs).touch, instruction.blobs), strict=True)
        return BlobsChecked(instruction.evaluation, frozenset(blob for blob, exists in found if not exists))
    except StorageUnavailable as error:
        return BlobsChecked(instruction.evaluation, frozenset(), redacted(str(error)))
