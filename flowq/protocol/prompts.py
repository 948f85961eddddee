"""Reads prompts in A1111's syntax: weights, BREAK and LoRA tags. What it has beyond those is refused by name."""

import functools
import math
import re
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from flowq.protocol.errors import FlowqError

A1111 = "a1111"
SYNTAXES = (A1111,)

_EMPHASIS = 1.1
_HEAVIEST = 100
_RESOLVED = "Only flowq generate resolves it, as it builds a workflow."
_NUMBER = r"[+-]?[.\d]+"
_TOKEN = re.compile(
    rf"""\\(?P<escaped>[][(){{}}<>|_\\]|AND\b|BREAK\b)
    |(?P<tag><\w+:[^<>]*>|<lora:[^<>]{{0,40}})
    |:\s*(?P<weight>{_NUMBER})\s*\)
    |(?P<step>:\s*{_NUMBER}\s*\])
    |(?P<choice>\{{[^{{}}]*\}})
    |(?P<wildcard>__[^\W_][\w*/.-]{{0,200}}?__|__\*[\w*/.-]{{0,200}}?__)
    |\b(?:BREAK|AND)\b|[][()|]""",
    re.VERBOSE,
)
_TELLTALE = re.compile(rf"<lora:[^<>]*>|\([^()]*[^()\d\s]: ?{_NUMBER}\)|\(\([^()]+\)\)|\bBREAK\b")
_LOST_WEIGHT = re.compile(r"[^\W\d]{1,20} ?[:：] ?(?:\d?\.\d+|\d,\d+$)")


class Fragment(NamedTuple):
    """Words of a prompt that share one weight."""

    text: str
    weight: float = 1.0


Section: TypeAlias = tuple[Fragment, ...]


class LoraTag(NamedTuple):
    """A LoRA that a prompt names, as in `<lora:name:0.8>`."""

    name: str
    weight: float


@dataclass(frozen=True, slots=True)
class Prompt:
    """What a prompt says, apart from how it was written."""

    sections: tuple[Section, ...]
    """The parts between BREAKs. There is at least one, and only a lone one can be empty."""
    loras: tuple[LoraTag, ...] = ()
    doubt: str = ""
    """What looks like a slip of the pen, though A1111 reads it without a word."""

    @property
    def fragments(self) -> Section:
        """With a space for each BREAK."""
        return tuple(part for section in self.sections for part in (Fragment(" "), *section))[1:]

    @property
    def text(self) -> str:
        """The words alone."""
        return "".join(fragment.text for fragment in self.fragments)

    @property
    def has_weights(self) -> bool:
        """Whether any words have a weight other than 1."""
        return any(fragment.weight != 1 for section in self.sections for fragment in section)

    @property
    def has_breaks(self) -> bool:
        """Whether it has a BREAK."""
        return len(self.sections) > 1


def sign_of_syntax(text: str) -> str | None:
    """A part of the text that hardly anyone writes but for A1111. Brackets alone are also prose."""
    return found[0] if (found := _TELLTALE.search(text)) else None


@functools.lru_cache(maxsize=256)
def read_prompt(text: str) -> Prompt:
    """Raises FlowqError for what is not supported. A text without any syntax comes back to the letter."""
    return _Reader(text).read() if _TOKEN.search(text) else Prompt(((Fragment(text),),) if text else ((),))


class _Opening(NamedTuple):
    piece: int
    """The first that it covers."""
    position: int


