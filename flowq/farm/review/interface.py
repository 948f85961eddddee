"""What commands and clients need in order to review a job, on any kind of farm."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from flowq.protocol.assets import ListedAsset
from flowq.protocol.errors import NotFound
from flowq.protocol.review import ImageFilter, ImageName, Mark
from flowq.protocol.review_views import FieldValues, Grid, GridRequest, JobFields, MarkChange, MarkCounts


class Found(NamedTuple):
    total: int
    """All that match, wherever the list starts or stops."""
    images: Iterator[ListedAsset]
    """They are read as they are wanted."""


def no_such_image(job_id: str, image: str) -> NotFound:
    return NotFound(f'The job "{job_id}" has no image "{image:.200}". `flowq images {job_id}` lists them.')


class Review(Protocol):
    """A farm's `review`. Every method raises FlowqError with the remedy."""

    def images(
        self,
        job_id: str,
        only: ImageFilter,
        sort: str = "",
        show: Sequence[str] = (),
        offset: int = 0,
        limit: int | None = None,
    ) -> Found:
        """In key order, or by the field in `sort`, which descends if it starts with a dash."""

    def number_of(self, job_id: str, image: str) -> int:
        """Of the current asset that a file or a number means."""

    def fields(self, job_id: str) -> JobFields: ...

    def values(
        self, job_id: str, field: str, only: ImageFilter, contains: str = "", offset: int = 0, limit: int = 100
    ) -> FieldValues: ...

    def grid(self, job_id: str, only: ImageFilter, request: GridRequest) -> Grid[ListedAsset]: ...

    def marks(self, job_id: str) -> MarkCounts: ...

    def mark(
        self, job_id: str, mark: Mark, images: Sequence[ImageName] = (), only: ImageFilter | None = None
    ) -> MarkChange:
        """Give the mark to those images, by file or number, or else to all that the filter means. It is all or none."""

    def undo(self, job_id: str, change: int | None = None) -> MarkChange:
        """Take back that change, or the latest that still stands. Later changes stay."""
