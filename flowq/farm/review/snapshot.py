"""A job's images at one moment: which of them a filter means, in which order, and with which marks."""

from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

from flowq.farm.queries import QueryRunner
from flowq.farm.review import masks
from flowq.farm.review.cache import Cache, lazy
from flowq.farm.review.columns import PICTURE, picture_of
from flowq.farm.review.conditions import containing, read_condition, tests_of
from flowq.farm.review.fields import Field, Fields
from flowq.farm.review.index import ImageIndex
from flowq.farm.review.marks import CODES, MarkLog, having, predecessors
from flowq.farm.review.masks import Mask
from flowq.farm.review.names import Names
from flowq.farm.review.values import Value, folded, number_of
from flowq.protocol.assets import AssetRecord
from flowq.protocol.jobs import ACTIVE
from flowq.protocol.review import ImageFilter
from flowq.protocol.review_views import MarkCounts
from flowq.protocol.values import unpack
from flowq.store import image_index, marks
from flowq.store.database import Database
from flowq.store.image_index import JobState

T = TypeVar("T")

Order: TypeAlias = Literal["newest", "oldest", "key"]

_SHOWN_MARKS: dict[int, Literal["picked", "rejected"]] = {CODES["picked"]: "picked", CODES["rejected"]: "rejected"}


class Sort(NamedTuple):
    field: Field
    is_descending: bool


def _lacking(numbers: Sequence[int], values: Sequence[Value]) -> list[int]:
    return [number for number in numbers if values[number] is None]


def _sorted(numbers: Sequence[int], values: Sequence[Value], is_descending: bool) -> list[int]:
    """Numbers come before texts, and images with no value last, in both directions. Ties keep their order."""
    if {int, float, type(None)}.issuperset(map(type, values)):
        figure_of: Callable[[int], Any] = values.__getitem__
        if values.count(None) == 1:  # That of the number 0.
            return sorted(numbers, key=figure_of, reverse=is_descending)
        present = [number for number in numbers if values[number] is not None]
        return sorted(present, key=figure_of, reverse=is_descending) + _lacking(numbers, values)
    figures = {value: figure for value in set(values) if (figure := number_of(value)) is not None}
    texts = {value: folded(value) for value in set(values) - figures.keys() - {None}}
    ordered: list[int] = []
    kinds: list[Mapping[Value, Any]] = [figures, texts]
    for keys in filter(None, kinds):
        own = compress(numbers, map(keys.__contains__, map(values.__getitem__, numbers)))
        by_number: list[Any] = list(map(keys.get, values))
        ordered += sorted(own, key=by_number.__getitem__, reverse=is_descending)
    return ordered + _lacking(numbers, values)


