"""Puts a node's inputs to the model, with a description of the answer that is wanted, and reads that answer."""

import base64
import io
import json
import math
import secrets
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from flowq.nodes.language import answers
from flowq.nodes.language.inputs import Column, check, read_model
from flowq.protocol.declared_outputs import declared_schemas
from flowq.protocol.descriptors import Schema
from flowq.protocol.errors import PermanentError
from flowq.protocol.values import Values
from flowq.sdk.context import Context
from flowq.sdk.images.colour import in_eight_bits
from flowq.sdk.language import Message, Question, Reply, ask
from flowq.sdk.media import Image

_SEED_BITS = 31
"""Some servers take a signed 32-bit number, and llama.cpp reads 2**32-1 as "random"."""

_MAX_SIDE, _MAX_IMAGE_BYTES = 2048, 3 << 20
_MOST_CHUNKS = 32


class Request(NamedTuple):
    """A node's inputs, under the same names whichever node it is."""

    model: str | dict[str, Any]
    max_tokens: int
    texts: Sequence[str]
    """The parts of the user's message."""
    system: str = ""
    images: Sequence[Image] = ()
    history: Sequence[Message] = ()

    def or_else(self, ctx: Context, text: str) -> "Request":
        """NodeTool lets a generator's prompt be empty, and its examples count on that. Many servers refuse one."""
        if any(part.strip() for part in self.texts):
            return self
        ctx.log(f'Its "prompt" and "input_text" are empty, so the model is asked: {text}', "warning")
        return self._replace(texts=[text])


def ask_for_text(ctx: Context, request: Request) -> Reply:
    return _ask(ctx, request, None)


def ask_for_list(ctx: Context, request: Request) -> list[str]:
    system = 'Write the list that the user asks for, with as many entries as they ask for. Each is one text in "items".'
    schema = _object({"items": {"type": "array", "items": {"type": "string"}, "minItems": 1}})
    request = request.or_else(ctx, "Describe five pictures, of any subject.")
    return answers.read_list(_ask(ctx, request._replace(system=system), schema).text)


def ask_for_rows(ctx: Context, request: Request, columns: Sequence[Column]) -> list[Values]:
    system = 'Write the table that the user asks for, with as many rows as they ask for. Each is one object in "rows".'
    row = _object({column.name: column.schema for column in columns})
    schema = _object({"rows": {"type": "array", "items": row, "minItems": 1}})
    request = request.or_else(ctx, "Write five rows.")
    return answers.read_rows(_ask(ctx, request._replace(system=system), schema).text, row)


def ask_for_fields(ctx: Context, request: Request, declared: Values) -> tuple[Reply, Values]:
    reply = _ask(ctx, request, schema := _object(declared_schemas(declared)))
    return reply, answers.read_object(reply.text, schema)


def ask_for_category(ctx: Context, request: Request, categories: Sequence[str]) -> str:
    schema = _object({"category": {"type": "string", "enum": list(dict.fromkeys(filter(str.strip, categories)))}})
    return answers.read_category(_ask(ctx, request, schema).text, schema)


def in_few_pieces(pieces: Sequence[str]) -> list[str]:
    """Each chunk is a row in SQL, and they are released together, so one for each token would only cost."""
    size = max(math.ceil(len(pieces) / _MOST_CHUNKS), 1)
    return ["".join(pieces[start : start + size]) for start in range(0, len(pieces), size)]


def _object(properties: Mapping[str, Schema]) -> Schema:
    return {"type": "object", "properties": properties, "required": list(properties), "additionalProperties": False}


def _ask(ctx: Context, request: Request, schema: Schema | None) -> Reply:
    check({"max_tokens": request.max_tokens})
    text = "\n\n".join(part for part in request.texts if part.strip())
    messages = list(request.history)
    if text or request.images:
        messages.append(Message("user", text, tuple(map(_data_url, request.images))))
    if not messages:
        raise PermanentError("There is nothing to ask the model: the node's text is empty. Give it one, or an edge.")
    system = request.system.strip()
    if schema:
        # A server may ignore `response_format`, and one that obeys it need not show it to the model.
        form = json.dumps(schema, ensure_ascii=False)
        system = f"{system}\n\nAnswer with one JSON object and nothing else. It must fit this schema: {form}".strip()
    if system:
        messages.insert(0, Message("system", system))
    return ask(ctx, Question(read_model(request.model), messages, request.max_tokens, _seed(ctx), schema))


def _seed(ctx: Context) -> int:
    """A retry's is random. Attempts count from 1 in each run, so derived ones would fail again in every resume."""
    first = ctx.seed % 2**_SEED_BITS
    return first if ctx.attempt == 1 else secrets.randbits(_SEED_BITS)


def _data_url(image: Image) -> str:
    """Every server reads PNG and JPEG, few turn a photo upright, and hosted ones refuse a large file."""
    format, is_small = "png", image.format == "png" and max(image.width, image.height) <= _MAX_SIDE
    if not is_small or len(data := image.to_bytes()) > _MAX_IMAGE_BYTES:
        picture, encoded = in_eight_bits(image.to_pil()).copy(), io.BytesIO()
        picture.thumbnail((_MAX_SIDE, _MAX_SIDE))
        format = "png" if picture.has_transparency_data else "jpeg"
        picture.save(encoded, format, quality=92)
        data = encoded.getvalue()
    return f"data:image/{format};base64,{base64.b64encode(data).decode()}"
