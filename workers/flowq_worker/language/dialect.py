"""The body of a request, as far as one model on one server takes it. What it refuses is found out by asking."""

import json
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from flowq.protocol.descriptors import Schema
from flowq.sdk.language import Message, Question
from flowq_worker.language.refusals import Refusal


class Fallback(Enum):
    """A way to ask for less. Its value matches the errors that call for it. Those that lose least come first."""

    NO_USAGE = r"stream_options|include_usage"
    NEWER_LIMIT = r"(use|instead).{0,40}max_completion_tokens"
    NO_SCHEMA = r"response.format|json.schema|structured output|grammar|guided"
    NO_JSON_MODE = r"response.format|json.object|json mode|structured output|grammar|guided"
    NO_SEED = r"\bseed\b"
    NO_LIMIT = r"max_(completion_|new_|output_)?tokens|max(imum)? ?(output )?tokens"
    NO_SYSTEM = (
        r"system.{0,40}(role|message|not support)|(role|support).{0,40}system|developer instruction"
        r"|roles must alternate"
    )
    NO_STREAM = r"\bstream(ing)?\b"


_GUESSES = (Fallback.NO_USAGE, Fallback.NO_SCHEMA, Fallback.NO_JSON_MODE, Fallback.NO_SEED, Fallback.NO_LIMIT)
_MOST_SCHEMAS = 256
_WARNINGS = {
    Fallback.NO_SEED: "The language-model server takes no seed, so the same job would get other answers.",
    Fallback.NO_LIMIT: 'The language-model server refuses this "max_tokens", so its own limit applies.',
}


@dataclass(slots=True)
class Dialect:
    """What is known of one model on one server."""

    _needed: set[Fallback] = field(default_factory=set)
    _refused_limit: float = math.inf
    """The least `max_tokens` that it has refused. A smaller one may well do."""
    _refused_schemas: deque[str] = field(default_factory=lambda: deque(maxlen=_MOST_SCHEMAS))
    """Another may well do: OpenAI's strict mode refuses a quotation mark in a category, for example."""
    _accepted: set[tuple[bool, int]] = field(default_factory=set)
    """The kinds of request that it has answered."""

    def fallbacks(self, question: Question) -> set[Fallback]:
        """Those with which to ask first."""
        made = set(self._needed)
        if question.max_tokens >= self._refused_limit:
            made.add(Fallback.NO_LIMIT)
        if json.dumps(question.schema) in self._refused_schemas.copy():  # Other threads add to it.
            made.add(Fallback.NO_SCHEMA)
        return made

    def next_fallback(self, question: Question, made: set[Fallback], refusal: Refusal) -> Fallback | None:
        """The one that the refusal calls for. If it names none, and no such request has worked yet, a guess."""
        body = body_of(question, "", made)
        useful = [each for each in Fallback if body_of(question, "", made | {each}) != body]
        if refusal.is_too_large:
            return Fallback.NO_LIMIT if Fallback.NO_LIMIT in useful else None
        if not refusal.is_about_request:
            return None
        if named := next((each for each in useful if refusal.says(each.value)), None):
            return named
        if _kind(question) in self._accepted or refusal.says(r"image|vision|multimodal|content.(filter|policy)"):
            return None
        return next((each for each in _GUESSES if each in useful), None)

    def on_answer(self, question: Question, last: Fallback | None) -> None:
        """Only the last fallback is sure to have been needed. A later request finds out about the others."""
        self._accepted.add(_kind(question))
        if last is Fallback.NO_LIMIT:
            self._refused_limit = min(self._refused_limit, question.max_tokens)
        elif last is Fallback.NO_SCHEMA:
            self._refused_schemas.append(json.dumps(question.schema))
        elif last:
            self._needed = self._needed | {last}  # Replaced, since other threads read it.


def _kind(question: Question) -> tuple[bool, int]:
    return question.schema is not None, question.max_tokens


def warnings_for(made: set[Fallback]) -> Iterator[str]:
    return (text for fallback, text in _WARNINGS.items() if fallback in made)


def body_of(question: Question, model: str, made: set[Fallback]) -> dict[str, Any]:
    messages = list(question.messages)
    if Fallback.NO_SYSTEM in made and len(messages) > 1 and messages[0].role == "system":
        messages[:2] = [messages[1]._replace(text=f"{messages[0].text}\n\n{messages[1].text}")]
    body: dict[str, Any] = {"model": model, "messages": list(map(_message, messages))}
    if Fallback.NO_STREAM not in made:
        body["stream"] = True
        if Fallback.NO_USAGE not in made:
            body["stream_options"] = {"include_usage": True}
    if Fallback.NO_SEED not in made:
        body["seed"] = question.seed
    if Fallback.NO_LIMIT not in made:
        body["max_completion_tokens" if Fallback.NEWER_LIMIT in made else "max_tokens"] = question.max_tokens
    if question.schema and Fallback.NO_JSON_MODE not in made:
        form = {"name": "answer", "strict": _is_closed(question.schema), "schema": question.schema}
        is_loose = Fallback.NO_SCHEMA in made
        body["response_format"] = {"type": "json_object"} if is_loose else {"type": "json_schema", "json_schema": form}
    return body


def _message(message: Message) -> dict[str, Any]:
    if not message.images:
        return {"role": message.role, "content": message.text}
    parts: list[dict[str, Any]] = [{"type": "text", "text": message.text}] if message.text else []
    parts += [{"type": "image_url", "image_url": {"url": url}} for url in message.images]
    return {"role": message.role, "content": parts}


def _is_closed(schema: Schema) -> bool:
    """OpenAI's strict mode refuses a value of any type, and an object with any keys."""
    if "anyOf" in schema:
        return all(map(_is_closed, schema["anyOf"]))
    if schema.get("type") == "object":
        return "properties" in schema and all(map(_is_closed, schema["properties"].values()))
    return _is_closed(schema["items"]) if schema.get("type") == "array" else "type" in schema
