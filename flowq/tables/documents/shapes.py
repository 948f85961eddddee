"""Finds the rows in a JSON, YAML or TOML document that is one object: the shapes in which people save prompts."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest
from typing import Any

from flowq.protocol.errors import FlowqError
from flowq.tables.documents.objects import Enclosing, Entry, is_shared_settings, rank_of
from flowq.tables.documents.spool import FEW_KEYS, Spooled, SpooledList, SpooledObject
from flowq.tables.mapping import read_map
from flowq.tables.settings import PROMPT_RANKS, SETTINGS, STRONG_RANK, fold, is_prose
from flowq.tables.source import TableSource, quoted

Object = dict[str, Any] | SpooledObject
_LISTS, _OBJECTS = (list, SpooledList), (dict, SpooledObject)
_LIST_NAMES = frozenset({"items", "data", "list", "examples", "samples", "entries", "rows"})
_ABOUT_PROMPTS = re.compile("prompt|prefix|suffix|template")
_LIKE_A_SETTING = re.compile("(seed|steps|sampler|guidance|cfg)$")
_MOST_NAMED = 6
_ID = re.compile(r"\d|\.\w{3,4}$")


class Shapes:
    """Tells a document's shape, such as a list beside its settings or lists by category, and gives its rows.

    `entries` tries the shapes in turn. An object with very many keys is judged by the first ones, since they are then
    its rows' names.
    """

    def __init__(self, source: TableSource) -> None:
        self._source, options = source, source.options
        self._wanted = {fold(name.partition(".")[0]) for name in (options.column, *options.variables) if name}
        self._lists: list[str] = []
        self._left_out: list[str] = []

    def entries(self, document: Object) -> Iterator[Entry]:
        top = _first_members(document)
        self._refuse_workflow(top)
        around = Enclosing().within(top, self._source)
        if isinstance(document, SpooledObject):
            is_grouped = not self._is_by_name(top) and any(self._holds_rows(*member) for member in top.items())
            return self._grouped(document, top, []) if is_grouped else _by_name(document)
        if chosen := self._chosen_list(top, around):
            return chosen
        names, data = top.get("columns"), top.get("data")
        if isinstance(names, list) and isinstance(data, _LISTS) and all(isinstance(row, list) for row in data):
            return (Entry(0, dict(zip(map(str, names), row, strict=False))) for row in data)
        keys = [key for key in top if fold(key) in self._wanted or fold(key) in PROMPT_RANKS]
        lists = {key: value for key, value in top.items() if isinstance(value, _LISTS) and len(value)}
        if table := self._table(lists):
            self._note_unread(top, [table])
            return _listed(lists[table], around)
        if self._is_grouped(top, keys, lists) and self._source.use_new_rule():
            return self._grouped(document, top, keys)
        if columns := [key for key in keys if key in lists]:
            return self._from_columns(top, lists, self._best(columns), around)
        if keys and top[keys[0]] == []:
            return iter(())
        if keys and all(isinstance(column, _OBJECTS) for column in top.values()) and self._is_column(top[keys[0]]):
            return self._from_indexed_columns(top, keys[0])
        if not keys and len(lists) == 1:
            self._note_unread(top, list(lists))
            return _listed(next(iter(lists.values())), around)
        if not keys and self._is_by_name(top):
            return _by_name(document)
        return iter([Entry(0, document)])

    def _refuse_workflow(self, top: dict[str, Any]) -> None:
        name = self._source.name
        if isinstance(top.get("nodes"), _LISTS) or isinstance(top.get("graph"), dict):
            raise FlowqError(f"{name} is a workflow, not a prompt table. Run it with `flowq run`.")
        graph = top["prompt"] if isinstance(top.get("prompt"), dict) else top
        if graph and all(isinstance(node, dict) and "class_type" in node for node in graph.values()):
            raise FlowqError(f"{name} is a ComfyUI workflow, not a prompt table. Give it as --model comfyui:{name}.")

    def _has_prompt(self, row: Any) -> bool:
        return isinstance(row, dict) and any(fold(key) in (self._wanted or PROMPT_RANKS) for key in row)

    def _chosen_list(self, top: dict[str, Any], around: Enclosing) -> Iterator[Entry] | None:
        """`--column train.prompt` names a list and a key of its rows, and `--column animals.birds` a list of texts."""
        column = self._source.options.column
        steps, value = column.split("."), top
        for depth, step in enumerate(steps if steps[1:] else (), 1):
            around = around.within(value, self._source)
            inner = value.get(step)
            if isinstance(inner, _LISTS) and len(inner):
                if depth == len(steps):
                    return _listed(({column: row} for row in inner), around) if self._source.use_new_rule() else None
                if steps[depth].isdecimal() or not self._source.use_new_rule():
                    return None
                return _listed(inner, around._replace(list_name=".".join(steps[:depth])))
            if not isinstance(inner, dict):
                return None
            value = inner
        return None

    def _table(self, lists: dict[str, Any]) -> str | None:
        """The one list of objects that hold prompts."""
        tables = [key for key, rows in lists.items() if self._has_prompt(next(iter(rows)))]
        # Beside a list that is called "prompts", one of things that have a description is no rival.
        weak = [key for key in tables if rank_of(key) > STRONG_RANK and not _is_row(next(iter(lists[key])))]
        has_better = any(rank_of(key) <= STRONG_RANK for key in lists) or len(weak) < len(tables)
        if weak and has_better and self._wanted <= {"prompt"} and self._source.use_new_rule():
            tables = [key for key in tables if key not in weak]
        if len(tables) > 1:
            first = next(key for key in next(iter(lists[tables[0]])) if self._has_prompt({key: ""}))
            raise FlowqError(
                f"{self._source.name} holds several lists of prompts ({', '.join(tables[:20])}). "
                f"Choose one, as in --column {quoted(f'{tables[0]}.{first}')}."
            )
        return tables[0] if tables else None

    def _is_grouped(self, top: dict[str, Any], keys: list[str], lists: dict[str, Any]) -> bool:
        """Whether the prompts are further in, or in several lists, and a key such as "text" is only one of those."""
        is_named = self._source.options.column or any(fold(key) in self._wanted - {"prompt"} for key in top)
        if is_named or not any(self._holds_rows(key, value) for key, value in top.items()):
            return False
        if strong := [key for key in keys if rank_of(key) <= STRONG_RANK]:
            values = [top[key] for key in strong]
            is_indexed = all(isinstance(value, _OBJECTS) for value in top.values()) and self._is_column(values[0])
            return all(isinstance(value, _OBJECTS) for value in values) and not is_indexed
        others = [key for key, value in top.items() if key not in keys and self._holds_rows(key, value)]
        if columns := [key for key in keys if key in lists]:
            return any(key not in lists or len(lists[key]) != len(lists[columns[0]]) for key in others)
        if keys:
            return bool(others)
        is_one_list = len(lists) == 1 and others == list(lists)
        return not is_one_list and not all(map(self._has_prompt, top.values()))

    def _holds_rows(self, key: str, value: Any, depth: int = 0) -> bool:
        if fold(key) in SETTINGS or "negative" in fold(key) or depth > 8:
            return False
        if isinstance(value, _LISTS):
            first = list(islice(value, 20))
            if first and all(isinstance(each, str) for each in first):
                return fold(key) in PROMPT_RANKS or fold(key) in _LIST_NAMES or is_prose(first)
            rows = [row for row in first if isinstance(row, dict)]
            return any(fold(key) in _LIST_NAMES or not PROMPT_RANKS.keys().isdisjoint(map(fold, row)) for row in rows)
        if not isinstance(value, _OBJECTS) or is_shared_settings(key, value):
            return False
        members = _first_members(value)
        is_named = rank_of(key) <= STRONG_RANK and self._is_column(members)
        return is_named or _is_row(members) or any(self._holds_rows(*member, depth + 1) for member in members.items())

    def _grouped(self, document: Object, top: dict[str, Any], keys: list[str]) -> Iterator[Entry]:
        self._lists, self._left_out = [], []
        try:
            yield from self._walk(document, (), Enclosing())
        finally:  # Also when --limit ends the reading.
            if self._lists[1:]:
                self._source.note(f"the prompts are those of every list: {_some(self._lists)}. --column takes one.")
            if sides := [key for key in keys if isinstance(top[key], str)]:
                self._source.note(f"{quoted(sides[0])} is taken for a title. If it is the prompt, give it to --column.")
            if self._left_out:
                self._source.note(f"not read as prompts or settings: {_some(self._left_out)}.")

    def _walk(self, group: Object, path: tuple[str, ...], around: Enclosing) -> Iterator[Entry]:
        members = _first_members(group)
        around = around.within(members, self._source)
        objects = [value for key, value in members.items() if isinstance(value, dict)]
        has_rows = 2 * sum(map(_is_row, objects)) > len(objects)
        has_texts = bool(path) and rank_of(path[-1]) <= STRONG_RANK and self._is_column(members)
        for key, value in group.items():
            name = ".".join((*path, key))
            if is_shared_settings(key, value) or (fold(key) in SETTINGS and isinstance(value, str | int | float)):
                continue
            if has_texts or (isinstance(value, dict) and (has_rows or _is_row(value))):
                yield Entry(0, value, around._replace(given={"key": key}))
            elif not self._holds_rows(key, value):
                if len(self._left_out) <= _MOST_NAMED and _may_matter(key, value, lists=True):
                    self._left_out.append(name)
            elif isinstance(value, _OBJECTS):
                yield from self._walk(value, (*path, key), around)
            else:
                if len(self._lists) <= _MOST_NAMED:
                    self._lists.append(name)
                category = path[-1] if path and fold(key) in {*PROMPT_RANKS, *_LIST_NAMES} else key
                yield from _listed(value, around._replace(given={"category": category}))

    def _is_column(self, value: Object) -> bool:
        """As pandas writes one: each cell under its row's index."""
        cells = _first_members(value).values()
        return self._source.first_rules or not any(isinstance(cell, list | dict | Spooled) for cell in cells)

    def _is_by_name(self, top: dict[str, Any]) -> bool:
        """Whether each value is a row, and its key an id or the name of a file."""
        rows = list(top.values())
        if all(map(self._has_prompt, rows)) or all(map(str.isdecimal, top)):
            return True
        if all(isinstance(row, dict) for row in rows):
            return not self._wanted & set(map(fold, top)) and self._source.use_new_rule()
        if not all(isinstance(row, str) for row in rows) or self._wanted - {"prompt", "key"}:
            return False
        if (all(map(_ID.search, top)) or all(is_prose([row]) for row in rows)) and self._source.use_new_rule():
            self._source.note("each value of the object is a prompt. If only one is, give its key to --column.")
            return True
        return False

    def _best(self, columns: list[str]) -> str:
        """The list that says how many rows there are."""
        best = min(columns, key=rank_of) if self._wanted <= {"prompt"} else columns[0]
        return best if best == columns[0] or self._source.use_new_rule() else columns[0]

    def _from_columns(
        self, top: dict[str, Any], lists: dict[str, Any], prompts: str, around: Enclosing
    ) -> Iterator[Entry]:
        length = len(lists[prompts])
        for key, column in lists.items():
            if fold(key) in SETTINGS and len(column) != length:
                raise FlowqError(
                    f'{self._source.name} has {length} "{prompts}" and {len(column)} "{key}". Give one for each '
                    "prompt, or remove that list and use --sweep."
                )
        if isinstance(next(iter(lists[prompts])), dict):
            self._note_unread(top, [prompts])
            return _listed(lists[prompts], around)
        columns = {key: column for key, column in lists.items() if len(column) == length}
        self._note_unread(top, list(columns))
        rivals = [key for key, column in columns.items() if key != prompts and self._holds_rows(key, column)]
        if rivals and rank_of(prompts) > STRONG_RANK and not self._wanted:
            self._source.note(
                f"its lists are equally long, so they are taken for columns, and {_some(rivals)} for no prompts. "
                "--column takes another list."
            )
        return _listed((dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)), around)

    def _from_indexed_columns(self, top: dict[str, Any], prompts: str) -> Iterator[Entry]:
        long = {name: column for name, column in top.items() if isinstance(column, SpooledObject) and name != prompts}
        for cells in zip_longest(top[prompts].items(), *(column.items() for column in long.values())):
            if any(cell is None or cell[0] != cells[0][0] for cell in cells):
                raise FlowqError(f"{self._source.name}: its columns have different rows. Save it as a list of objects.")
            found = {name: cell for name, (_, cell) in zip([prompts, *long], cells, strict=True)}
            index = cells[0][0]
            yield Entry(0, {name: found[name] if name in found else column.get(index) for name, column in top.items()})

    def _note_unread(self, top: dict[str, Any], read: list[str]) -> None:
        options = self._source.options
        paths = [options.column, *options.variables, *options.ignore, *(pair.column for pair in read_map(options.map))]
        named = {path.partition(".")[0] for path in paths}
        unread = [key for key, value in top.items() if key not in read and key not in named and _may_matter(key, value)]
        if unread and options.column not in read:
            self._source.note(
                f"not read as prompts or settings: {_some(unread)}. "
                "--map and --template can name any path, as in --map steps=config.steps."
            )


