"""One page of a filtered and sorted list of images, from wherever a gallery has scrolled or jumped to."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from flowq.farm.review import masks
from flowq.farm.review.snapshot import Order, Snapshot, Sort
from flowq.protocol.assets import ListedAsset
from flowq.protocol.errors import FlowqError, NotFound
from flowq.protocol.review import ImageFilter


class Start(NamedTuple):
    offset: int = 0
    row: int | None = None
    image: str = ""
    after: int | None = None
    """The number of the last image on the page before. It overrides the others, which found the first page."""


class ImagePage(NamedTuple):
    assets: list[ListedAsset]
    offset: int
    total: int


def _following(snapshot: Snapshot, numbers: Sequence[int], order: Order | Sort, last: int) -> int:
    """The last image may have left the list since, as when the user marks each page of those with no mark."""
    with suppress(ValueError):
        return numbers.index(last) + 1
    if not 0 < last <= snapshot.job.assets:
        raise FlowqError("The cursor is not one of this list's. Give the `next` of the page before.")
    everything, listed = snapshot.ordered(order), masks.of_numbers(numbers, snapshot.job.assets)
    return sum(map(listed.__getitem__, everything[: everything.index(last)]))


def _at_row(snapshot: Snapshot, numbers: Sequence[int], wanted: int) -> int:
    rows = list(map(snapshot.fields.values(snapshot.fields.find("row")).__getitem__, numbers))
    later = [row for row in set(rows) if isinstance(row, int | float) and row >= wanted]
    if not later:
        raise NotFound(
            f"None of these images is of row {wanted:,} or a later one. Give a lower row, or a wider filter."
        )
    return rows.index(min(later))


def _at_image(snapshot: Snapshot, numbers: Sequence[int], image: str) -> int:
    number = snapshot.names.number_of(image)
    with suppress(ValueError):
        return numbers.index(number)
    raise NotFound(f'The image "{image:.200}" is not among those that match. Widen the filter.')


def page_of(
    snapshot: Snapshot,
    only: ImageFilter,
    order: Order | Sort,
    within: range,
    start: Start,
    limit: int,
    show: Sequence[str],
) -> ImagePage:
    if sum(map(bool, (start.offset, start.row, start.image))) > 1:
        raise FlowqError("`offset`, `row` and `image` each say where to start. Give one of them.")
    numbers, offset = snapshot.selected(only, order, within), start.offset
    if start.after is not None:
        offset = _following(snapshot, numbers, order, start.after)
    elif start.row:
        offset = _at_row(snapshot, numbers, start.row)
    elif start.image:
        offset = _at_image(snapshot, numbers, start.image)
    assets = snapshot.assets(numbers[offset : offset + limit])
    return ImagePage(snapshot.names.listed(assets, show), offset, len(numbers))
