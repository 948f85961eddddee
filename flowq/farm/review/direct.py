"""Reviewing a job through its farm's database."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from flowq.farm.queries import QueryRunner
from flowq.farm.review import masks
from flowq.farm.review.cache import Cache
from flowq.farm.review.grid import grid_of
from flowq.farm.review.interface import Found, nothing_to_undo
from flowq.farm.review.marks import having
from flowq.farm.review.snapshot import Snapshot
from flowq.farm.review.summary import summarize, values_of
from flowq.protocol.assets import AssetRecord, ListedAsset
from flowq.protocol.errors import FlowqError, NotFound
from flowq.protocol.review import MARKS, ImageFilter, Mark
from flowq.protocol.review_views import FieldValues, Grid, GridRequest, JobFields, MarkChange, MarkCounts
from flowq.store import marks
from flowq.store.database import Database

_PAGE = 1000


def _pages(snapshot: Snapshot, numbers: Sequence[int]) -> Iterator[list[AssetRecord]]:
    return (snapshot.assets(numbers[start : start + _PAGE]) for start in range(0, len(numbers), _PAGE))


class DirectReview:
    """The `Review` of a process that can reach the database. It needs no coordinator."""

    def __init__(self, ask: QueryRunner, database: Database, retrying: Callable[[Callable[[], bool]], bool]) -> None:
        self._ask, self._database, self._retrying = ask, database, retrying
        self._cache = Cache()

    def snapshot(self, job_id: str) -> Snapshot:
        return Snapshot(self._ask, self._database, self._cache, job_id)

    def prepare(self, job_id: str) -> None:
        """Bring the job's stored index up to date, so that no question has to."""
        snapshot = self.snapshot(job_id)
        for field in snapshot.fields.all():
            if field.ports and not snapshot.is_active:
                snapshot.fields.columns(field)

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

    def _append(self, snapshot: Snapshot, mark: Mark | None, undoes: int | None, bounds: Sequence[int]) -> int | None:
        """Returns the change's number, or None if someone else has changed the marks since the snapshot."""
        job = snapshot.job
        change = marks.Change(job.mark_changes + 1, mark, undoes, job.assets, bounds)
        return change.number if self._retrying(lambda: marks.append(self._database, job.serial, change)) else None

    def mark(
        self,
        job_id: str,
        mark: Mark,
        images: Sequence[str | int] = (),
        only: ImageFilter | None = None,
        up_to: int | None = None,
    ) -> MarkChange:
        """With `up_to`, a filter leaves out the assets with higher numbers, which the user has not seen."""
        if images and only is not None:
            raise FlowqError("Name the images to mark, or give a filter, but not both.")
        while True:
            snapshot = self.snapshot(job_id)
            count = snapshot.job.assets
            if only is None:
                matched = masks.of_numbers(snapshot.names.numbers_of(images), count)
            else:
                seen = range(1, (count if up_to is None else up_to) + 1)
                matched = masks.both(snapshot.matching(only), masks.of_ranges([seen], count))
            changed = masks.without(matched, having(snapshot.mark_codes, [mark]))
            change = None
            if 1 not in changed or (change := self._append(snapshot, mark, None, masks.bounds(changed))):
                counts = self.marks(job_id)
                return {"change": change, "matched": matched.count(1), "changed": changed.count(1), "marks": counts}

    def undo(self, job_id: str, change: int | None = None) -> MarkChange:
        before = self.snapshot(job_id)
        if change is None and (change := before.mark_counts()["last_change"]) is None:
            raise nothing_to_undo(job_id)
        if not 0 < change <= before.job.mark_changes:
            raise NotFound(f'The marks of "{job_id}" have no change {change!s:.40}. Leave it out to undo the latest.')
        after = before
        while change in after.mark_log.standing:
            before = after
            self._append(before, None, change, [])
            after = self.snapshot(job_id)
        count = before.job.assets + 1
        old, new = before.mark_codes, after.mark_codes[:count]
        differing = [masks.without(having(new, [mark]), having(old, [mark])) for mark in MARKS]
        changed = sum(masks.both(each, before.current).count(1) for each in differing)
        return {"change": change, "matched": changed, "changed": changed, "marks": after.mark_counts()}
