"""Reads a model's answer. A wrapping, such as a code fence or a remark, is forgiven. A fault in the content is not."""

import json
import math
import re
from contextlib import suppress
from typing import Any

from flowq.protocol.descriptors import Schema
from flowq.protocol.nesting import is_too_deep
from flowq.protocol.values import Values
from flowq.sdk.language import BadAnswer

_JSON_START = re.compile(r'\{\s*["}]|^[ \t]*(?:```\w*\s*)?(\[)\s*["{\]]|:\s*(\[)\s*["{]', re.MULTILINE)
_OPEN_ITEM, _CLOSE_ITEM = "<LIST_ITEM>", "</LIST_ITEM>"
_LIST_MARK = re.compile(r"(?:\*\*)?(?:(\d{1,6})[.)]|[-*•])\s+")
_TYPES: dict[str, type] = {"string": str, "boolean": bool, "array": list, "object": dict, "null": type(None)}
_INTEGERS = range(-(2**63), 2**63)


class _Mismatch(Exception):
    """Says what is wrong with an answer, in words that follow "The model's answer" and quote none of it."""

    def __init__(self, fault: str, part: str = "") -> None:
        super().__init__(fault)
        self.part = part
        """The value that is at fault, if one is. It may lie far into the answer, so it is shown instead."""


def read_list(text: str) -> list[str]:
    """A model whose server ignores the schema may follow the user's wording instead, and number its lines."""
    try:
        entries = _tagged(text) or _marked_lines(text) or _only_list(_json_in(text), "items")
        texts = _conform(entries, {"type": "array", "items": {"type": "string"}}, "items")
        if not (items := [item for each in texts if (item := " ".join(each.replace("**", "").split()))]):
            raise _Mismatch("is an empty list")
    except _Mismatch as mismatch:
        raise _bad(text, mismatch) from None
    return items


def read_rows(text: str, row: Schema) -> list[Values]:
    try:
        rows: list[Values] = _conform(_only_list(_json_in(text), "rows"), {"type": "array", "items": row}, "rows")
        if not rows:
            raise _Mismatch("has no rows")
    except _Mismatch as mismatch:
        raise _bad(text, mismatch) from None
    return rows


def read_object(text: str, schema: Schema) -> Values:
    try:
        fields: Values = _conform(_json_in(text), schema, "")
    except _Mismatch as mismatch:
        raise _bad(text, mismatch) from None
    return fields


def read_category(text: str, schema: Schema) -> str:
    """The category's name alone will do. One inside a sentence will not, since that may say "not"."""
    for bare in (text.strip(), text.strip(" \n\"'`*.")):
        with suppress(_Mismatch):
            return str(_conform(bare, schema["properties"]["category"], ""))
    return str(read_object(text, schema)["category"])


def _bad(text: str, mismatch: _Mismatch) -> BadAnswer:
    return BadAnswer(f"The model's answer {mismatch}. Reword the prompt, or use a larger model.", mismatch.part or text)


def _wrong(value: Any, at: str, fault: str) -> _Mismatch:
    return _Mismatch(f"has a value{at} that is {fault}", json.dumps(value, ensure_ascii=False))


def _json_in(text: str) -> Any:
    """The one JSON value in it. A broken one is never searched for whole ones, which would be a part of the answer."""
    if not (start := _JSON_START.search(text)):
        raise _Mismatch("holds no JSON")
    try:
        decoder = json.JSONDecoder(strict=False, object_pairs_hook=_object)
        value, end = decoder.raw_decode(text, start.start(start.lastindex or 0))
        if is_too_deep(value):
            raise RecursionError
    except (ValueError, RecursionError):
        raise _Mismatch("is not valid JSON") from None
    if _JSON_START.search(text[end:]) or text[end:].lstrip().startswith((",", "]", "}", '"')):
        raise _Mismatch("goes on after its JSON")
    return value


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Left alone, `json` keeps the last of a field's values and drops the others."""
    fields = dict(pairs)
    if len(fields) < len(pairs) and any(fields[name] != value for name, value in pairs):
        raise _Mismatch("gives a field more than one value")
    return fields


