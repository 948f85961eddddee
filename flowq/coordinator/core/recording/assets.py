"""Writes the images that a run saves into the pending commit, numbered without gaps."""

from collections.abc import Iterable, Sequence

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.invocations.invocation import Invocation
from flowq.coordinator.core.recording import inheritance
from flowq.kernel.ancestry import metadata_of
from flowq.protocol.assets import AssetOrigin, AssetRecord
from flowq.protocol.jobs import Job
from flowq.protocol.values import BlobReference, pack


class AssetRecorder:
    """Turns one run's saved images into rows of the assets table."""

    def __init__(self, context: LeaderContext, serial: int, job: Job) -> None:
        self._context, self._serial, self._run = context, serial, job.run
        self.count = job.assets
        """The number of the job's latest."""

    def save(
        self,
        place: tuple[str, str, bytes],
        images: Iterable[BlobReference],
        origin: AssetOrigin,
        maker: Invocation | None = None,
        kept_from: Sequence[int] = (),
    ) -> list[int]:
        """`place` is a node, a handle and a trail. `maker` is the invocation that saves them, unless a result does."""
        node, handle, trail = place
        records = []
        for position, image in enumerate(images):
            record: AssetRecord = {
                "sha256": image["sha256"],
                "size": image["size"],
                "format": image.get("format"),
                "width": image.get("width"),
                "height": image.get("height"),
                **origin,
                "metadata": metadata_of(image),
                "number": 0,
                "node": node,
                "handle": handle,
                "position": position,
            }
            if position < len(kept_from):
                record["kept_from"] = kept_from[position]
            records.append(record)
        if maker:
            inheritance.complete(records, maker)
        return [self.add(record, trail) for record in records]

    def add(self, record: AssetRecord, trail: bytes) -> int:
        record["number"] = self.count + 1
        if self._run > 1:
            record["run"] = self._run
        row = (self._serial, record["number"], record["node"], record["handle"], trail, self._run, False, pack(record))
        self._context.pending.changes.assets.append(row)
        self.count += 1
        return self.count
