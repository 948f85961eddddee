"""Python annotations as JSON Schema, and as converters for incoming values."""

import copy
import functools
import inspect
import types
from collections.abc import Callable
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import AfterValidator, ConfigDict, PydanticUserError, TypeAdapter

from flowq.protocol.descriptors import Schema
from flowq.sdk.imported import imported_classes
from flowq.sdk.media import Image

_SIMPLE: dict[object, str] = {str: "string", int: "integer", float: "number", bool: "boolean", type(None): "null"}
_DECORATION = ("title", "description", "default", "examples", "$defs", "discriminator")


def _is_open(annotation: Any) -> bool:
    return annotation in (Any, object, inspect.Parameter.empty)


def _decoding(annotation: Any) -> Any:
    """The annotation with each Pillow image in it, as in `list[PIL.Image.Image] | None`, decoded from an Image."""
    if annotation in imported_classes("PIL.Image", "Image"):
        return Annotated[Image, AfterValidator(lambda image: image.to_pil())]
    given, origin = get_args(annotation), get_origin(annotation)
    parts = tuple(map(_decoding, given))
    if all(part is original for part, original in zip(parts, given, strict=True)):
        return annotation
    generic: Any = Union if origin is types.UnionType else origin
    return generic[parts]


def _adapter(annotation: Any) -> TypeAdapter[Any]:
    annotation = _decoding(annotation)
    try:
        return TypeAdapter(annotation, config=ConfigDict(arbitrary_types_allowed=True))
    except PydanticUserError:  # Models, dataclasses and TypedDicts bring their own configuration.
        return TypeAdapter(annotation)


def schema_of(annotation: Any) -> Schema:
    """An annotation that JSON Schema cannot express accepts everything."""
    if _is_open(annotation):
        return {}
    if isinstance(annotation, type) and annotation in _SIMPLE:
        return {"type": _SIMPLE[annotation]}
    try:
        hash(annotation)
    except TypeError:
        return _schema_of.__wrapped__(annotation, "")
    return copy.deepcopy(_schema_of(annotation, repr(annotation)))


@functools.lru_cache(256)
def _schema_of(annotation: Any, _spelling: str) -> Schema:
    """A slot describes all its nodes as it starts. Annotations can be equal and still give other schemas."""
    try:
        schema = _adapter(annotation).json_schema()
    except PydanticUserError:
        return {}
    return _inlined(schema, schema.get("$defs", {}))


def _inlined(schema: Schema, definitions: dict[str, Schema]) -> Schema:
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        # A type that contains itself accepts anything at the point where it recurs.
        return _inlined(definitions.get(name, {}), {other: s for other, s in definitions.items() if other != name})
    inlined = {word: value for word, value in schema.items() if word not in _DECORATION}
    for word, value in inlined.items():
        if word in ("items", "additionalProperties") and isinstance(value, dict):
            inlined[word] = _inlined(value, definitions)
        elif word in ("anyOf", "oneOf", "prefixItems"):
            inlined[word] = [_inlined(item, definitions) for item in value]
        elif word == "properties":
            inlined[word] = {name: _inlined(item, definitions) for name, item in value.items()}
    return inlined


def converter_for(annotation: Any) -> Callable[[Any], Any] | None:
    """A function that returns its argument as the annotated type, or raises pydantic's ValidationError."""
    if _is_open(annotation):
        return None
    adapter = functools.cache(lambda: _adapter(annotation))
    if isinstance(annotation, type) and annotation in _SIMPLE:
        return lambda value: value if type(value) is annotation else adapter().validate_python(value)
    try:
        return adapter().validate_python
    except PydanticUserError:
        return None
