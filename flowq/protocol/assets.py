"""An image that a job has saved, as SQL keeps it and as the API lists it."""

from typing import Any, Literal, NotRequired

from flowq.protocol.events import Position


class AssetOrigin(Position):
    """What all the images of one generation or one result have in common."""

    index: int | None
    """Of its generation. None for an image that only a result saved."""
    worker: str | None
    seconds: NotRequired[float | None]
    """Its generation's time in the node."""
    job_seq: NotRequired[int]
    frame: NotRequired[int | None]
    result: NotRequired[str | None]
    inherited: NotRequired[list[str]]
    """Where a node saved it: the fields of its metadata that come from the images which it was made from."""
    kept_from: NotRequired[int]
    """Where an update has moved or relabelled the image: the number that it had first. This is each image's own."""
    run: NotRequired[int]
    """The one that saved it, unless that was the job's first."""
    mark: NotRequired[Literal["picked", "rejected"] | None]
    """It is stored apart from the record, and added when a farm lists the asset."""


class AssetRecord(AssetOrigin):
    number: int
    """From 1 in each job, in commit order."""
    node: str
    handle: str
    """Of the result that holds it. Empty when its node saved it."""
    position: int
    """Among the images of its origin."""
    sha256: str
    size: int
    format: str | None
    width: int | None
    height: int | None
    metadata: dict[str, Any]


class ListedAsset(AssetRecord):
    """An asset as it is reviewed."""

    job_id: str
    file: str
    """As in the manifest."""
    values: NotRequired[dict[str, str]]
    """Of the fields that were asked for, as conditions take them."""


class AssetWithStatus(AssetRecord):
    retired: bool
    """A later run has replaced it."""
