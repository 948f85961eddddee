"""The names that a request could have used, as the API's own description has them."""

from collections.abc import Iterator, Sequence
from typing import Any

from fastapi import Request

from flowq.protocol.descriptors import Schema


def fields_beside(request: Request, place: Sequence[str | int]) -> list[str]:
    """`place` is the path of a field of the body, as in `("body", "options", "retry")`."""
    api = request.app.openapi()
    operation = api["paths"].get(getattr(request.scope.get("route"), "path", None), {}).get(request.method.lower(), {})
    schemas = [media.get("schema", {}) for media in operation.get("requestBody", {}).get("content", {}).values()]
    for step in place[1:-1]:
        schemas = [
            form.get("items", {}) if isinstance(step, int) else form.get("properties", {}).get(step, {})
            for form in _forms(schemas, api)
        ]
    return [name for form in _forms(schemas, api) for name in form.get("properties", ())]


def _forms(schemas: list[Schema], api: dict[str, Any]) -> Iterator[Schema]:
    """With references followed, and each alternative by itself."""
    for schema in schemas:
        if "$ref" in schema:
            yield from _forms([api["components"]["schemas"][schema["$ref"].rpartition("/")[2]]], api)
        elif "anyOf" in schema:
            yield from _forms(schema["anyOf"], api)
        else:
            yield schema
