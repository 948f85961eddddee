"""The routes that list saved images, for a gallery or an output folder."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import Path, Query, Request, Response
from pydantic import BaseModel, ConfigDict, TypeAdapter

from flowq.farm.direct import DirectFarm
from flowq.protocol.assets import AssetRecord
from flowq.protocol.errors import FlowqError, NotFound
from flowq.server.paging import MAX_NUMBER, Cursor, Limit, Number, Page, Token, page, place_of
from flowq.server.wire import Farm, JobId, api_router, reply
from flowq.store import browsing, reading

router = api_router("assets")

_Place = tuple[int, int]
"""A job's serial and an asset's number."""
_PLACE: TypeAdapter[_Place] = TypeAdapter(tuple[Token, Number])
_Placed = Iterator[tuple[_Place, Mapping[str, object]]]


class Asset(BaseModel):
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


def _placed(serial: int, job_id: str, assets: list[AssetRecord]) -> _Placed:
    return (((serial, asset["number"]), asset | {"job_id": job_id}) for asset in assets)


def _of_all_jobs(farm: DirectFarm, place: _Place | None, limit: int, retired: bool) -> _Placed:
    below = place[0] + 1 if place else None
    while rows := farm.ask(partial(browsing.jobs_before, with_assets=True), below, limit):
        for row in rows:
            before = place[1] if place and place[0] == row.serial else MAX_NUMBER
            assets = farm.ask(browsing.newest_assets, row.serial, 0, before, limit, retired)
            yield from _placed(row.serial, row.id, assets)
        below = rows[-1].serial


@router.get("/assets", response_model=Page[Asset])
def list_assets(
    request: Request,
    farm: Farm,
    job_id: Annotated[str | None, Query(description="Without it, every job's, the newest job first.")] = None,
    order: Literal["newest", "oldest", "key"] = "newest",
    after: Annotated[int, Query(ge=0, le=MAX_NUMBER, description="Only higher numbers.")] = 0,
    before: Annotated[int, Query(ge=0, le=MAX_NUMBER, description="Only lower numbers.")] = MAX_NUMBER,
    retired: Annotated[bool, Query(description="Those that a later run replaced, and not the current ones.")] = False,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Response:
    place, ranged = place_of(cursor, _PLACE), (after, before) != (0, MAX_NUMBER)
    if job_id is None:
        if ranged or order != "newest":
            raise FlowqError("`order`, `after` and `before` are about one job's assets. Add `job_id`.")
        return reply(request, page(_of_all_jobs(farm, place, limit + 1, retired), limit))
    serial = farm.serial(job_id)
    if order == "newest":
        before = min(before, place[1]) if place else before
        assets = farm.ask(browsing.newest_assets, serial, after, before, limit + 1, retired)
    elif order == "oldest":
        assets = farm.ask(reading.assets, serial, max(after, place[1]) if place else after, limit + 1, retired)
        assets = [asset for asset in assets if asset["number"] < before]
    elif ranged or retired:
        raise FlowqError("order=key lists all the current assets. Leave out `after`, `before` and `retired`.")
    else:
        assets = farm.ask(reading.manifest, serial, place[1] if place else 0, limit + 1)
    return reply(request, page(_placed(serial, job_id, assets), limit))


@router.get("/jobs/{id}/assets/{number}", response_model=Asset)
def get_asset(request: Request, farm: Farm, id: JobId, number: Annotated[int, Path(ge=1, le=MAX_NUMBER)]) -> Response:
    if (asset := farm.ask(browsing.asset, farm.serial(id), number)) is None:
        raise NotFound(f'The job "{id}" has no asset {number}. /api/assets?job_id={id} lists them.')
    return reply(request, asset | {"job_id": id})
