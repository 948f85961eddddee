"""The metadata of a node's assets: each image's own, what it inherits, and what the node notes."""

from collections.abc import Iterable, Sequence

from flowq.coordinator.core.invocations.invocation import Invocation
from flowq.kernel.ancestry import MADE_FROM, SCORE, Ancestor, Ancestors, noted_inputs
from flowq.protocol.assets import AssetRecord
from flowq.protocol.values import BlobReference, Values


def _may_change(fields: Values) -> bool:
    return MADE_FROM in fields or SCORE in fields


def keeps_a_row(ancestors: Iterable[Ancestor]) -> bool:
    """Whether what they pass on may change while their images do not, as when a table's column is edited."""
    return any(_may_change(ancestor.fields) for ancestor in ancestors)


def complete(records: Iterable[AssetRecord], invocation: Invocation) -> None:
    """Each record has its image's own metadata, and gains the rest."""
    node, descriptor = invocation.node, invocation.node.descriptor
    noted = noted_inputs(descriptor, invocation.inputs)
    ancestors = Ancestors(invocation.ancestors) if invocation.ancestors else None
    for record in records:
        own = record["metadata"]
        if ancestors:
            ancestry = ancestors.ancestry_of(record["sha256"], own, noted, descriptor.engine)
            record["metadata"] = ancestry.completed(own, node.id, invocation.trail)
            if inherited := [name for name in record["metadata"] if name not in own and name not in noted]:
                record["inherited"] = inherited
        record["metadata"] = record["metadata"] | noted


def relabelled(invocation: Invocation) -> list[AssetRecord] | None:
    """Its earlier assets as they should be now, if their ancestors have moved to another row or have other fields.

    Those that an earlier flowq saved have inherited nothing, and stay as they are.
    """
    if not any(_may_change(record["metadata"]) for record in invocation.earlier_assets):
        return None
    records = []
    for earlier in invocation.earlier_assets:
        record = earlier.copy()
        inherited = record.pop("inherited", ())
        record["metadata"] = {name: value for name, value in earlier["metadata"].items() if name not in inherited}
        records.append(record)
    complete(records, invocation)
    return None if records == list(invocation.earlier_assets) else records


def still_holds(earlier: Sequence[AssetRecord], images: Sequence[BlobReference]) -> bool:
    """Whether the assets that a result has saved are those that it would save now."""
    return len(earlier) == len(images) and all(
        record["sha256"] == image["sha256"]
        and (not _may_change(record["metadata"]) or record["metadata"] == image.get("metadata"))
        for record, image in zip(earlier, images, strict=True)
    )
