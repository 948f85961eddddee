"""The routes that list saved images, for a gallery or an output folder."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import Query, Request, Response
from pydantic import ConfigDict, Field, TypeAdapter
from sqlalchemy import Row

from flowq.farm.direct import DirectFarm
from flowq.protocol.assets import AssetRecord
from flowq.protocol.errors import FlowqError, NotFound
from flowq.protocol.review import as_texts
from flowq.server.wire.encoding import reply
from flowq.server.wire.filters import Filter
from flowq.server.wire.models import Answer
from flowq.server.wire.paging import MAX_NUMBER, Cursor, Int32, Limit, Number, Page, page, read_cursor
from flowq.server.wire.routing import AssetNumber, Farm, JobId, api_router
from flowq.store import browsing, jobs, reading

router = api_router("assets")

_Place = tuple[int, int]
"""A job's serial and an asset's number."""
_PLACE: TypeAdapter[_Place] = TypeAdapter(tuple[Int32, Number])
_Placed = Iterator[tuple[_Place, Mapping[str, object]]]


class Asset(Answer):
    model_config = ConfigDict(extra="allow")

    job_id: str
    number: int
    """From 1 in each job, in commit order."""
    node: str
    key: list[int]
    sha256: str
    size: int
    format: str | None
    width: int | None
    height: int | None
    metadata: dict[str, Any]
    seconds: float | None = None
    """Its invocation's time in the node, where that is known."""
    file: str | None = None
    """Its name, as in the manifest."""
    mark: Literal["picked", "rejected"] | None = None
    values: dict[str, str] | None = None
    """Of the fields in `show`, as `where` takes them."""


class AssetPage(Page[Asset]):
    total: int | None = Field(None, description="How many match. Given with a filter, `sort`, `show` or a start.")
    offset: int | None = Field(None, description="The position of the first item among them.")
    version: str | None = Field(None, description="It changes when the job's images or marks do.")


def _placed(farm: DirectFarm, job: Row[Any], assets: list[AssetRecord], files: bool) -> _Placed:
    if files and assets:
        listed: Iterable[AssetRecord] = farm.review.listed(job.id, assets)
    else:
        listed = farm.review.with_marks(job.id, assets) if job.mark_changes else assets
    return (((job.serial, asset["number"]), {**asset, "job_id": job.id}) for asset in listed)


def _of_all_jobs(farm: DirectFarm, place: _Place | None, limit: int, retired: bool, files: bool) -> _Placed:
    below = place[0] + 1 if place else None
    while rows := farm.ask(partial(browsing.jobs_before, with_assets=True), below, limit):
        for row in rows:
            before = place[1] if place and place[0] == row.serial else MAX_NUMBER
            assets = farm.ask(browsing.newest_assets, row.serial, 0, before, limit, retired)
            with suppress(NotFound):  # It has just been pruned.
                yield from _placed(farm, row, assets, files)
        below = rows[-1].serial


@router.get("/assets", response_model=AssetPage)
def list_assets(
    request: Request,
    farm: Farm,
    only: Filter,
    job_id: Annotated[str | None, Query(description="Without it, every job's, the newest job first.")] = None,
    order: Annotated[
        Literal["newest", "oldest", "key"], Query(description="`key` is the manifest's order.")
    ] = "newest",
    sort: Annotated[str, Query(description="A field in place of `order`. `-score` is the highest first.")] = "",
    after: Annotated[int, Query(ge=0, le=MAX_NUMBER, description="Only higher numbers.")] = 0,
    before: Annotated[int, Query(ge=0, le=MAX_NUMBER, description="Only lower numbers.")] = MAX_NUMBER,
    retired: Annotated[bool, Query(description="List those that a later run replaced instead.")] = False,
    offset: Annotated[int | None, Query(ge=0, le=MAX_NUMBER, description="Start at this position.")] = None,
    row: Annotated[int | None, Query(ge=1, le=MAX_NUMBER, description="Start at this row, or the next.")] = None,
    image: Annotated[str, Query(description="Start at the image with this file or number.")] = "",
    show: Annotated[list[str] | None, Query(description="Fields for each item's `values`.")] = None,
    files: Annotated[bool, Query(description="False lets a plain list leave out each item's `file`.")] = True,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Response:
    """List, search and sort saved images.

    Filters, orders and starting places need `job_id`. With a filter, `sort`, `show` or a starting place, the answer
    also has the list's `total` and the page's `offset`. `before` keeps a list still while its job adds to it.

    Fields' values are sent as text, so that a seed stays exact in JavaScript and can go straight into `where`.
    """
    place, ranged = read_cursor(cursor, _PLACE), (after, before) != (0, MAX_NUMBER)
    is_view = bool(only or sort or as_texts(show) or image) or (offset, row) != (None, None)
    if job_id is None:
        if ranged or is_view or order != "newest":
            raise FlowqError("Filters, orders and starting places are about one job's assets. Add `job_id`.")
        return reply(request, page(_of_all_jobs(farm, place, limit + 1, retired, files), limit))
    if is_view:
        from flowq.farm.review.pages import Start, page_of

        if retired:
            raise FlowqError("Only current assets can be filtered, sorted or counted. Leave out `retired`.")
        if sort and order != "newest":
            raise FlowqError("`sort` takes the place of `order`. Give one of them.")
        snapshot = farm.review.snapshot(job_id)
        ordered = snapshot.read_sort(sort) if sort else order
        start = Start(offset or 0, row, image, place[1] if place else None)
        found = page_of(snapshot, only, ordered, range(after + 1, before), start, limit + 1, as_texts(show))
        listed = page((((snapshot.job.serial, asset["number"]), asset) for asset in found.assets), limit)
        return reply(request, listed | {"total": found.total, "offset": found.offset, "version": snapshot.version})
    job = farm.ask(jobs.find, job_id)
    if order == "oldest":
        assets = farm.ask(reading.assets, job.serial, max(after, place[1]) if place else after, limit + 1, retired)
        assets = [asset for asset in assets if asset["number"] < before]
    elif order != "key":
        before = min(before, place[1]) if place else before
        assets = farm.ask(browsing.newest_assets, job.serial, after, before, limit + 1, retired)
    elif ranged or retired:
        raise FlowqError("order=key lists all the current assets. Leave out `after`, `before` and `retired`.")
    else:
        assets = farm.ask(reading.manifest, job.serial, place[1] if place else 0, limit + 1)
    return reply(request, page(_placed(farm, job, assets, files), limit))


@router.get("/jobs/{id}/assets/{number}", response_model=Asset)
def get_asset(request: Request, farm: Farm, id: JobId, number: AssetNumber) -> Response:
    """Get one image's record, with the `values` of all its fields."""
    if (asset := farm.ask(browsing.asset, farm.serial(id), number)) is None:
        raise NotFound(f'The job "{id}" has no asset {number}. /api/assets?job_id={id} lists them.')
    return reply(request, farm.review.described(id, asset))
