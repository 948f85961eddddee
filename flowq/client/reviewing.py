"""The methods of a job's handle that find, compare and mark its images."""

import os
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from flowq.output.manifest import manifest_line
from flowq.protocol.assets import ListedAsset
from flowq.protocol.errors import FlowqError
from flowq.protocol.review import ImageFilter, Mark, SeenImage, Where, as_texts, read_mark
from flowq.protocol.review_views import FieldValues, Grid, GridRequest, JobFields, MarkChange, MarkCounts, no_change

if TYPE_CHECKING:
    from flowq.farm.remote import RemoteFarm

Texts: TypeAlias = str | Iterable[str] | None
ImageName: TypeAlias = str | int | os.PathLike[str] | dict[str, Any]
"""A file, an asset's number, or a row that `images` has given."""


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
    """The part of `JobHandle` that finds, compares and marks images."""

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
        """Yield the manifest rows of the images that match.

        `search` is text that the prompt contains. `where` is one or more conditions such as `"score>=0.5"`, or a dict
        of the value that each [field](review.md#fields) must have. `mark` is "picked", "rejected" or "none", or a list
        of those.

        Rows come in key order, or sorted by the field `sort`. `"-score"` puts the highest first. `show` names fields,
        such as results, whose text each row then has in `values`.
        """
        if offset < 0 or (limit is not None and limit < 0):
            raise FlowqError("`offset` and `limit` count images. Give 0 or more.")
        only = ImageFilter.of(search, where, mark)
        return map(line_of, self._farm.review.images(self.id, only, sort or "", as_texts(show), offset, limit).images)

    def fields(self) -> JobFields:
        """Return the fields that the job's images can be filtered, sorted and compared by, and which of them vary."""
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
        """Return one field's values and how many images have each. The filters work as in `images`."""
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
        """Return a page of a comparison grid, with the fields `rows` going down and `columns` going across.

        flowq chooses an axis that is None. The filters work as in `images`. `offset` and `limit` count the grid's rows,
        and `per_cell` is the most images in a cell.
        """
        request = GridRequest(_axis(rows), _axis(columns), offset, limit, column_offset, column_limit, per_cell)
        return self._farm.review.grid(self.id, ImageFilter.of(search, where, mark), request)

    def marks(self) -> MarkCounts:
        """Return how many images are picked, rejected and unmarked."""
        return self._farm.review.marks(self.id)

    def mark(self, mark: Mark, *images: ImageName) -> MarkChange:
        """Mark images as "picked", "rejected" or "none".

        Each image is a manifest's `file`, an asset's number, or a row from `images`. If any of them is not the job's,
        none is marked.
        """
        return self._farm.review.mark(self.id, read_mark(mark), list(map(_name, images)))

    def mark_all(
        self, mark: Mark, *, search: str | None = None, where: Where = None, marked: Texts = None
    ) -> MarkChange:
        """Mark every image that matches. The filters work as in `images`, with `marked` for the present marks."""
        return self._farm.review.mark(self.id, read_mark(mark), only=ImageFilter.of(search, where, marked))

    def undo_marks(self, change: int | Literal["latest"] | None = "latest") -> MarkChange:
        """Take back the latest change of marks, or the one with that `change` number.

        None undoes nothing, since it is the `change` of a marking that changed nothing.
        """
        if change is None:
            return no_change(self.marks())
        return self._farm.review.undo(self.id, None if change == "latest" else change)
