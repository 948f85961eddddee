"""Streams the elements of a JSON array, or the values of a JSON Lines file, without holding the file."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from flowq.tables.source import MAX_ROW

# Between values, people leave comments, commas and the fence of a code block.
_GAP = re.compile(r"(?:[\s,\ufeff\x00\x1e]+|//[^\n]*\n|#[^\n]*\n|```[^\n]*\n|/\*.*?\*/)*+", re.DOTALL)
_TRAILING_COMMA = re.compile(r",\s*[\]}]")
_TEXT_OR_COMMAS = re.compile(r'"(?:[^"\\]++|\\.)*+"?|,[\s,]*+(?P<end>[\]}])?', re.DOTALL)
_LOOKAHEAD = 4096
_decode = json.JSONDecoder(strict=False).raw_decode


class Value(NamedTuple):
    """One value of the file, or why it cannot be parsed."""

    line: int
    value: Any
    in_array: bool
    fault: str = ""


class TooLong(ValueError):
    msg = f"a value has over {MAX_ROW:,} characters, or a quote that is never closed"


class Scanner:
    """A window on a JSON text, which moves forward as values are taken from it."""

    def __init__(self, blocks: Iterator[str], limited: bool = True) -> None:
        self._blocks, self._limited = blocks, limited
        self._text, self._at, self._line = "", 0, 1
        self._ended = False
        self._passed = 0

    @property
    def position(self) -> int:
        return self._passed + self._at

    def _more(self) -> None:
        """At least doubles what is held, so that a long value is parsed only a few times."""
        parts = [self._text[self._at :]]
        wanted = len(parts[0])
        if wanted > MAX_ROW and self._limited:
            raise TooLong
        for block in self._blocks:
            parts.append(block)
            if (wanted := wanted - len(block)) <= 0:
                break
        else:
            self._ended = True
            parts.append("\n")
        self._text, self._at, self._passed = "".join(parts), 0, self.position

    def _advance(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def peek(self, skipped: re.Pattern[str] = _GAP) -> str:
        """The first letter of the next value, or nothing at the end."""
        while True:
            gap = skipped.match(self._text, self._at)
            self._advance(gap.end() if gap else self._at)
            if self._ended or len(self._text) - self._at > _LOOKAHEAD:
                return self._text[self._at : self._at + 1]
            self._more()

    def _value(self) -> Any:
        # After a trailing comma, ever longer copies without any are tried, so that the time stays linear.
        reach = 0
        while True:
            start = self._at if reach else 0
            text = _TEXT_OR_COMMAS.sub(_blanked, self._text[start : start + reach]) if reach else self._text
            try:
                value, end = _decode(text, self._at - start)
            except json.JSONDecodeError as error:
                cut_off = error.pos > len(text) - _LOOKAHEAD or error.msg.startswith("Unterminated")
                error.pos += start
                if not reach and self._is_trailing_comma(error.pos):
                    reach = 2 * (error.pos - self._at) + 8
                elif cut_off and start + len(text) < len(self._text):
                    reach *= 4
                elif cut_off and not self._ended:
                    self._more()
                else:
                    raise
            else:
                self._advance(start + end)
                return value

    def _is_trailing_comma(self, wrong: int) -> bool:
        comma = self._text.rfind(",", self._at, wrong + 1)
        trailing = _TRAILING_COMMA.match(self._text, comma) if comma >= 0 else None
        return trailing is not None and wrong < trailing.end()

    def explain(self, error: Exception) -> tuple[int, str]:
        """The line of a parser's error, and its cause."""
        place = getattr(error, "pos", self._at)
        cause = getattr(error, "msg", "a value is too long or too deep").removesuffix(" at")
        return self._line + self._text.count("\n", self._at, place), cause


def _blanked(found: re.Match[str]) -> str:
    return found[0].replace(",", " ") if found["end"] else found[0]


class ValueStream(Scanner):
    """Gives each top-level value in turn, or for an array each of its elements."""

    def __iter__(self) -> Iterator[Value]:
        in_array = False
        while letter := self.peek():
            if letter == ("]" if in_array else "["):
                in_array = not in_array
                self._at += 1
                continue
            line = self._line
            try:
                yield Value(line, self._value(), in_array)
            except (ValueError, RecursionError) as error:
                wrong, cause = self.explain(error)
                if in_array or not self._skip_line():
                    yield Value(wrong, None, True, f"it is not valid JSON ({cause}), so the rest cannot be read.")
                    return
                yield Value(line, None, False, f"it is not valid JSON ({cause}).")
        if in_array:
            yield Value(self._line, None, True, 'the list has no closing "]". The file may have been cut short.')

    def _skip_line(self) -> bool:
        """Go on after a broken line of JSON Lines. False if the value spans lines, as in an indented document."""
        end = self._text.find("\n", self._at)
        if end < 0 or self._text[self._at : end].strip() == "{":
            return False
        self._advance(end)
        return True
