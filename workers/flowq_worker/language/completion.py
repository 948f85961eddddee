"""Gathers one chat completion, from a stream of events or from a single JSON answer, and says whether it is whole."""

import json
import re
from typing import Any

from pydantic import AliasChoices, BaseModel, Field, ValidationError

from flowq.sdk.language import BadAnswer, Reply
from flowq_worker.language.address import Address
from flowq_worker.language.refusals import Refusal, ServerError, error_text

_MAX_BYTES = 128 << 20
"""Of an answer as it is sent, in which a token takes some 300."""
_FINISHED = ("stop", "eos", "eos_token", "end_turn", "stop_sequence", "complete")
_CUT = ("length", "max_tokens", "model_length")
_THINKING = re.compile(r"\s*<(think|thinking)>(.*?)(</\1>\s*|\Z)|()(.*?)(</think>[ \t]*\n\s*)", re.DOTALL)
"""In the second form, the model's chat template has opened the tag."""


class _Part(BaseModel):
    text: str | None = None
    thinking: "str | list[_Part] | None" = None


class _Delta(BaseModel):
    content: str | list[_Part] | None = None
    reasoning_content: Any = None
    reasoning: Any = None
    """Some servers send both, with the same text."""
    refusal: str | None = None


class _Choice(BaseModel):
    delta: _Delta | None = Field(default=None, validation_alias=AliasChoices("delta", "message"))
    finish_reason: str | None = None


class Usage(BaseModel):
    prompt_tokens: int | None = Field(default=None, ge=0, lt=2**32)
    completion_tokens: int | None = Field(default=None, ge=0, lt=2**32)


class _Event(BaseModel):
    model: str | None = None
    choices: list[_Choice] | None = None
    usage: Usage | None = None


class Completion:
    """Is fed a response's body as it comes. It raises Refusal for an error in it, and BadAnswer for nonsense."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._unread, self._size = bytearray(), 0
        self._is_stream: bool | None = None
        self._pieces: list[str] = []
        self._thinking: list[str] = []
        self._refusal = self._finish_reason = ""
        self.is_over = False
        """The server has said that nothing follows."""
        self.model, self.usage = "", Usage()

    @property
    def text_so_far(self) -> str:
        return self._address.without_key(_valid("".join(self._pieces or self._thinking)))

    def feed(self, data: bytes) -> None:
        self._unread += data
        self._size += len(data)
        if self._size > _MAX_BYTES:
            raise BadAnswer('The model\'s answer does not end. Give the node a "max_tokens" that the server takes.')
        if self._is_stream is None and (start := self._unread.lstrip()):
            self._is_stream = not start.startswith((b"{", b"[", b"<"))
        if self._is_stream and b"\n" in data:
            # Not by `splitlines`, since a model's text may hold U+2028.
            *lines, self._unread = self._unread.split(b"\n")
            for line in lines:
                self._read_line(bytes(line))

    def end(self) -> None:
        """The body has ended in good order."""
        if self._is_stream:
            self._read_line(bytes(self._unread))
        elif self._is_stream is not None:
            self._read_event(bytes(self._unread))
            self.is_over = True

    def _read_line(self, line: bytes) -> None:
        name, _, content = line.strip().partition(b":")
        if name == b"error":
            self._read_event(b'{"error": %b}' % content)
        elif name == b"data" and content.strip() == b"[DONE]":
            self.is_over = True
        elif name == b"data" and content:
            self._read_event(content)

    def _read_event(self, content: bytes) -> None:
        try:
            fields = json.loads(content)
            if isinstance(fields, dict) and (error := fields.get("error")):
                code = str(error.get("code") if isinstance(error, dict) else "")
                status = int(code) if re.fullmatch(r"[45]\d\d", code) else 500
                raise Refusal(status, self._address.scrubbed(error_text(fields)))
            event = _Event.model_validate(fields)
        except (ValueError, ValidationError, RecursionError):
            start = self._address.scrubbed(content[:4000].decode(errors="replace")).strip()
            raise BadAnswer(f"{self._address} sent what is no chat completion. Check --llm.", start) from None
        self.model, self.usage = _valid(event.model or self.model), event.usage or self.usage
        for choice in (event.choices or [])[:1]:
            self._finish_reason = choice.finish_reason or self._finish_reason
            if delta := choice.delta:
                self._refusal += delta.refusal or ""
                if isinstance(thought := delta.reasoning_content or delta.reasoning, str):
                    self._add(thought, self._thinking)
                self._add(delta.content, self._pieces)

    def _add(self, content: str | list[_Part] | None, pieces: list[str]) -> None:
        if isinstance(content, list):
            for part in content:
                self._add(part.thinking, self._thinking)
                self._add(part.text, pieces)
        elif content:
            pieces.append(content)

    def reply(self, limit: int | None) -> Reply:
        """`limit` is the `max_tokens` that was sent."""
        reason, scrubbed = self._finish_reason.lower(), self._address.scrubbed
        pieces, thinking = self._without_thinking()
        if reason in _CUT:
            where = f'"max_tokens" ({limit:,}) or at the end of its context' if limit else "the server's limit"
            doing = ", while it was still thinking" if thinking and not pieces else ""
            raise BadAnswer(f"The model's answer was cut off at {where}{doing}. Raise that, or ask for less.")
        if not (reason or self.is_over):
            raise ServerError(f"{self._address} ended its answer half way.")
        if reason and reason not in _FINISHED:
            raise BadAnswer(f"The model's answer was not finished. The server's reason is {scrubbed(reason)!r:.80}.")
        if self._refusal:
            raise BadAnswer("The model declined to answer. Reword the prompt.", scrubbed(self._refusal))
        if not "".join(pieces).strip():
            raise BadAnswer(f"The model's answer is empty{', but for its thinking' * bool(thinking)}.")
        return Reply(self._cleaned(pieces), self._cleaned(thinking))

    def _without_thinking(self) -> tuple[list[str], list[str]]:
        """A server that knows no better leaves a reasoning model's thoughts at the start of its answer."""
        if not (found := _THINKING.match(text := "".join(self._pieces))):
            return self._pieces, self._thinking
        thoughts = _between(self._pieces, *found.span(2 if found[1] else 5))
        return _between(self._pieces, found.end(), len(text)), self._thinking + thoughts

    def _cleaned(self, pieces: list[str]) -> list[str]:
        """A character or a key may lie across two pieces, which are then given up."""
        text = "".join(pieces)
        return pieces if (clean := self._address.without_key(_valid(text))) == text else [clean]


def _valid(text: str) -> str:
    """With its surrogates paired up. One that has no partner could not be stored."""
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _between(pieces: list[str], start: int, end: int) -> list[str]:
    """That range of their joined text, still in pieces."""
    kept, offset = [], 0
    for piece in pieces:
        if part := piece[max(start - offset, 0) : max(end - offset, 0)]:
            kept.append(part)
        offset += len(piece)
    return kept
