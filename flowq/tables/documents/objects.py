"""From the values of JSON, YAML, TOML or Parquet to records: paths into them, and settings in and around them."""

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from types import MappingProxyType
from typing import Any, NamedTuple

from flowq.tables.cells import cell_text
from flowq.tables.documents.spool import Spooled, SpooledList, in_memory
from flowq.tables.mapping import PROMPT, read_map
from flowq.tables.settings import PROMPT_RANKS, SETTINGS, STRONG_RANK, fold
from flowq.tables.source import MAX_ROW, TableRecord, TableSource

_NOTHING: Mapping[str, Any] = MappingProxyType({})
_NO_RANK = 99
_SHARED = frozenset(
    fold(f"{first}{second}")
    for first in ("", "default", "generation", "global", "shared", "common")
    for second in ("settings", "params", "parameters")
) | {"default", "defaults", "shared", "common"}
_OF_A_RUN = frozenset({"seed", "steps", "guidance", "negative_prompt", "scheduler"})
"""Beside these, a width is that of an image to draw, and not that of a photo."""
_SIZES = frozenset({"size", "width", "height"})
KOHYA = {"sample_steps": "steps", "scale": "guidance", "sample_sampler": "scheduler", "controlnet_image": "control"}
_DIFFUSIONDB = {"p": PROMPT, "se": "seed", "c": "guidance", "st": "steps", "sa": "scheduler"}

_folded = lru_cache(maxsize=4096)(fold)


def rank_of(key: str) -> int:
    """Its place in `PROMPT_RANKS`, or a high number for a key that names no prompt."""
    return PROMPT_RANKS.get(_folded(key), _NO_RANK)


def is_shared_settings(key: str, value: Any) -> bool:
    """With a temperature, they are those of the language model that wrote the prompts."""
    return isinstance(value, dict) and _folded(key) in _SHARED and "temperature" not in value and PROMPT not in value


def _is_one_value(value: Any) -> bool:
    return not isinstance(value, list | dict | Spooled)


def _over(own: Mapping[str, Any], outer: Mapping[str, Any]) -> dict[str, Any]:
    """`own`, and then whatever of `outer` it does not give under any name."""
    given = {SETTINGS.get(_folded(key), key) for key in own}
    return {**own, **{key: value for key, value in outer.items() if SETTINGS.get(_folded(key), key) not in given}}


class Enclosing(NamedTuple):
    """What a row gets from the objects that it is in."""

    shared: Mapping[str, Any] = _NOTHING
    """Settings that hold unless it has its own."""
    beside: Mapping[str, Any] = _NOTHING
    """Where a path is looked up that the row itself lacks."""
    given: Mapping[str, str] = _NOTHING
    """Its key, or the name of its list, as a further column."""
    list_name: str = ""
    """The path of its list, if --column starts with that."""

    def within(self, members: dict[str, Any], source: TableSource) -> "Enclosing":
        own = {
            key: value
            for key, value in members.items()
            if _folded(key) in SETTINGS and not (isinstance(value, list | SpooledList) and len(value))
        }
        for key, value in members.items():
            if is_shared_settings(key, value) and source.use_new_rule():
                singles = {name: each for name, each in value.items() if rank_of(name) == _NO_RANK}
                own = _over(own, singles)
        if isinstance(members.get("subset"), list):  # In kohya's TOML, all that stands beside that list is shared.
            own = _over(own, {name: each for name, each in members.items() if name in KOHYA and source.use_new_rule()})
        return self._replace(shared=_over(own, self.shared), beside={**self.beside, **members})


_TOP_LEVEL = Enclosing()


class Entry(NamedTuple):
    """A value that stands for a row, as it was found in a document."""

    line: int
    value: Any
    around: Enclosing = _TOP_LEVEL
    fault: str = ""


