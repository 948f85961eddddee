"""The routes for a job's fields, its comparison grid and its marks."""

import hashlib
from typing import Annotated

from fastapi import Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field, StrictInt, StrictStr

from flowq.protocol.errors import FlowqError
from flowq.protocol.review import Mark, SeenImage
from flowq.protocol.review_views import FieldValues, Grid, GridRequest, JobFields, MarkChange, MarkCounts, no_change
from flowq.server.limits import PAGE
from flowq.server.routes.assets import Asset
from flowq.server.wire.encoding import reply
from flowq.server.wire.filters import Filter, FilterBody
from flowq.server.wire.paging import MAX_NUMBER, Limit
from flowq.server.wire.routing import Farm, JobId, api_router

router = api_router("review")

_Offset = Annotated[int, Query(ge=0, le=MAX_NUMBER, description="How many to skip.")]
_Axis = Annotated[
    list[str] | None, Query(description="The axis's fields. flowq chooses if it is left out. An empty one means none.")
]
_RequestId = Annotated[
    str | None,
    Field(
        pattern=r"^[!-~]{1,100}$",
        description="Any unique text of up to 100 ASCII characters without spaces. It makes a repeat harmless.",
    ),
]


class Seen(BaseModel):
    """It is refused if another image has that name by now."""

    model_config = ConfigDict(extra="forbid")

    file: str
    sha256: str


class Marking(BaseModel):
    """It has either `images` or `filter`."""

    model_config = ConfigDict(extra="forbid")

    mark: Mark
    images: list[StrictStr | StrictInt | Seen] | None = Field(
        None,
        description="Each is a `file`, a number, or `{file, sha256}`, which gets 409 if another image has that name.",
    )
    filter: FilterBody | None = Field(None, description="`search`, `where`, `mark` and `numbers`. `{}` is every image.")
    up_to: int | None = Field(None, ge=0, description="With `filter`: leave alone the assets with higher numbers.")
    request_id: _RequestId = None


class Undoing(BaseModel):
    model_config = ConfigDict(extra="forbid")

    change: int | None = Field(None, description="Its number. By default, the latest not undone. Null undoes nothing.")
    request_id: _RequestId = None


def _unless_unchanged(request: Request, response: Response) -> Response:
    """For what a page asks for again and again while a job runs."""
    tag = f'"{hashlib.sha256(response.body).hexdigest()[:24]}"'
    answer = Response(status_code=304) if tag in request.headers.get("if-none-match", "") else response
    answer.headers.update({"ETag": tag, "Cache-Control": "private, no-cache", "Vary": "Accept"})
    return answer


@router.get("/jobs/{id}/fields", response_model=JobFields, responses={304: {"description": "It has not changed."}})
def list_fields(request: Request, farm: Farm, id: JobId) -> Response:
    """List the fields that a job's images can be filtered, sorted and compared by.

    Each has its kind, whether it varies, and its first 50 values. `shown` names the few that best tell the images
    apart. An unchanged list answers 304 to its `ETag`.
    """
    return _unless_unchanged(request, reply(request, farm.review.fields(id)))


@router.get("/jobs/{id}/values", response_model=FieldValues)
def list_values(
    request: Request,
    farm: Farm,
    id: JobId,
    only: Filter,
    field: Annotated[str, Query(description="The name of the field.")],
    contains: Annotated[str, Query(description="Only values with this text in them.")] = "",
    offset: _Offset = 0,
    limit: Limit = 100,
) -> Response:
    """List one field's values among the images that match, and how many have each."""
    return reply(request, farm.review.values(id, field, only, contains, offset, limit))


@router.get("/jobs/{id}/grid", response_model=Grid[Asset], responses={304: {"description": "It has not changed."}})
def get_grid(
    request: Request,
    farm: Farm,
    id: JobId,
    only: Filter,
    rows: _Axis = None,
    columns: _Axis = None,
    offset: _Offset = 0,
    limit: Annotated[int, Query(ge=1, le=PAGE, description="The most rows.")] = 20,
    column_offset: _Offset = 0,
    column_limit: Annotated[int, Query(ge=1, le=PAGE, description="The most columns.")] = 20,
    per_cell: Annotated[int, Query(ge=1, le=PAGE, description="The most images in a cell.")] = 1,
) -> Response:
    """Get a page of a comparison grid.

    To swap its axes, exchange the `fields` of the answer's `rows` and `columns`. An unchanged grid answers 304 to its
    `ETag`.
    """
    wanted = GridRequest(tuple(rows or ()), tuple(columns or ()), offset, limit, column_offset, column_limit, per_cell)
    return _unless_unchanged(request, reply(request, farm.review.grid(id, only, wanted)))


@router.get("/jobs/{id}/marks", response_model=MarkCounts)
def count_marks(request: Request, farm: Farm, id: JobId) -> Response:
    """Count a job's picked, rejected and unmarked images."""
    return reply(request, farm.review.marks(id))


@router.post("/jobs/{id}/marks", response_model=MarkChange)
def mark_images(request: Request, farm: Farm, id: JobId, body: Marking) -> Response:
    """Pick, reject or unmark images.

    Give either `images` or `filter`. If any image is wrong, none is marked. The answer has the number of the `change`.
    """
    if body.filter is None and body.images is None:
        raise FlowqError('Say which images to mark, in `images` or `filter`. For all of them, send "filter": {}.')
    if body.filter is None and body.up_to is not None:
        raise FlowqError("`up_to` narrows a `filter`. With `images`, leave it out.")
    only = None if body.filter is None else body.filter.read()
    images = [SeenImage(each.file, each.sha256) if isinstance(each, Seen) else each for each in body.images or ()]
    return reply(request, farm.review.mark(id, body.mark, images, only, body.up_to, body.request_id))


@router.post("/jobs/{id}/marks/undo", response_model=MarkChange)
def undo_marks(request: Request, farm: Farm, id: JobId, body: Undoing | None = None) -> Response:
    """Take back one change of marks, however large.

    Later changes stay. Naming the change makes the request safe to repeat.
    """
    body = body or Undoing.model_construct()
    if body.change is None and "change" in body.model_fields_set:
        return reply(request, no_change(farm.review.marks(id)))
    return reply(request, farm.review.undo(id, body.change, body.request_id))