def _by_name(document: Object) -> Iterator[Entry]:
    return (Entry(0, row, Enclosing(given={"key": key})) for key, row in document.items())


def _listed(rows: Iterable[Any], around: Enclosing) -> Iterator[Entry]:
    return (Entry(0, row, around) for row in rows)


def _first_members(value: Object) -> dict[str, Any]:
    return value if isinstance(value, dict) else dict(islice(value.items(), FEW_KEYS))


def _is_row(members: dict[str, Any]) -> bool:
    return any(isinstance(value, str) and rank_of(key) <= STRONG_RANK for key, value in members.items())


def _may_matter(key: str, value: Any, lists: bool = False) -> bool:
    """Whether something beside the rows looks like prompts or settings, so that leaving it out needs saying."""
    if isinstance(value, _LISTS):
        first = list(islice(value, 20))
        texts = [each for each in first if isinstance(each, str)]
        is_rows = any(isinstance(each, dict) and _is_row(each) for each in first)
        return bool(first) and (fold(key) in SETTINGS or is_rows or (bool(texts) and (lists or is_prose(texts))))
    if isinstance(value, _OBJECTS):
        members = _first_members(value)
        has_settings = any(fold(name) in SETTINGS or _LIKE_A_SETTING.search(fold(name)) for name in members)
        is_inner = any(isinstance(each, (*_LISTS, *_OBJECTS)) and _may_matter(n, each) for n, each in members.items())
        return not is_shared_settings(key, value) and (has_settings or _is_row(members) or is_inner)
    is_about_prompts = fold(key) not in SETTINGS and _ABOUT_PROMPTS.search(fold(key)) is not None
    return is_about_prompts and isinstance(value, str) and is_prose([value])


def _some(names: list[str]) -> str:
    return ", ".join(quoted(name, 40) for name in names[:_MOST_NAMED]) + " and others" * (len(names) > _MOST_NAMED)