class ObjectRows:
    """Makes records of a document's entries. `dialect` has the names that the file's format gives to settings."""

    def __init__(self, source: TableSource, dialect: Mapping[str, str] = _NOTHING) -> None:
        self._source, self._dialect, options = source, dialect, source.options
        self._column = options.column
        self._named = tuple(name for name in (options.column, *options.variables) if name)
        self._mapped = tuple(column for _, column in read_map(options.map))

    def records(self, entries: Iterable[Entry], spooled: bool = False) -> Iterator[TableRecord]:
        """`spooled` says that a value may hold a `Spooled`."""
        for line, value, around, fault in entries:
            if isinstance(value, dict) and (key := self._list_of_prompts(value)):
                yield from self.records(self._each_of(line, value, key, around), spooled)
                continue
            try:
                value = in_memory(value, MAX_ROW) if spooled else value
            except (OverflowError, RecursionError):
                fault = f"it has over {MAX_ROW:,} characters, or is nested too deeply."
            if fault or isinstance(value, list | bool):
                fault = fault or 'it is neither text nor an object such as {"prompt": "a fox"}.'
                yield TableRecord(line, (), (), fault)
            elif isinstance(value, dict):
                if record := self._record(line, value, around):
                    yield record
            elif value is not None and cell_text(value).strip():
                around = around if isinstance(value, str) else around._replace(shared=_NOTHING)
                if record := self._record(line, {PROMPT: value}, around):
                    yield record

    def _list_of_prompts(self, row: dict[str, Any]) -> str | None:
        """A row such as {"category": "birds", "prompts": [...]} stands for several."""
        for key, value in row.items():
            if isinstance(value, list | SpooledList) and _folded(key) in ("prompts", "captions") and len(value):
                rivals = (other for other in row if other != key and rank_of(other) <= rank_of(key))
                is_meant = self._column == key or not (self._named or any(rivals))
                return key if is_meant and self._source.use_new_rule() else None
        return None

    def _each_of(self, line: int, row: dict[str, Any], key: str, around: Enclosing) -> Iterator[Entry]:
        rest = {name: value for name, value in row.items() if name != key}
        for each in row[key]:
            if isinstance(each, dict):
                outer = {name: value for name, value in rest.items() if rank_of(name) == _NO_RANK}
                yield Entry(line, _over(each, outer), around)
            else:
                yield Entry(line, {key: each, **rest} if isinstance(each, str) else each, around)

    def _record(self, line: int, own: dict[str, Any], around: Enclosing) -> TableRecord | None:
        cells = _over(own, around.shared) if around.shared else dict(own)
        for name in self._named:
            if name not in cells and ((cell := self._find(own, around, name)) is not None or "." in name):
                cells[name] = cell
        for name in self._mapped:
            if name not in cells and (cell := self._find(own, around, name)) is not None:
                cells[name] = cell
        if all(cell in (None, "") for cell in cells.values()):
            return None
        meanings = self._meanings(cells, own)
        if given := {name: cell for name, cell in around.given.items() if name not in cells}:
            cells, own = cells | given, own | given
        return TableRecord(line, tuple(cells), list(cells.values()), "", own, tuple(meanings.items()), "", tuple(given))

    def _find(self, own: dict[str, Any], around: Enclosing, path: str) -> Any:
        if (found := at_path(own, path)) is not None or around is _TOP_LEVEL:
            return found
        if around.list_name and path.startswith(f"{around.list_name}."):
            return at_path(own, path[len(around.list_name) + 1 :])
        root = path.partition(".")[0]
        if any(_folded(key) == _folded(root) for key in own) or not _is_one_value(
            found := at_path(around.beside, path)
        ):
            return None
        return found if found is not None and self._source.use_new_rule() else None

    def _meanings(self, cells: dict[str, Any], own: dict[str, Any]) -> dict[str, str]:
        """Adds the nested settings to `cells`, under their paths."""
        meanings = {name: setting for name, setting in self._dialect.items() if name in cells}
        if "se" in own and own.keys() >= {"p", "st"} and self._source.use_new_rule():
            meanings |= {name: setting for name, setting in _DIFFUSIONDB.items() if name in own}
        if not (inner := {key: value for key, value in own.items() if isinstance(value, dict)}):
            return meanings
        for key, value in inner.items():
            if is_shared_settings(key, value):
                taken = {SETTINGS.get(_folded(name)) for name in own} | set(meanings.values())
                self._lift(
                    key, {k: v for k, v in value.items() if SETTINGS.get(_folded(k), k) not in taken}, cells, meanings
                )
        path = self._column or self._nested_prompt(inner, cells, meanings)
        parent, _, name = path.rpartition(".")
        siblings = at_path(own, parent) if parent else None
        if isinstance(siblings, dict) and not _OF_A_RUN.isdisjoint(SETTINGS.get(_folded(key)) for key in siblings):
            # A record of someone else's run names a model that is not here.
            self._lift(parent, {key: each for key, each in siblings.items() if key != name}, cells, meanings, "model")
        return meanings

    def _nested_prompt(self, inner: dict[str, Any], cells: dict[str, Any], meanings: dict[str, str]) -> str:
        """The path of the prompt, in a row that has none of its own and exactly one a level down."""
        if self._named or PROMPT in meanings.values() or any(rank_of(name) < _NO_RANK for name in cells):
            return ""
        found = [(key, name) for key, value in inner.items() for name in value if rank_of(name) <= STRONG_RANK]
        if len(found) != 1 or not self._source.use_new_rule():
            return ""
        path = ".".join(found[0])
        cells[path], meanings[path] = inner[found[0][0]][found[0][1]], PROMPT
        return path

    def _lift(
        self, parent: str, values: dict[str, Any], cells: dict[str, Any], meanings: dict[str, str], but: str = ""
    ) -> None:
        """Nested settings replace those further out: Civitai gives the size of the upscaled file outside."""
        values = {key: value for key, value in values.items() if _is_one_value(value) and value not in (None, "")}
        settings = {key: SETTINGS.get(_folded(key), "") for key in values}
        settings = {key: "" if setting == but else setting for key, setting in settings.items()}
        given = set(filter(None, settings.values()))
        if not given or not self._source.use_new_rule():
            return
        given |= _SIZES if "size" in given else set()
        meanings |= {name: "" for name in cells if meanings.get(name, SETTINGS.get(_folded(name))) in given}
        for key, value in values.items():
            cells[f"{parent}.{key}"], meanings[f"{parent}.{key}"] = value, settings[key]


def at_path(value: Any, path: str) -> Any:
    """What a dotted name such as "include.0.class" leads to, or None. A key may itself have a point in it."""
    while True:
        if isinstance(value, dict) and path in value:
            return value[path]
        step, point, path = path.partition(".")
        if isinstance(value, list) and step.isdecimal() and len(step) < 10 and int(step) < len(value):
            value = value[int(step)]
        else:
            value = value.get(step) if isinstance(value, dict) else None
        if value is None or not point:
            return value
