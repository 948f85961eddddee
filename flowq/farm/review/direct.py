"""Reviewing a job through its farm's database."""

import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence

from flowq.farm.queries import QueryRunner
from flowq.farm.review import masks
from flowq.farm.review.cache import Cache
from flowq.farm.review.columns import PROMPT
from flowq.farm.review.grid import grid_of
from flowq.farm.review.interface import Found
from flowq.farm.review.marks import having
from flowq.farm.review.masks import Mask
from flowq.farm.review.snapshot import Snapshot
from flowq.farm.review.summary import summarize, values_of
from flowq.protocol.assets import AssetRecord, ListedAsset
from flowq.protocol.errors import Conflict, FlowqError, NotFound
from flowq.protocol.review import MARKS, ImageFilter, ImageName, Mark
from flowq.protocol.review_views import FieldValues, Grid, GridRequest, JobFields, MarkChange, MarkCounts
from flowq.store import image_index, marks
from flowq.store.database import Database

_PAGE = 1000


def _pages(snapshot: Snapshot, numbers: Sequence[int]) -> Iterator[list[AssetRecord]]:
    return (snapshot.assets(numbers[start : start + _PAGE]) for start in range(0, len(numbers), _PAGE))


def _meant(snapshot: Snapshot, images: Sequence[ImageName], only: ImageFilter | None, up_to: int | None) -> Mask:
    count = snapshot.job.assets
    if only is None:
        return snapshot.with_heirs(masks.of_numbers(snapshot.names.numbers_of(images), count))
    seen = range(1, (count if up_to is None else up_to) + 1)
    return snapshot.with_heirs(masks.both(snapshot.matching(only), masks.of_ranges([seen], count)))


def _id_taken(request_id: str) -> Conflict:
    return Conflict(f'Another change of marks has the request_id "{request_id}". Give each request its own.')


def _differing(before: Snapshot, after: Snapshot) -> int:
    """How many of the current assets have another mark."""
    old, new = before.mark_codes, after.mark_codes
    gained = (masks.without(having(new, [mark]), having(old, [mark])) for mark in MARKS)
    return sum(masks.both(each, before.current).count(1) for each in gained)


