"""From a file's bytes to its lines. The encoding is settled on the whole file first, so no row is read wrongly."""

import codecs
import io
import re
from collections.abc import Generator
from contextlib import suppress
from typing import BinaryIO

from flowq.protocol.errors import FlowqError
from flowq.tables.source import MAX_CELL, MAX_ROW, TableSource, quoted
from flowq.tables.text.codepages import likely_readings

_BLOCK = 1 << 18
_SAMPLE = 1 << 15
# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAYS = re.compile("[\udc80-\udcff]+")
_NOT_ASCII = re.compile("[^\0-\x7f]")
_STRAYS_AS_WESTERN = "flowq.cp1252"
_FENCE = re.compile(r"```[\w-]*\s*")


def _western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error(_STRAYS_AS_WESTERN, _western)


class TextFile:
    """A text file whose encoding is known to fit all of it."""

    def __init__(self, source: TableSource) -> None:
        self._source = source
        self._errors = "strict"
        self._longest = 0
        with source.open() as file:
            head = file.read(4096)
        marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "")
        self._encoding = marked or source.options.encoding or _unmarked_utf16(head)
        if self._encoding and (marked or not self._is_utf8_after_all()):
            self._verify()
            return
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) * 20 > len(head):
            raise FlowqError(f"{source.name} is not text. Give a CSV, text, JSON, YAML, Parquet or xlsx file.")
        self._encoding = "utf-8"
        if self._first_undecodable():
            self._guess()

    def lines(self) -> Generator[tuple[int, str], None, None]:
        """Numbered from 1, without their ends. Only CR and LF end a line."""
        if self._longest > MAX_ROW and not self._source.first_rules:
            raise FlowqError(
                f"{self._source.name} has a line of over {MAX_ROW:,} characters, and a cell may have {MAX_CELL:,}. "
                "Check that it is the right file."
            )
        with self._open(self._errors) as text:
            for number, line in enumerate(text, 1):
                # Files that were joined keep their byte-order marks, and fixed-width exports pad with NUL.
                line = line.lstrip("\ufeff").rstrip("\n\x1a").replace("\0", "")
                yield number, "" if line.startswith("```") and _FENCE.fullmatch(line) else line

    def blocks(self) -> Generator[str, None, None]:
        """Pieces of any length, for a file that may be one huge line."""
        with self._open(self._errors) as text:
            while block := text.read(_BLOCK):
                yield block

    def holds(self, pattern: re.Pattern[str]) -> bool:
        """Whether a pattern of a few letters occurs anywhere. This is far quicker than reading the lines."""
        tail = "\n"
        for block in self.blocks():
            if pattern.search(tail + block):
                return True
            tail = block[-64:]
        return False

    def _is_utf8_after_all(self) -> bool:
        """--encoding also serves the style file, and may have been given for that alone."""
        named = self._encoding
        try:
            b"a".decode(named, "ignore")
        except (LookupError, ValueError):
            return False
        if not self._source.options.encoding or codecs.lookup(named).name.startswith("utf"):
            return False
        if self._source.first_rules and not self._first_undecodable():
            return False
        fits, self._encoding = not self._first_undecodable(), "utf-8"
        is_utf8 = not self._first_undecodable() and self.holds(_NOT_ASCII)
        self._encoding = named
        if is_utf8 and fits:
            self._source.note(f"read as {named}, though it is valid UTF-8. If letters look wrong, drop --encoding.")
        elif is_utf8:
            self._source.note(f"read as UTF-8, since it is not valid {named}.")
        return is_utf8 and not fits

    def _open(self, errors: str) -> io.TextIOWrapper:
        return io.TextIOWrapper(self._source.open(), self._encoding, errors)

    def _first_undecodable(self) -> int:
        """The number of the first line that does not decode, or 0."""
        decoder, line = codecs.getincrementaldecoder(self._encoding)(self._errors), 1
        unbroken = 0
        with self._source.open() as file:
            try:
                while block := file.read(_BLOCK):
                    ends = (text := decoder.decode(block)).count("\n")
                    line, unbroken = line + ends, 0 if ends or "\r" in text else unbroken + len(text)
                    self._longest = max(self._longest, unbroken)
                decoder.decode(b"", final=True)
            except UnicodeError as error:
                return line + block[: getattr(error, "start", 0)].count(b"\n")
        return 0

    def _verify(self) -> None:
        try:
            b"a".decode(self._encoding, "ignore")
        except (LookupError, ValueError):
            raise FlowqError(
                f"There is no encoding {quoted(self._encoding)}. Give one such as utf-8, cp1252, cp1251 or gbk."
            ) from None
        if line := self._first_undecodable():
            raise FlowqError(
                f"{self._source.name}, line {line}, is not valid {self._encoding}. "
                "Give the right --encoding, or save the file as UTF-8."
            )

    def _guess(self) -> None:
        name = self._source.name
        sample, odd, first, strays, valid, in_runs = b"", b"", 0, 0, 0, False
        with self._open("surrogateescape") as text:
            for number, line in enumerate(text, 1):
                if line.isascii():
                    continue
                runs = _STRAYS.findall(line)
                found = sum(map(len, runs))
                strays += found
                valid += len(line) - len(line.encode("ascii", "ignore")) - found
                in_runs = in_runs or found > len(runs)
                if found and not first:
                    first, odd = number, line.encode("utf-8", "surrogateescape")
                if len(sample) < _SAMPLE:
                    sample += line.encode("utf-8", "surrogateescape")
        if valid >= strays and not in_runs:
            self._errors = _STRAYS_AS_WESTERN
            if not self._first_undecodable():
                reading = _excerpt(odd.decode("utf-8", self._errors))
                self._source.note(f"line {first} is not UTF-8 like the rest; read as {reading}.")
                return
            self._errors = "strict"
        # Double-byte code pages are valid UTF-8 here and there by chance, but never nearly all through.
        if valid >= 3 * strays:
            raise FlowqError(
                f"{name} is UTF-8, but line {first} is not: {_excerpt(odd.decode('utf-8', 'replace'))}. "
                "Retype that line, or give --encoding if the whole file has another."
            )
        readings = likely_readings(sample)
        # Western is what a file is taken for when nothing speaks against it.
        if (told := self._source.fallback_encoding) and (len(readings) != 1 or "cp1252" in readings):
            self._encoding = told
            self._verify()
            return
        if len(readings) != 1:
            choices = "".join(f" With --encoding {page} it reads {_excerpt(text)}." for page, text in readings.items())
            raise FlowqError(
                f"{name}, line {first}, is not UTF-8, and its encoding is not clear."
                + (choices or " Name it with --encoding (such as cp1252, cp1250, cp1251 or gbk).")
                + " Saving the file as UTF-8 also settles it."
            )
        ((self._encoding, reading),) = readings.items()
        self._verify()
        self._source.note(
            f"not UTF-8, so read as {self._encoding}, which gives {_excerpt(reading)}. "
            "If that is wrong, give --encoding."
        )


def whole_text(source: TableSource) -> str:
    """Of a file that is one cell."""
    with source.open() as file:
        data = file.read(_SAMPLE)
        if len(data) == _SAMPLE and file.seek(0, io.SEEK_END) > 4 * MAX_CELL:
            raise FlowqError(f"{source.name} is too long: a prompt may have {MAX_CELL:,} characters.")
    if len(data) < _SAMPLE and b"\0" not in data:
        with suppress(UnicodeError):
            return data.decode("utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")
    return "".join(source.text.blocks()).lstrip("\ufeff")


def _unmarked_utf16(head: bytes) -> str:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) * 5 < len(head) or min(even, odd) * 10 > max(even, odd) or not head:
        return ""
    return "utf-16-le" if odd > even else "utf-16-be"


def _excerpt(text: str) -> str:
    line = text.partition("\n")[0]
    start = next((position for position, letter in enumerate(line) if not letter.isascii()), 0)
    return quoted(line[max(start - 15, 0) :], 45)


def holds(file: BinaryIO, needle: bytes) -> bool:
    """Whether these bytes occur anywhere in the rest of the file."""
    tail = b""
    while block := file.read(_BLOCK):
        if needle in tail + block:
            return True
        tail = block[-len(needle) :]
    return False
