"""The methods of a job's handle that find, compare and mark its images."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from flowq.output.manifest import manifest_line
from flowq.protocol.assets import ListedAsset
from flowq.protocol.errors import FlowqError
from flowq.protocol.review import ImageFilter, Mark, SeenImage, Where, as_texts, read_mark
from flowq.protocol.review_views import FieldValues, Grid, GridRequest, JobFields, MarkChange, MarkCounts, no_change

if TYPE_CHECKING:
    from flowq.client.handles import JobHandle
    from flowq.farm.remote import RemoteFarm

Texts: TypeAlias = str | Iterable[str] | None
ImageName: TypeAlias = str | int | os.PathLike[str] | dict[str, Any]
"""A file, an asset's number, or a row that `images` has given."""

_PAGE = 1000


def line_of(asset: ListedAsset, file: str | None = None) -> dict[str, Any]:
    """Its manifest row, with the `values` of any fields that were asked for."""
    line = dict(manifest_line(asset, file or asset["file"]))
    return line | {"values": asset["values"]} if asset.get("values") else line


def _name(image: ImageName) -> str | int | SeenImage:
    name = image.get("file") if isinstance(image, dict) else image
    if isinstance(name, bool) or not isinstance(name, str | int | os.PathLike):
        raise FlowqError(f"{image!r:.60} names no image. Give each file, number or manifest row as an argument.")
    if isinstance(image, dict) and isinstance(name, str) and isinstance(sha256 := image.get("sha256"), str):
        return SeenImage(name, sha256)
    return name if isinstance(name, int) else os.fspath(name)


def _axis(names: Texts) -> tuple[str, ...]:
    return () if names is None else as_texts(names) or ("",)


class Reviewing:
    """Part of `JobHandle`.

    `search` is text that the prompt contains. `where` is conditions such as "score>=0.5", or a dict of the value that
    each field must have. `mark` is "picked", "rejected" or "none", or several of them.
    """

    id: str
    _farm: "RemoteFarm"

    def images(
        self,
        *,
        search: str | None = None,
        where: Where = None,
        mark: Texts = None,
        sort: str | None = None,
        show: Texts = None,
        offset: int = 0,
        limit: int | None = None,
    ) -> Iterator[dict[str, Any]]:
        """The manifest rows that match, in key order or by `sort`: a field, or "-score" for the highest first.

        `show` names fields, such as results, whose text each row then has in `values`.
        """
        if offset < 0 or (limit is not None and limit < 0):
            raise FlowqError("`offset` and `limit` count images. Give 0 or more.")
        only = ImageFilter.of(search, where, mark)
        return map(line_of, self._farm.review.images(self.id, only, sort or "", as_texts(show), offset, limit).images)

    def fields(self) -> JobFields:
        """What its images can be filtered, sorted and compared by, and which of those vary."""
        return self._farm.review.fields(self.id)

    def values(
        self,
        field: str,
        *,
        search: str | None = None,
        where: Where = None,
        mark: Texts = None,
        offset: int = 0,
        limit: int = 100,
    ) -> FieldValues:
        """That field's values among the images that match, and how many have each."""
        return self._farm.review.values(self.id, field, ImageFilter.of(search, where, mark), "", offset, limit)

    def grid(
        self,
        rows: Texts = None,
        columns: Texts = None,
        *,
        search: str | None = None,
        where: Where = None,
        mark: Texts = None,
        offset: int = 0,
        limit: int = 20,
        column_offset: int = 0,
        column_limit: int = 20,
        per_cell: int = 1,
    ) -> Grid[ListedAsset]:
        """A page of a comparison grid, with those fields going down and across. flowq chooses an axis that is None."""
        request = GridRequest(_axis(rows), _axis(columns), offset, limit, column_offset, column_limit, per_cell)
        return self._farm.review.grid(self.id, ImageFilter.of(search, where, mark), request)

    def marks(self) -> MarkCounts:
        """How many images have each mark."""
        return self._farm.review.marks(self.id)

    def mark(self, mark: Mark, *images: ImageName) -> MarkChange:
        """Give those images the mark. If any is not the job's, none is marked."""
        return self._farm.review.mark(self.id, read_mark(mark), list(map(_name, images)))

    def mark_all(
        self, mark: Mark, *, search: str | None = None, where: Where = None, marked: Texts = None
    ) -> MarkChange:
        """Give the mark to every image that matches. `marked` filters by the marks that they have now."""
        return self._farm.review.mark(self.id, read_mark(mark), only=ImageFilter.of(search, where, marked))

    def undo_marks(self, change: int | Literal["latest"] | None = "latest") -> MarkChange:
        """Take back the change with that number. None is that of a marking which changed nothing, and undoes none."""
        if change is None:
            return no_change(self.marks())
        return self._farm.review.undo(self.id, None if change == "latest" else change)


class AsyncReviewing:
    """Part of `AsyncJobHandle`. As `Reviewing`."""

    _handle: "JobHandle"

    async def images(
        self,
        *,
        search: str | None = None,
        where: Where = None,
        mark: Texts = None,
        sort: str | None = None,
        show: Texts = None,
        offset: int = 0,
        limit: int | None = None,
    ) -> AsyncIterator[dict[str, Any]]:
        lines = await asyncio.to_thread(
            self._handle.images, search=search, where=where, mark=mark, sort=sort, show=show, offset=offset, limit=limit
        )
        while page := await asyncio.to_thread(lambda: list(islice(lines, _PAGE))):
            for line in page:
                yield line

    async def fields(self) -> JobFields:
        return await asyncio.to_thread(self._handle.fields)

    async def values(
        self,
        field: str,
        *,
        search: str | None = None,
        where: Where = None,
        mark: Texts = None,
        offset: int = 0,
        limit: int = 100,
    ) -> FieldValues:
        return await asyncio.to_thread(
            self._handle.values, field, search=search, where=where, mark=mark, offset=offset, limit=limit
        )

    async def grid(
        self,
        rows: Texts = None,
        columns: Texts = None,
        *,
        search: str | None = None,
        where: Where = None,
        mark: Texts = None,
        offset: int = 0,
        limit: int = 20,
        column_offset: int = 0,
        column_limit: int = 20,
        per_cell: int = 1,
    ) -> Grid[ListedAsset]:
        return await asyncio.to_thread(
            self._handle.grid,
            rows,
            columns,
            search=search,
            where=where,
            mark=mark,
            offset=offset,
            limit=limit,
            column_offset=column_offset,
            column_limit=column_limit,
            per_cell=per_cell,
        )

    async def marks(self) -> MarkCounts:
        return await asyncio.to_thread(self._handle.marks)

    async def mark(self, mark: Mark, *images: ImageName) -> MarkChange:
        return await asyncio.to_thread(self._handle.mark, mark, *images)

    async def mark_all(
        self, mark: Mark, *, search: str | None = None, where: Where = None, marked: Texts = None
    ) -> MarkChange:
        return await asyncio.to_thread(self._handle.mark_all, mark, search=search, where=where, marked=marked)

    async def undo_marks(self, change: int | Literal["latest"] | None = "latest") -> MarkChange:
        return await asyncio.to_thread(self._handle.undo_marks, change)
