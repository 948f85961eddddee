"""What a job's images can be filtered, sorted and compared by: their settings, their rows' cells, and results."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence, Sized
from functools import partial
from typing import NamedTuple

from flowq.farm.queries import QueryRunner
from flowq.farm.review.cache import Cache, lazy
from flowq.farm.review.columns import ABOUT_FILE, FILE, OWN, TRAIL, Column, unpack_all
from flowq.farm.review.index import ImageIndex, by_number
from flowq.farm.review.values import Value, searchable, value_of
from flowq.graph.analysis import analyze
from flowq.output.patterns import OUTPUT_NAME
from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.jobs import ACTIVE
from flowq.protocol.review_views import FieldKind
from flowq.store import image_index, jobs
from flowq.store.image_index import JobState

_CELL, _RESULT, _SWEPT = "columns.", "results.", "swept."
_ALIASES = {"cfg": "guidance", "negative": "negative_prompt"}
_SAMPLE = 20
_FEW = 256
"""Assets, whose own records are quicker to read than a whole column."""
_MOST_LISTED = 30

_Port = tuple[str, str]
"""A node and a handle."""


class Field(NamedTuple):
    name: str
    kind: FieldKind
    column: str | None = None
    """Its name in the index."""
    ports: tuple[_Port, ...] = ()
    """Where the job has results of its name. They count for the images that have no such value themselves."""


def _size(ports: Sized) -> int:
    return 300 * len(ports)


def _result_value(plain: object) -> Value:
    return None if isinstance(plain, (dict, list)) else value_of(plain)


def _add_short_names(fields: dict[str, Field], stored: Iterable[str], prefix: str, kind: FieldKind) -> None:
    for whole in (name for name in stored if name.startswith(prefix)):
        short = whole.removeprefix(prefix)
        fields[whole] = Field(whole if short in fields or not short else short, kind, whole)
        fields.setdefault(fields[whole].name, fields[whole])


class Fields:
    """A job's fields by name. Of those that share one, a setting has it, then a swept word, a result and a cell.

    `columns.NAME` and `results.NAME` always mean the cell and the result.
    """

    def __init__(
        self, ask: QueryRunner, cache: Cache, job: JobState, index: ImageIndex, files: Callable[[], list[Value]]
    ) -> None:
        self._ask, self._cache, self._job, self._index, self._files = ask, cache, job, index, files
        self._is_active = job.status in ACTIVE
        # A result is committed without an event, so nothing tells that those of a running job have changed.
        self._results_version = None if self._is_active else f"{job.run}.{job.last_seq}.{job.assets}"

    def _result_ports(self) -> list[tuple[str, _Port]]:
        def read(_: object) -> list[tuple[str, _Port]]:
            pinned = self._ask(jobs.pinned, self._job.serial)
            steps = analyze(pinned.graph, pinned.descriptors).steps.values()
            return [(p.result, (p.node, p.handle)) for step in steps for p in step.ports.values() if p.result]

        return self._cache.get(("ports", self._job.serial), self._job.run, read, _size)

    def _plain_results(self, _: object) -> dict[str, tuple[_Port, ...]]:
        """Those that hold numbers, text or booleans, as their first values show."""
        found: dict[str, tuple[_Port, ...]] = {}
        for name, port in self._result_ports() if self._ask(image_index.has_results, self._job.serial) else ():
            sample = self._ask(image_index.first_results, self._job.serial, *port, _SAMPLE)
            if any(isinstance(value, int | float | str) for value in sample):
                found[name] = (*found.get(name, ()), port)
        return found

    @lazy
    def _by_name(self) -> dict[str, Field]:
        stored = [name for name in self._index.names if not name.startswith(OWN) and name != OUTPUT_NAME]
        fields = {
            name: Field(name, "file" if name in ABOUT_FILE else "setting", name)
            for name in stored
            if not name.startswith((_CELL, _SWEPT))
        }
        _add_short_names(fields, stored, _SWEPT, "setting")
        if "row" in fields:
            fields.setdefault("n", Field("n", "setting"))
        results = self._cache.get(("results", self._job.serial), self._results_version, self._plain_results, _size)
        for name, ports in results.items():
            own = fields.get(name)
            fields[name] = own._replace(ports=ports) if own else Field(name, "result", None, ports)
            whole = _RESULT + name
            fields.setdefault(whole, Field(whole, "result", None, ports) if own else fields[name])
        _add_short_names(fields, stored, _CELL, "column")
        return fields

    def __contains__(self, name: object) -> bool:
        return name in self._by_name or _ALIASES.get(str(name)) in self._by_name

    def all(self) -> list[Field]:
        return list(dict.fromkeys(self._by_name.values()))

    def find(self, name: str) -> Field:
        """A job that has no image yet has no field, and may soon have any."""
        if field := self._by_name.get(name) or self._by_name.get(_ALIASES.get(name, name)):
            return field
        if not self._job.assets:
            return Field(name, "setting", name)
        names = [field.name for field in self.all()]
        hint = " Marks have a filter of their own." if name == "mark" else suggestion(name[:100], names)
        listed = ", ".join(f"{each:.40}" for each in names[:_MOST_LISTED])
        more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
        yet = " yet" if self._is_active else ""
        raise FlowqError(f'No image of "{self._job.id}" has "{name:.100}"{yet}.{hint} Its fields are {listed}{more}.')

    def columns(self, field: Field, *, fold: bool = False) -> Sequence[Column]:
        if field.column == FILE:
            values = self._files()
        elif field.ports:
            values = self._with_results(field)
        elif field.column is None:
            values = self._places_in_rows()
        else:
            return self._index.columns(field.column, fold=fold)
        column = Column.plain(values)
        return [column.mapped(searchable) if fold else column]

    def values(self, field: Field) -> list[Value]:
        """By number."""
        return by_number(self.columns(field))

    def values_at(self, field: Field, numbers: Collection[int]) -> list[Value]:
        if field.column and field.column != FILE and not field.ports and len(numbers) <= _FEW:
            return self._index.values_of_few(field.column, tuple(numbers))
        columns = self.columns(field)
        places = (divmod(number - 1, len(columns[0].codes)) for number in numbers)
        return [columns[block].values[columns[block].codes[place]] for block, place in places]

    def _cached(self, name: object, version: object, make: Callable[[], list[Value]]) -> list[Value]:
        """A value for each asset. Those of a running job may be a moment old."""
        key, count = ("field", self._job.serial, name), self._job.assets
        values = self._cache.get(key, version, lambda _: make(), lambda made: 40 * len(made), may_lag=self._is_active)
        return values if len(values) == count else [*values[:count], *[None] * (count - len(values))]

    def _read_results(self, ports: Sequence[_Port]) -> list[Value]:
        by_trail: dict[Value, Value] = {}
        for port in reversed(ports):
            packed = self._ask(image_index.small_results, self._job.serial, *port)
            by_trail.update(zip(packed, map(_result_value, unpack_all(packed.values())), strict=True))
        return list(map(by_trail.get, self._index.values(TRAIL)[1:]))

    def _with_results(self, field: Field) -> list[Value]:
        def make() -> list[Value]:
            read = partial(self._read_results, field.ports)
            version = self._results_version
            results = read() if version is None else self._index.derived(ascii(field.ports), version, read)
            if field.column is None:
                return results
            own = self._index.values(field.column)[1:]
            return [result if value is None else value for value, result in zip(own, results, strict=True)]

        return self._cached(field, self._results_version, make)

    def _places_in_rows(self) -> list[Value]:
        """The `n` that flowq 0.1.0 did not record. It is all that tells some of its sweeps' images apart."""

        def make() -> list[Value]:
            rows, nodes = self._index.values("row"), self._index.values("node")
            trails = self._index.values(TRAIL)
            places: dict[tuple[Value, Value], Value] = {}
            seen: Counter[tuple[Value, Value]] = Counter()
            for number in self._index.key_order:
                if rows[number] is not None and (item := (nodes[number], trails[number])) not in places:
                    places[item] = seen[nodes[number], rows[number]]
                    seen[nodes[number], rows[number]] += 1
            return list(map(places.get, zip(nodes[1:], trails[1:], strict=True)))

        return self._cached("n", self._job.assets, make)
