"""Lists and objects too long to hold, for a document that has to be parsed whole before its rows can be found."""

import json
import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Any

from flowq.protocol.errors import FlowqError
from flowq.tables.source import TableSource, quoted

PIECE = 1 << 16
"""About how many characters of one list or object are held at a time."""
MAX_DEPTH = 100
FEW_KEYS = 200
_LINK = "\0long"


class Spooled:
    """A list or an object whose members are in a temporary file. It can be read any number of times."""

    def __init__(self, spool: "Spool") -> None:
        self._spool = spool
        self._pieces: list[tuple[int, int]] = []
        self._length = self.size = 0

    def extend(self, members: list[Any]) -> None:
        self._pieces.append(self._spool.write(members))
        self._length += len(members)

    def _members(self) -> Iterator[Any]:
        for piece in self._pieces:
            yield from self._spool.read(*piece)

    def __len__(self) -> int:
        return self._length


class SpooledList(Spooled):
    def __iter__(self) -> Iterator[Any]:
        return self._members()


class SpooledObject(Spooled):
    def items(self) -> Iterator[tuple[str, Any]]:
        return ((key, value) for key, value in self._members())


class Spool:
    """The one temporary file of a document, which is made only if it is needed."""

    def __init__(self, source: TableSource) -> None:
        self.source = source
        self._file: IO[bytes] | None = None
        self._linked: list[Spooled] = []
        self._has_noted = False

    def write(self, members: list[Any]) -> tuple[int, int]:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 - it lives as long as the document
                weakref.finalize(self, self._file.close)
            start, data = self._file.seek(0, 2), json.dumps(members, default=self._link).encode()
            written = 0
            while written < len(data):
                written += self._file.write(data[written:])
        except OSError as error:
            raise FlowqError(
                f"{self.source.name} needs a temporary file: {error.strerror}. Set TMPDIR to a folder with room."
            ) from None
        return start, len(data)

    def read(self, start: int, length: int) -> Any:
        assert self._file is not None
        self._file.seek(start)
        return json.loads(self._file.read(length), object_hook=self._follow if self._linked else None)

    def _link(self, inner: Spooled) -> dict[str, list[int]]:
        self._linked.append(inner)
        return {_LINK: [id(self), len(self._linked) - 1]}

    def _follow(self, value: dict[str, Any]) -> Any:
        link = value.get(_LINK)
        return self._linked[link[1]] if isinstance(link, list) and link[:1] == [id(self)] else value

    def object_of(self, members: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(members)
        if len(found) < len(members) and not self._has_noted:
            self._has_noted = True
            seen: set[str] = set()
            twice = next(key for key, _ in members if key in seen or seen.add(key))  # type: ignore[func-returns-value]
            self.source.note(f"an object has the key {quoted(twice)} twice, and only the last is read. Rename one.")
        return found


class Container:
    """One list or object while it is parsed. An object with few keys stays a dict, however large their values."""

    def __init__(self, spool: Spool, is_object: bool) -> None:
        self._spool, self.is_object = spool, is_object
        self._members: list[Any] = []
        self._long: Spooled | None = None
        self._held = 0
        self.size = 2

    def add(self, member: Any, size: int) -> None:
        """A member of an object is a pair. `size` is its length as text."""
        self._members.append(member)
        self._held += size + 1
        self.size += size + 1
        if self._held > PIECE and (self._long is not None or not self.is_object or len(self._members) > FEW_KEYS):
            if self._long is None:
                self._long = SpooledObject(self._spool) if self.is_object else SpooledList(self._spool)
            self._long.extend(self._members)
            self._members, self._held = [], 0

    def finish(self) -> Any:
        if self._long is None:
            return self._spool.object_of(self._members) if self.is_object else self._members
        self._long.extend(self._members)
        self._long.size = self.size
        return self._long


def in_memory(value: Any, limit: int) -> Any:
    """The value as plain data. Raises OverflowError if a part of it is longer than `limit`."""
    if isinstance(value, Spooled) and value.size > limit:
        raise OverflowError
    if isinstance(value, dict | SpooledObject):
        return {key: each if type(each) is str else in_memory(each, limit) for key, each in value.items()}
    if isinstance(value, list | SpooledList):
        return [in_memory(each, limit) for each in value]
    return value