class DirectReview:
    """The `Review` of a process that can reach the database. It needs no coordinator."""

    def __init__(self, ask: QueryRunner, database: Database, retrying: Callable[[Callable[[], bool]], bool]) -> None:
        self._ask, self._database, self._retrying = ask, database, retrying
        self._cache = Cache()

    def snapshot(self, job_id: str) -> Snapshot:
        return Snapshot(self._ask, self._database, self._cache, self._ask(image_index.job_state, job_id))

    def prepare(self, job_id: str) -> None:
        """Bring the job's stored index up to date, so that no question has to."""
        snapshot = self.snapshot(job_id)
        for field in snapshot.fields.all():
            if field.ports and not snapshot.is_active:
                snapshot.fields.columns(field)

    def preload(self, job_id: str) -> None:
        """Read what a search of the job needs, so that the first is as quick as the others."""
        snapshot = self.snapshot(job_id)
        _ = snapshot.index.columns(PROMPT, fold=True), snapshot.index.key_order

    def with_marks(self, job_id: str, assets: Iterable[AssetRecord]) -> Iterator[AssetRecord]:
        return map(self.snapshot(job_id).marked, assets)

    def listed(self, job_id: str, assets: Iterable[AssetRecord]) -> list[ListedAsset]:
        snapshot = self.snapshot(job_id)
        return snapshot.names.listed(map(snapshot.marked, assets))

    def described(self, job_id: str, asset: AssetRecord) -> ListedAsset:
        """With every value that it has."""
        snapshot = self.snapshot(job_id)
        (listed,) = snapshot.names.listed([snapshot.marked(asset)], [field.name for field in snapshot.fields.all()])
        return {**listed, "values": {name: text for name, text in listed["values"].items() if text}}

    def manifest(self, job_id: str, only: ImageFilter) -> Iterator[AssetRecord]:
        """A filter that is wrong raises at once."""
        snapshot = self.snapshot(job_id)
        return (asset for page in _pages(snapshot, snapshot.selected(only)) for asset in page)

    def images(
        self,
        job_id: str,
        only: ImageFilter,
        sort: str = "",
        show: Sequence[str] = (),
        offset: int = 0,
        limit: int | None = None,
    ) -> Found:
        snapshot = self.snapshot(job_id)
        numbers, names = snapshot.selected(only, snapshot.read_sort(sort) if sort else "key"), snapshot.names
        names.listed([], show)
        pages = _pages(snapshot, numbers[offset:][:limit])
        return Found(len(numbers), (asset for page in pages for asset in names.listed(page, show)))

    def number_of(self, job_id: str, image: str) -> int:
        return self.snapshot(job_id).names.number_of(image)

    def fields(self, job_id: str) -> JobFields:
        return summarize(self.snapshot(job_id))

    def values(
        self, job_id: str, field: str, only: ImageFilter, contains: str = "", offset: int = 0, limit: int = 100
    ) -> FieldValues:
        return values_of(self.snapshot(job_id), field, only, contains, offset, limit)

    def grid(self, job_id: str, only: ImageFilter, request: GridRequest) -> Grid[ListedAsset]:
        return grid_of(self.snapshot(job_id), only, request)

    def marks(self, job_id: str) -> MarkCounts:
        return self.snapshot(job_id).mark_counts()

    def _append(
        self, snapshot: Snapshot, mark: Mark | None, undoes: int | None, bounds: Sequence[int], request_id: str
    ) -> bool:
        """Returns False if the marks have changed since the snapshot, perhaps by a try whose answer was lost."""
        job = snapshot.job
        change = marks.Change(job.mark_changes + 1, mark, undoes, job.assets, request_id, bounds)
        return self._retrying(lambda: marks.append(self._database, job.serial, change))

    def _answer(self, job_id: str, change: int | None, matched: int, changed: int) -> MarkChange:
        return {"change": change, "matched": matched, "changed": changed, "marks": self.marks(job_id)}

    def mark(
        self,
        job_id: str,
        mark: Mark,
        images: Sequence[ImageName] = (),
        only: ImageFilter | None = None,
        up_to: int | None = None,
        request_id: str | None = None,
    ) -> MarkChange:
        """With `up_to`, a filter leaves out the assets with higher numbers, which the user has not seen.

        If a change has been made under that `request_id`, it is the answer, whatever has happened since.
        """
        if images and only is not None:
            raise FlowqError("Name the images to mark, or give a filter, but not both.")
        request_id = request_id or secrets.token_hex(8)
        while True:
            snapshot = self.snapshot(job_id)
            if made := snapshot.mark_log.requests.get(request_id):
                if made.mark != mark:
                    raise _id_taken(request_id)
                count = sum(made.bounds[1::2]) - sum(made.bounds[::2])
                return self._answer(job_id, made.number, count, count)
            matched = _meant(snapshot, images, only, up_to)
            changed = masks.without(matched, having(snapshot.mark_codes, [mark]))
            if 1 not in changed:
                return self._answer(job_id, None, matched.count(1), 0)
            if self._append(snapshot, mark, None, masks.bounds(changed), request_id):
                return self._answer(job_id, snapshot.job.mark_changes + 1, matched.count(1), changed.count(1))

    def undo(self, job_id: str, change: int | None = None, request_id: str | None = None) -> MarkChange:
        request_id = request_id or secrets.token_hex(8)
        before = snapshot = self.snapshot(job_id)
        while not (made := snapshot.mark_log.requests.get(request_id)):
            if change is None and (change := snapshot.mark_counts()["last_change"]) is None:
                raise Conflict(f'The job "{job_id}" has no change of marks left to undo.')
            if not 0 < change <= snapshot.job.mark_changes:
                raise NotFound(
                    f'The marks of "{job_id}" have no change {change!s:.40}. Leave it out to undo the latest.'
                )
            if change not in snapshot.mark_log.standing:
                return self._answer(job_id, change, 0, 0)
            self._append(snapshot, None, change, [], request_id)
            before, snapshot = snapshot, self.snapshot(job_id)
        if not made.undoes or change not in (None, made.undoes):
            raise _id_taken(request_id)
        before = before.with_changes(made.number - 1)
        changed = _differing(before, before.with_changes(made.number))
        return self._answer(job_id, made.undoes, changed, changed)
