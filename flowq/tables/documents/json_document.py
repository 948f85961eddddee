"""Parses a JSON file that is one object, of any size, in one pass and in flat memory."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from flowq.tables.documents.json_values import Scanner
from flowq.tables.documents.spool import MAX_DEPTH, PIECE, Container, Spool

_BLANKS = re.compile(r"(?:\s+|//[^\n]*\n|#[^\n]*\n|/\*.*?\*/)*+", re.DOTALL)
_CLOSING = {"[": "]", "{": "}"}


class NotJson(ValueError):
    """Has `msg`, as the json module's errors have."""

    def __init__(self, msg: str) -> None:
        self.msg = msg


class Document(Scanner):
    """A parser whose long lists and objects go to a spool.

    The json module takes each short list or object. Those that are long, or have comments or trailing commas, are
    taken apart here, member by member.
    """

    def __init__(self, blocks: Iterator[str], spool: Spool) -> None:
        super().__init__(blocks)
        self._spool = spool
        self._decode = json.JSONDecoder(strict=False, object_pairs_hook=spool.object_of).raw_decode
        self._usual = 256
        """The length of the slice that the json module is offered. A failure costs time in proportion."""

    def parse(self, depth: int = 0) -> Any:
        """The next value. Raises ValueError or RecursionError."""
        opening = self._next_letter()
        if opening not in _CLOSING:
            return self._value()
        if depth > MAX_DEPTH:
            raise NotJson(f"it has over {MAX_DEPTH} levels")
        with suppress(json.JSONDecodeError):
            value, end = self._decode(self._text[self._at : self._at + self._usual])
            self._advance(self._at + end)
            return value
        start, members = self.position, Container(self._spool, opening == "{")
        self._at += 1
        letter = self.peek()
        while letter != _CLOSING[opening]:
            before = self.position
            member = (self._key(), self.parse(depth + 1)) if members.is_object else self.parse(depth + 1)
            members.add(member, self.position - before)
            if (letter := self._next_letter()) == ",":
                letter = self.peek()
            elif letter != _CLOSING[opening]:
                raise NotJson("Expecting ',' delimiter" if letter else "the file may have been cut short")
        self._at += 1
        if self.position - start < PIECE:
            self._usual = min(max(2 * (self.position - start), 256), PIECE)
        return members.finish()

    def _key(self) -> str:
        if self._next_letter() != '"':
            raise NotJson("Expecting property name enclosed in double quotes")
        key: str = self._value()
        if self._next_letter() != ":":
            raise NotJson("Expecting ':' delimiter")
        self._at += 1
        return key

    def _next_letter(self) -> str:
        return self.peek(_BLANKS)
