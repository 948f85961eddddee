"""JSON and JSON Lines as a table: the shapes in which programs and people save a list of prompts."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from flowq.protocol.errors import FlowqError
from flowq.tables.cells import cell_text
from flowq.tables.decoding import TextFile
from flowq.tables.json_values import Value, Values
from flowq.tables.mapping import read_map
from flowq.tables.settings import PROMPT_RANKS, SETTINGS, fold
from flowq.tables.source import TableRecord, TableSource


class JsonTable:
    separator = ""
    kind = "JSON"
    streams = True
    """False once it has turned out to be one object, which has to be read whole."""

    def __init__(self, source: TableSource, text: TextFile) -> None:
        self._source, self._text = source, text
        options = source.options
        self._wanted = {fold(name.partition(".")[0]) for name in (options.column, *options.variables) if name}
        self._paths = tuple(name for name in (options.column, *options.variables) if "." in name)
        self._mapped = tuple(column for _, column in read_map(options.map) if "." in column)

    def records(self) -> Iterator[TableRecord]:
        values = iter(Values(self._text.blocks()))
        first = list(islice(values, 2))
        if len(first) == 1 and isinstance(first[0].value, dict) and not first[0].in_array:
            self.streams = False
            rows: Iterator[Value] = (Value(0, row, True) for row in self._unwrapped(first[0].value))
        else:
            rows = chain(first, values)
        for line, value, in_array, fault in rows:
            if fault and in_array:
                raise FlowqError(f"{self._source.name}, line {line}: {fault}")
            if fault or isinstance(value, list | bool):
                yield TableRecord(
                    line, (), (), fault or 'it is neither text nor an object such as {"prompt": "a fox"}.'
                )
            elif isinstance(value, dict):
                own = value
                value = value | {path: _at(value, path) for path in self._paths if path not in value}
                value |= {path: cell for path in self._mapped if (cell := _at(own, path)) is not None}
                if any(cell not in (None, "") for cell in value.values()):
                    yield TableRecord(line, tuple(value), list(value.values()), own=own)
            elif value is not None and cell_text(value).strip():
                yield TableRecord(line, ("prompt",), (value,))

    def _unwrapped(self, document: dict[str, Any]) -> list[Any]:
        """The rows of a file that is one object."""
        if isinstance(document.get("nodes"), list) or isinstance(document.get("graph"), dict):
            raise FlowqError(f"{self._source.name} is a workflow, not a prompt table. Run it with `flowq run`.")
        names, data = document.get("columns"), document.get("data")
        if isinstance(names, list) and isinstance(data, list) and all(isinstance(row, list) for row in data):
            return [dict(zip(map(str, names), row, strict=False)) for row in data]
        keys = [key for key in document if fold(key) in self._wanted or fold(key) in PROMPT_RANKS]
        lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
        tables = [key for key, rows in lists.items() if isinstance(rows[0], dict) and self._has_prompt(rows[0])]
        shared = {key: value for key, value in document.items() if fold(key) in SETTINGS and key not in lists}
        if len(tables) > 1:
            raise FlowqError(
                f"{self._source.name} holds several lists of prompts ({', '.join(tables)}). Save one as its own file."
            )
        if tables:
            return [_inheriting(row, shared) for row in lists[tables[0]]]
        if columns := [key for key in keys if key in lists]:
            return _from_columns(self._source, lists, columns[0], shared)
        if keys and document[keys[0]] == []:
            return []
        if keys and all(isinstance(column, dict) for column in document.values()):
            return [{name: column.get(index) for name, column in document.items()} for index in document[keys[0]]]
        if not keys and len(lists) == 1:
            return [_inheriting(row, shared) for row in next(iter(lists.values()))]
        by_id = all(isinstance(row, dict) and self._has_prompt(row) for row in document.values())
        return list(document.values()) if not keys and (by_id or all(map(str.isdecimal, document))) else [document]

    def _has_prompt(self, row: dict[str, Any]) -> bool:
        return any(fold(key) in (self._wanted or PROMPT_RANKS) for key in row)


def _inheriting(row: Any, shared: dict[str, Any]) -> Any:
    """Settings beside the list hold for each row that lacks its own."""
    if isinstance(row, str) and row.strip():
        row = {"prompt": row}
    if not isinstance(row, dict):
        return row
    own = {SETTINGS.get(fold(key)) for key in row}
    return row | {key: value for key, value in shared.items() if SETTINGS[fold(key)] not in own}


def _from_columns(source: TableSource, lists: dict[str, list[Any]], prompts: str, shared: dict[str, Any]) -> list[Any]:
    length = len(lists[prompts])
    for key, column in lists.items():
        if fold(key) in SETTINGS and len(column) != length:
            raise FlowqError(
                f'{source.name} has {length} "{prompts}" and {len(column)} "{key}". Give one for each prompt, '
                "or remove that list and use --sweep."
            )
    if isinstance(lists[prompts][0], dict):
        return [_inheriting(row, shared) for row in lists[prompts]]
    columns = {key: column for key, column in lists.items() if len(column) == length}
    return [_inheriting(dict(zip(columns, row, strict=True)), shared) for row in zip(*columns.values(), strict=True)]


def _at(value: Any, path: str) -> Any:
    """What a dotted name such as "include.0.class" leads to, or None."""
    for step in path.split("."):
        if isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        else:
            value = value.get(step) if isinstance(value, dict) else None
    return value


def looks_like_json(text: TextFile) -> bool:
    """Prompts begin with brackets too, as in "[fox:wolf:0.5]" and "{red|blue} car"."""
    values = list(islice(Values(text.blocks()), 2))
    return bool(values) and not values[0].fault and (isinstance(values[0].value, dict) or _listed(values))


def _listed(values: list[Value]) -> bool:
    return all(value.in_array and isinstance(value.value, str) for value in values)
