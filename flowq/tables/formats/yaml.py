"""YAML as a table. Only the parser's events are used, so no tag makes an object and no text becomes another value."""

import json
import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

from flowq.extras import require
from flowq.protocol.errors import FlowqError
from flowq.tables.cells import cell_text
from flowq.tables.documents.objects import Entry, ObjectRows, rank_of
from flowq.tables.documents.shapes import Shapes
from flowq.tables.documents.spool import FEW_KEYS, MAX_DEPTH, Container, Spool, SpooledList, SpooledObject
from flowq.tables.settings import STRONG_RANK
from flowq.tables.source import MAX_CELL, TableReader, TableRecord, TableSource, quoted
from flowq.tables.text.decoding import TextFile

_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_EXACT = re.compile(r"-?(0|[1-9][0-9]{0,19})(\.[0-9]+)?|true|false")
_TAGS = frozenset(
    {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ["str", "int", "float", "bool", "null", "seq", "map"])}
)
_STRUCTURE = re.compile(r"\s*(- |-$|---|[^\s:#][^:#]*:(\s|$)|[\[{].*[\]}]\s*$)")
_OPENING = re.compile(r"(---|%YAML.*|[\w-]+:|- +prompt:.*)\s*")
_HASH = re.compile(r" #\w")
_CUT_BY_HASH = re.compile(r"""\s*(?:- +|[\w-]+: +)+[^\s"'#|>][^#]*? (#\w+)""")
_QUOTE = "Put quotes around a prompt that holds a colon, or starts with a bracket or a sign such as * or !."
_ADVICE = f"Indent with spaces. {_QUOTE} If each line is a prompt, give --input-format txt."
_MOST_EXPANSION = 200
"""Aliases may stand for this many times the length of the file: a long negative prompt on each short row."""
_MERGE, _NO_KEY = object(), object()


@dataclass(slots=True)
class _OpenContainer:
    """A list or an object whose end has not come yet."""

    members: Container
    anchor: str | None = None
    key: Any = _NO_KEY
    merged: dict[str, Any] = field(default_factory=dict)
    merged_size: int = 0


class YamlTable(TableReader):
    """Parses the file once, with its long lists on disk, and finds the rows in each of its documents."""

    kind = "YAML"

    def __init__(self, source: TableSource) -> None:
        super().__init__(source)
        self._text = source.text
        self._yaml = require("yaml", "yaml", "Reading a YAML file")

    def records(self) -> Iterator[TableRecord]:
        return ObjectRows(self.source).records(map(self._checked, self._entries()), spooled=True)

    def _entries(self) -> Iterator[Entry]:
        shapes = Shapes(self.source)
        for document in self._documents:
            if isinstance(document, dict | SpooledObject):
                yield from shapes.entries(document)
            else:
                yield from (
                    Entry(0, row) for row in (document if isinstance(document, list | SpooledList) else [document])
                )

    def _checked(self, entry: Entry) -> Entry:
        if isinstance(entry.value, dict) and len(entry.value) == 1 and not self.source.options.column:
            ((key, value),) = entry.value.items()
            if " " in key and rank_of(key) > STRONG_RANK and isinstance(value, str | int | float | None):
                return entry._replace(fault=f"YAML reads {quoted(key + ':')} as the name of a column. {_QUOTE}")
        return entry

    @cached_property
    def _documents(self) -> list[Any] | SpooledList:
        yaml, name = self._yaml, self.source.name
        self._note_cut_line()
        try:
            with closing(self._text.lines()) as lines:
                events = yaml.parse(_Stream(lines), getattr(yaml, "CBaseLoader", yaml.BaseLoader))
                return _Builder(self.source).documents(events)
        except yaml.MarkedYAMLError as error:
            line = (error.problem_mark or error.context_mark).line + 1
            raise FlowqError(f"{name}, line {line}: it is not valid YAML ({error.problem}). {_ADVICE}") from None
        except (yaml.YAMLError, UnicodeError) as error:
            cause = str(error).partition("\n")[0]
            raise FlowqError(f"{name} is not valid YAML ({cause}). Remove that character.") from None

    def _note_cut_line(self) -> None:
        if not self._text.holds(_HASH):
            return
        with closing(self._text.lines()) as lines:
            for number, line in lines:
                if " #" in line and (cut := _CUT_BY_HASH.match(line[:2_000])) and not re.search(": +[\"']", cut[0]):
                    self.source.note(
                        f"on line {number}, {quoted(cut[1])} starts a comment. To keep it, put the text in quotes."
                    )
                    return


class _Stream:
    """The decoded lines, which lack the fence of a code block, as the file that the parser wants."""

    def __init__(self, lines: Iterator[tuple[int, str]]) -> None:
        self._lines = lines

    def read(self, _size: int = -1) -> str:
        return "".join(f"{line}\n" for _, line in islice(self._lines, 16))


