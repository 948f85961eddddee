"""What a built-in node asks of a language model and gets back. A slot that uses a server carries it out."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol, runtime_checkable

from flowq.protocol.descriptors import Schema
from flowq.protocol.errors import PermanentError
from flowq.sdk.context import Context


class Message(NamedTuple):
    role: Literal["system", "user", "assistant"]
    text: str
    images: tuple[str, ...] = ()
    """As data: URLs."""


class ModelChoice(NamedTuple):
    """The model that a node names, if any."""

    name: str = ""
    provider: str = ""
    """With a provider, the name is that provider's, and the slot's own model goes before it."""


class Question(NamedTuple):
    model: ModelChoice
    messages: Sequence[Message]
    max_tokens: int
    seed: int
    schema: Schema | None = None
    """Of the JSON object that the answer is to be. Not every server holds its model to it."""


class Reply(NamedTuple):
    """A whole answer, in the pieces in which it came."""

    pieces: Sequence[str]
    thinking: Sequence[str] = ()

    @property
    def text(self) -> str:
        return "".join(self.pieces)


class BadAnswer(Exception):
    """The answer is cut off, or is not what was asked for. None of it is used, and the item is tried again."""

    def __init__(self, fault: str, began: str = "") -> None:
        """What the model wrote goes in `began` and nowhere else, so that `without_answer` can take it out."""
        super().__init__(f"{fault} It began: {began[:200]!r}" if began else fault)


def without_answer(error: str) -> str:
    """An error or a traceback without the model's words, which are the user's data and differ from item to item."""
    return re.sub(r"(BadAnswer: .*?) It began: .*", r"\1", error) if "BadAnswer: " in error else error


@runtime_checkable
class LanguageRuntime(Protocol):
    """A runtime that has a language-model server."""

    def ask(self, ctx: Context, question: Question) -> Reply: ...


def ask(ctx: Context, question: Question) -> Reply:
    if not isinstance(ctx._runtime, LanguageRuntime):
        raise PermanentError("This slot has no language-model server. Start one with `flowq worker --llm URL`.")
    return ctx._runtime.ask(ctx, question)