class _Reader:
    """As in A1111, a bracket that is never closed reaches to the end, and one that was never opened is text."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._pieces: list[str | None] = []
        """None is a BREAK."""
        self._spans: list[tuple[int, int, float]] = []
        self._round: list[_Opening] = []
        self._square: list[_Opening] = []
        self._loras: dict[str, float] = {}
        self._doubt = ""

    def read(self) -> Prompt:
        end = 0
        for token in _TOKEN.finditer(self._text):
            self._pieces.append(self._text[end : token.start()])
            self._take(token)
            end = token.end()
        self._pieces.append(self._text[end:])
        for openings, factor in ((self._round, _EMPHASIS), (self._square, 1 / _EMPHASIS)):
            while openings:
                rest = self._text[openings[-1].position :]
                self._doubt = f"the bracket of {rest[:30]!r} is never closed, so it reaches to the end"
                self._close(openings, factor)
        sections = self._sections()
        texts = (fragment.text for section in sections for fragment in section)
        if lost := next(filter(None, map(_LOST_WEIGHT.search, texts)), None):
            self._doubt = f"{lost[0]!r} is text, since a weight is written as (word:1.3)"
        return Prompt(sections, tuple(LoraTag(name, weight) for name, weight in self._loras.items()), self._doubt)

    def _take(self, token: re.Match[str]) -> None:
        found, kind = token[0], token.lastgroup
        if kind == "escaped":
            self._pieces.append(token[kind])
        elif kind == "tag":
            name, weight = _lora(found)
            self._loras[name] = self._loras.get(name, 0) + weight
        elif kind == "choice":
            raise _unsupported("A choice in braces", found, f"{_RESOLVED} Write one text, or \\{{ for a brace.")
        elif kind == "wildcard":
            raise _unsupported("A wildcard", found, f"{_RESOLVED} Write its text, or \\_ for an underscore.")
        elif found == "AND":
            raise FlowqError("Composing prompts with AND is not supported. Write a comma, or \\AND for the word.")
        elif kind == "step" and self._square:
            written = self._text[self._square[-1].position : token.end()]
            raise _unsupported("Prompt editing", written, "Write one text. A weight goes in round brackets.")
        elif found == "|" and self._square and (end := self._text.find("]", token.end())) > 0:
            written = self._text[self._square[-1].position : end + 1]
            raise _unsupported("Alternation", written, "Write one text, or \\| for the bar.")
        elif found == "BREAK":
            self._pieces.append(None)
        elif found in ("(", "["):
            (self._round if found == "(" else self._square).append(_Opening(len(self._pieces), token.start()))
        elif kind == "weight" and self._round:
            self._close(self._round, _number(token[kind], self._text[self._round[-1].position : token.end()]))
        elif found == ")" and self._round:
            self._close(self._round, _EMPHASIS)
        elif found == "]" and self._square:
            self._close(self._square, 1 / _EMPHASIS)
        else:
            self._pieces.append(found)

    def _close(self, openings: list[_Opening], factor: float) -> None:
        self._spans.append((openings.pop().piece, len(self._pieces), factor))
        if len(self._spans) > 1000:
            raise FlowqError("It has more than 1,000 pairs of brackets. Write \\( and \\[ for those that are text.")

    def _sections(self) -> tuple[Section, ...]:
        weights = [1.0] * len(self._pieces)
        for start, end, factor in self._spans:
            weights[start:end] = [weight * factor for weight in weights[start:end]]
        sections: list[list[Fragment]] = [[]]
        for piece, exact in zip(self._pieces, weights, strict=True):
            section, weight = sections[-1], round(exact, 6)
            if piece is None:
                sections.append([])
            elif piece and not abs(weight) <= _HEAVIEST:
                raise FlowqError(
                    f"The weight of {piece[:40]!r} comes to {weight:g}, and the most is {_HEAVIEST}. "
                    "Lower it, or write \\( for a bracket that is text."
                )
            elif piece and section and section[-1].weight == weight:
                section[-1] = Fragment(section[-1].text + piece, weight)
            elif piece:
                section.append(Fragment(piece, weight))
        if len(sections) == 1 and not self._loras:
            return (tuple(sections[0]),)
        return tuple(filter(None, map(_trimmed, sections))) or ((),)


def _trimmed(section: list[Fragment]) -> Section:
    """Without the spaces that stood around a BREAK or a tag."""
    while section and not section[0].text.strip():
        del section[0]
    while section and not section[-1].text.strip():
        del section[-1]
    if section:
        section[0] = section[0]._replace(text=section[0].text.lstrip())
        section[-1] = section[-1]._replace(text=section[-1].text.rstrip())
    return tuple(section)


def _unsupported(what: str, written: str, remedy: str) -> FlowqError:
    return FlowqError(f"{what} is not supported: {written[:60]!r}. {remedy}")


def _number(text: str, written: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise FlowqError(f"The weight in {written[-60:]!r} is not a number. Write one such as 0.8.")


def _lora(tag: str) -> LoraTag:
    kind, name, *rest = (part.strip() for part in tag[1:].removesuffix(">").split(":"))
    if kind != "lora":
        raise _unsupported(f"The tag <{kind[:20]}:...>", tag, "Write <lora:name:0.8>, or \\< if it is text.")
    if not name or not tag.endswith(">"):
        raise FlowqError(f"The LoRA tag {tag[:60]!r} is not whole. Write <lora:name:0.8>.")
    if len(rest) > 1:
        raise _unsupported("A LoRA with separate weights for its parts", tag, "Give one weight.")
    return LoraTag(name, _number(rest[0], tag) if rest else 1.0)