class _Builder:
    """Plain data from events. An alias shares its anchor's value, and counts with its full length."""

    def __init__(self, source: TableSource) -> None:
        self._name, self._spool = source.name, Spool(source)
        self._open = [_OpenContainer(Container(self._spool, is_object=False))]
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._expanded = 0

    def documents(self, events: Iterator[Any]) -> list[Any] | SpooledList:
        for event in events:
            kind = type(event).__name__
            if getattr(event, "tag", None) not in _TAGS:
                raise self._error(event, f"it has the tag {quoted(event.tag)}, which flowq does not read. {_QUOTE}")
            if kind == "ScalarEvent":
                self._add(event, self._scalar(event), len(event.value) + 2, event.anchor)
            elif kind == "AliasEvent":
                self._add(event, *self._alias(event), None)
            elif kind in ("MappingStartEvent", "SequenceStartEvent"):
                if len(self._open) > MAX_DEPTH:
                    raise self._error(event, f"it has over {MAX_DEPTH} levels. Give a list of prompts or of rows.")
                self._open.append(_OpenContainer(Container(self._spool, kind == "MappingStartEvent"), event.anchor))
            elif kind in ("MappingEndEvent", "SequenceEndEvent"):
                self._close(event)
        documents: list[Any] | SpooledList = self._open[0].members.finish()
        return documents

    def _scalar(self, event: Any) -> Any:
        """A number or a boolean only where that gives the same text back: not for 007, 1e3, 12:30 or no."""
        text, inside = event.value, self._open[-1]
        if event.style or event.tag == "tag:yaml.org,2002:str":
            return text
        if inside.members.is_object and inside.key is _NO_KEY:
            return _MERGE if text == "<<" else text
        if text in _NULLS:
            return None
        return value if _EXACT.fullmatch(text) and cell_text(value := json.loads(text)) == text else text

    def _alias(self, event: Any) -> tuple[Any, int]:
        if event.anchor not in self._anchors:
            raise self._error(event, f"no &{event.anchor:.40} has ended before *{event.anchor:.40}. {_QUOTE}")
        value, size = self._anchors[event.anchor]
        self._expanded += size
        if self._expanded > MAX_CELL + _MOST_EXPANSION * event.end_mark.index:
            raise self._error(event, f"its aliases stand for over {_MOST_EXPANSION} times its own length. Use fewer.")
        return value, size

    def _close(self, event: Any) -> None:
        ended = self._open.pop()
        value = ended.members.finish()
        if ended.merged:
            if not isinstance(value, dict):
                raise self._error(event, f"an object with over {FEW_KEYS} keys cannot take others through <<.")
            value = value | {key: each for key, each in ended.merged.items() if key not in value}
        self._add(event, value, ended.members.size + ended.merged_size, ended.anchor)

    def _add(self, event: Any, value: Any, size: int, anchor: str | None) -> None:
        inside = self._open[-1]
        if anchor:
            self._anchors[anchor] = "<<" if value is _MERGE else value, size
        if not inside.members.is_object:
            inside.members.add(value, size)
        elif inside.key is _NO_KEY:
            if isinstance(value, list | dict | SpooledList | SpooledObject):
                raise self._error(event, f"a key is itself a list or an object. {_QUOTE}")
            inside.key = value if value is _MERGE else cell_text(value)
        elif inside.key is _MERGE:
            for each in value if isinstance(value, list) else [value]:
                if not isinstance(each, dict):
                    raise self._error(event, "<< is not given an object. Write it as in `<<: *defaults`.")
                inside.merged = each | inside.merged
            inside.key, inside.merged_size = _NO_KEY, inside.merged_size + size
        else:
            inside.members.add((inside.key, value), len(inside.key) + size)
            inside.key = _NO_KEY

    def _error(self, event: Any, message: str) -> FlowqError:
        return FlowqError(f"{self._name}, line {event.start_mark.line + 1}: {message}")


def _first_lines(text: TextFile) -> list[str]:
    with closing(text.lines()) as lines:
        return list(islice((line[:2_000] for _, line in lines if line.strip() and line[0] != "#"), 50))


def may_be_yaml(text: TextFile) -> bool:
    """To YAML, lines of bare prompts are one long text."""
    return any(map(_STRUCTURE.match, _first_lines(text)))


def looks_like_yaml(text: TextFile) -> bool:
    """For a file whose name does not say."""
    lines = _first_lines(text)
    return (
        bool(lines)
        and bool(_OPENING.fullmatch(lines[0]))
        and all(line[0] in " -%" or _STRUCTURE.match(line) for line in lines)
        and any(line.lstrip().startswith(("- ", "prompt:")) for line in lines)
    )