class Snapshot:
    """Answers questions about the assets that a job had when this was made. It reads only what each one needs."""

    def __init__(self, ask: QueryRunner, database: Database, cache: Cache, job: JobState) -> None:
        self.ask, self._database, self._cache, self.job = ask, database, cache, job
        self.index = ImageIndex(ask, database, cache, job)
        self.names = Names(self)
        self.fields = Fields(ask, cache, job, self.index, self.names.files)
        self.is_active = job.status in ACTIVE
        self.version = f"{job.serial}.{job.last_seq}.{job.assets}.{job.retired}.{job.mark_changes}"

    def with_changes(self, count: int) -> "Snapshot":
        """The same assets, with the marks that the first so many changes give."""
        if count == self.job.mark_changes:
            return self
        return Snapshot(self.ask, self._database, self._cache, self.job._replace(mark_changes=count))

    def cached(
        self,
        name: Hashable,
        make: Callable[[], T],
        size: Callable[[T], int],
        fields: Iterable[Field] = (),
        *,
        by_marks: bool = False,
        may_lag: bool = False,
    ) -> T:
        """For what depends on the current assets, on those of their `fields`, and perhaps on their marks."""
        job, by_results = self.job, any(field.ports for field in fields)
        version = job.assets, job.retired, job.run, self.is_active, by_marks and job.mark_changes
        return self._cache.get(
            (job.serial, name),
            None if by_results and self.is_active else version,
            lambda _: make(),
            size,
            may_lag=may_lag and self.is_active,
        )

    @lazy
    def retired(self) -> Mask:
        def read(_: object) -> list[int]:
            return self.ask(image_index.retired_numbers, self.job.serial) if self.job.retired else []

        def make() -> Mask:
            numbers = self._cache.get(("retired", self.job.serial), self.job.retired, read, lambda n: 36 * len(n))
            return masks.of_numbers(numbers, self.job.assets)

        return self.cached("retired mask", make, len)

    @lazy
    def current(self) -> Mask:
        return masks.without(b"\0" + b"\1" * self.job.assets, self.retired)

    @lazy
    def mark_log(self) -> MarkLog:
        length = self.job.mark_changes

        def extend(known: MarkLog | None) -> MarkLog:
            start = known if known and known.length <= length else MarkLog()
            return start.extended(self.ask(marks.since, self.job.serial, start.length, length) if length else [])

        return self._cache.get(("mark log", self.job.serial), length, extend, lambda log: log.size)

    @lazy
    def _may_inherit_marks(self) -> bool:
        """Whether a later run has saved assets since some mark was given."""
        return self.job.run > 1 and any(change.assets < self.job.assets for change in self.mark_log.standing.values())

    @lazy
    def _marked_pictures(self) -> set[Value]:
        """Only an asset with one of these can inherit a mark. They stay the same while the job adds assets."""

        def make(_: object) -> set[Value]:
            return set(compress(self.index.values(PICTURE), self.mark_log.codes))

        name = "marked pictures", self.job.serial
        return self._cache.get(name, self.job.mark_changes, make, lambda pictures: 100 * len(pictures))

    @lazy
    def mark_codes(self) -> bytes:
        """By number, with the marks that assets inherit. Finding those takes a pass over all of the job's assets."""
        log, count = self.mark_log, self.job.assets
        if not self._may_inherit_marks:
            return log.own_codes(count)
        return self.cached("marks", lambda: log.with_inherited(count, self._predecessors), len, by_marks=True)

    @lazy
    def _predecessors(self) -> dict[int, int]:
        return self.cached("predecessors", lambda: predecessors(self.index, self.retired), lambda p: 120 * len(p))

    def with_heirs(self, mask: Mask) -> Mask:
        """Until an update ends, an image that it has moved is in both places. The old one is about to be retired."""
        job = self.job
        if job.run == 1 or job.status == "completed":
            return mask
        pairs = [(heir, earlier) for heir, earlier in self._predecessors.items() if mask[earlier] and not mask[heir]]
        if not pairs:
            return mask
        leaving = self.ask(image_index.unreached, job.serial, job.run, mask.find(1), mask.rfind(1))
        heirs = masks.of_numbers((heir for heir, earlier in pairs if earlier in leaving), job.assets)
        return masks.either(mask, masks.both(heirs, self.current))

    def mark_counts(self) -> MarkCounts:
        picked, rejected = (self.matching(ImageFilter(mark=(mark,))).count(1) for mark in _SHOWN_MARKS.values())
        return {
            "picked": picked,
            "rejected": rejected,
            "none": self.current.count(1) - picked - rejected,
            "last_change": next(reversed(self.mark_log.standing), None),
            "version": self.version,
        }

    def marked(self, asset: AssetRecord) -> AssetRecord:
        """A watcher asks this for each new asset, so `mark_codes` is left alone unless the asset may inherit a mark."""
        inherits = self._may_inherit_marks and picture_of(asset) in self._marked_pictures
        codes, number = self.mark_codes if inherits else self.mark_log.codes, asset["number"]
        if number < len(codes) and (mark := _SHOWN_MARKS.get(codes[number])):
            asset["mark"] = mark
        return asset

    def assets(self, numbers: Sequence[int]) -> list[AssetRecord]:
        return [self.marked(unpack(stored.record)) for stored in self.index.stored_assets(numbers)]

    def fields_of(self, only: ImageFilter) -> list[Field]:
        return [self.fields.find(read_condition(written, self.fields).name) for written in only.where]

    def matching(self, only: ImageFilter) -> Mask:
        mask = self.current
        if only.numbers:
            mask = masks.both(mask, masks.of_ranges(only.ranges(), self.job.assets))
        if only.mark:
            mask = masks.both(mask, having(self.mark_codes, only.mark))
        if only.search or only.where:
            name = "passing", only.search, only.where
            mask = masks.both(mask, self.cached(name, lambda: self._passing(only), len, self.fields_of(only)))
        return mask

    def _passing(self, only: ImageFilter) -> Mask:
        conditions = [read_condition(written, self.fields) for written in only.where]
        tests = tests_of(each._replace(name=self.fields.find(each.name).name) for each in conditions)
        mask = self.current
        for test in tests:
            columns = self.fields.columns(self.fields.find(test.name), fold=test.is_folded)
            mask = masks.both(mask, masks.passing(columns, test.passes))
        if only.search:
            prompts = self.index.columns("prompt", fold=True)
            mask = masks.both(mask, masks.passing(prompts, containing("prompt", only.search).passes))
        return mask

    def read_sort(self, written: str) -> Sort:
        is_descending = written.startswith("-") and written not in self.fields
        return Sort(self.fields.find(written[is_descending:]), is_descending)

    def ordered(self, order: Order | Sort) -> Sequence[int]:
        """Every number, whether or not its asset is current, so that a page can go on from one that no longer is."""
        if not isinstance(order, Sort):
            numbers = range(1, self.job.assets + 1)
            return self.index.key_order if order == "key" else numbers if order == "oldest" else numbers[::-1]

        def make() -> Sequence[int]:
            return array("I", _sorted(self.index.key_order, self.fields.values(order.field), order.is_descending))

        return self.cached(order, make, lambda numbers: 4 * len(numbers), [order.field])

    def selected(self, only: ImageFilter, order: Order | Sort = "key", within: range | None = None) -> Sequence[int]:
        """The numbers of the current assets that match."""

        def make() -> Sequence[int]:
            mask, numbers = self.matching(only), self.ordered(order)
            if within is not None:
                mask = masks.both(mask, masks.of_ranges([within], self.job.assets))
            if (count := mask.count(1)) in (0, len(numbers)):
                return numbers[:count]
            return array("I", compress(numbers, map(mask.__getitem__, numbers)))

        fields = [*self.fields_of(only), *([order.field] if isinstance(order, Sort) else [])]
        name = "selected", only, order, within
        return self.cached(name, make, lambda numbers: 4 * len(numbers), fields, by_marks=bool(only.mark))