def _only_list(value: Any, name: str) -> Any:
    """The list itself. Among other fields it must have its `name`, since it could be just one entry's tags."""
    if isinstance(value, dict) and (name in value or len(value) == 1):
        lists = [each for each in value.values() if isinstance(each, list)]
        if len(lists) == 1 and value.get(name, lists[0]) is lists[0]:
            return lists[0]
    return value


def _tagged(text: str) -> list[str]:
    """The form in which NodeTool asks for a list, and which its workflows' prompts may therefore name."""
    before, *parts = text.split(_OPEN_ITEM)
    if not parts or _JSON_START.search(before):
        return []
    if _CLOSE_ITEM in before or any(part.count(_CLOSE_ITEM) != 1 for part in parts):
        raise _Mismatch(f"has {_OPEN_ITEM} tags that do not pair up")
    return [part.partition(_CLOSE_ITEM)[0] for part in parts]


def _marked_lines(text: str) -> list[str]:
    """Two or more lines in a row that all have a bullet, or are numbered from 1. Otherwise nothing."""
    lines = [] if _JSON_START.search(text) else [line.rstrip() for line in text.splitlines() if line.strip()]
    marks = {place: mark for place, line in enumerate(lines) if (mark := _LIST_MARK.match(line))}
    if len(marks) < 2 or max(marks) - min(marks) >= len(marks):
        return []
    if any(line[0].isspace() for line in lines[max(marks) + 1 :]):
        return []  # The last entry goes on. A remark after the list is not indented.
    numbers = [int(mark[1] or 0) for mark in marks.values()]
    if any(numbers) and numbers != list(range(1, len(marks) + 1)):
        return []
    return [lines[place][mark.end() :] for place, mark in marks.items()]


def _conform(value: Any, schema: Schema, place: str) -> Any:
    """The value as the schema wants it. Only what is certain is converted: "7" to 7, or "Red" to the choice "red"."""
    if "anyOf" in schema:  # An optional value.
        return None if value is None else _conform(value, schema["anyOf"][0], place)
    kind, at = schema.get("type"), f' at "{place}"' if place else ""
    if kind in ("integer", "number"):
        value = _number(value, kind == "integer", at)
    elif kind == "string" and type(value) in (int, float):
        value = str(value)
    elif kind and type(value) is not _TYPES[kind]:
        raise _wrong(value, at, f"no {kind}")
    if "enum" in schema and value not in schema["enum"]:
        alike = [each for each in schema["enum"] if str(each).strip().casefold() == str(value).strip().casefold()]
        if len(alike) != 1:
            raise _wrong(value, at, f"not one of {schema['enum']!r:.200}")
        return alike[0]
    if isinstance(value, list):
        return [_conform(each, schema.get("items", {}), f"{place}[{n}]") for n, each in enumerate(value)]
    if isinstance(value, dict):
        fields = schema.get("properties") or {name: {} for name in value}
        if missing := [name for name, field in fields.items() if name not in value and "anyOf" not in field]:
            raise _Mismatch(f'lacks "{missing[0]}"{at}')
        inside = f"{place}." if place else ""
        return {_valid(n): _conform(value.get(n), field, inside + n) for n, field in fields.items()}
    if type(value) in (int, float):
        return _number(value, type(value) is int, at)
    return _valid(value) if isinstance(value, str) else value


def _number(value: Any, whole: bool, at: str) -> int | float:
    with suppress(ValueError, OverflowError, RecursionError):
        number = json.loads(value) if isinstance(value, str) else value
        if type(number) in (int, float) and math.isfinite(number):
            if not whole:
                return float(number)
            if number == int(number) and int(number) in _INTEGERS:
                return int(number)
    raise _wrong(value, at, f"no {'whole ' * whole}number")


def _valid(text: str) -> str:
    """JSON can spell half of a surrogate pair, which nothing can store."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raise _Mismatch("holds text that is not Unicode") from None
    return text
