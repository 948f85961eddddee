"""Streams the elements of a JSON array, or the values of a JSON Lines file, without holding the file."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

# Between values, people leave comments, commas and the fence of a code block.
_GAP = re.compile(r"(?:[\s,\ufeff\x00\x1e]+|//[^\n]*\n|#[^\n]*\n|```[^\n]*\n|/\*.*?\*/)*+", re.DOTALL)
_TRAILING_COMMA = re.compile(r",\s*[\]}]")
_LOOKAHEAD = 4096
_decode = json.JSONDecoder(strict=False).raw_decode


class Value(NamedTuple):
    line: int
    value: Any
    in_array: bool
    fault: str = ""


class Values:
    """A top-level array is opened, and its elements are the values."""

    def __init__(self, blocks: Iterator[str]) -> None:
        self._blocks = blocks
        self._text, self._at, self._line = "", 0, 1
        self._ended = False

    def __iter__(self) -> Iterator[Value]:
        in_array = False
        while letter := self._peek():
            if letter == ("]" if in_array else "["):
                in_array = not in_array
                self._at += 1
                continue
            line = self._line
            try:
                yield Value(line, self._value(), in_array)
            except (ValueError, RecursionError) as error:
                place = getattr(error, "pos", self._at)
                cause = getattr(error, "msg", "a value is too long or too deep").removesuffix(" at")
                wrong = line + self._text.count("\n", self._at, place)
                if in_array or not self._skip_line():
                    yield Value(wrong, None, True, f"it is not valid JSON ({cause}), so the rest cannot be read.")
                    return
                yield Value(line, None, False, f"it is not valid JSON ({cause}).")
        if in_array:
            yield Value(self._line, None, True, 'the list has no closing "]". The file may have been cut short.')

    def _more(self) -> None:
        """At least doubles what is held, so that a long value is parsed only a few times."""
        parts = [self._text[self._at :]]
        wanted = len(parts[0])
        for block in self._blocks:
            parts.append(block)
            if (wanted := wanted - len(block)) <= 0:
                break
        else:
            self._ended = True
            parts.append("\n")
        self._text, self._at = "".join(parts), 0

    def _advance(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _peek(self) -> str:
        while True:
            gap = _GAP.match(self._text, self._at)
            self._advance(gap.end() if gap else self._at)
            if self._ended or len(self._text) - self._at > _LOOKAHEAD:
                return self._text[self._at : self._at + 1]
            self._more()

    def _value(self) -> Any:
        while True:
            try:
                value, end = _decode(self._text, self._at)
            except json.JSONDecodeError as error:
                comma = self._text.rfind(",", self._at, error.pos + 1)
                if comma >= 0 and (trailing := _TRAILING_COMMA.match(self._text, comma)) and error.pos < trailing.end():
                    self._text = f"{self._text[:comma]} {self._text[comma + 1 :]}"
                    continue
                cut_off = error.pos > len(self._text) - _LOOKAHEAD or error.msg.startswith("Unterminated")
                if self._ended or not cut_off:
                    raise
                self._more()
            else:
                self._advance(end)
                return value

    def _skip_line(self) -> bool:
        """Go on after a broken line of JSON Lines. False if the value spans lines, as in an indented document."""
        end = self._text.find("\n", self._at)
        if end < 0 or self._text[self._at : end].strip() == "{":
            return False
        self._advance(end)
        return True
