"""routes.md: every HTTP route, from the server's OpenAPI document."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

from flowq.server.access.tokens import Tokens
from flowq.server.app import create_app
from tools.reference.markdown import blocks, bullets, paragraph, table

Schema = dict[str, Any]

_INTRODUCTION = """
This page lists every route of the HTTP API, with its query parameters and the fields of its body.
[The HTTP API](api.md) has the rules that they share, and a running server's `/openapi.json` also has the form of each
answer. In a path, `{id}` is a job's id, `{number}` an image's number in that job, and `{call}` a
[call's id](call-graph.md#calls). Routes under `/api/internal/` are for flowq's own commands, and may change in any
release.
"""
_FILTER = ("search", "where", "mark", "numbers")
_FILTER_NOTE = "The [image filter](#the-image-filter): `search`, `where`, `mark` and `numbers`."
_UNLISTED_DEFAULTS: tuple[object, ...] = (None, False, "", [], {}, 2**53)


class Route(NamedTuple):
    title: str
    operation: Schema
    details: str


def _resolved(schema: Schema, document: Schema) -> Schema:
    """Follows a reference, also where it is one of two choices beside null."""
    choices = [choice for choice in schema.get("anyOf", ()) if choice.get("type") != "null"]
    if len(choices) == 1:
        return _resolved(choices[0], document) | {name: value for name, value in schema.items() if name != "anyOf"}
    if "$ref" in schema:
        target: Schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        return {name: value for name, value in target.items() if name != "description"} | schema
    return schema


def _entry(name: str, schema: Schema, is_required: bool, document: Schema) -> str:
    schema = _resolved(schema, document)
    traits = ["required"] * is_required
    if choices := schema.get("enum"):
        traits.append(", ".join(f"`{choice}`" for choice in choices[:-1]) + f" or `{choices[-1]}`")
    elif schema.get("type") in ("array", "boolean"):
        traits.append("list" if schema["type"] == "array" else "true or false")
    if (default := schema.get("default")) not in _UNLISTED_DEFAULTS and not isinstance(default, dict):
        traits.append(f"default `{str(default).lower()}`")
    head = f"`{name}`" + (f" ({'; '.join(traits)})" if traits else "")
    return f"{head}: {schema['description']}" if "description" in schema else head


def _query(operation: Schema) -> dict[str, Schema]:
    return {each["name"]: each for each in operation.get("parameters", ()) if each["in"] != "path"}


def _parameters(operation: Schema, document: Schema) -> Iterator[str]:
    parameters = _query(operation)
    if has_filter := parameters.keys() >= set(_FILTER):
        yield _FILTER_NOTE
    for name, parameter in parameters.items():
        if not (has_filter and name in _FILTER) and name not in ("cursor", "limit" * ("cursor" in parameters)):
            label = name.title() if parameter["in"] == "header" else name
            yield _entry(label, parameter["schema"], parameter.get("required", False), document)
    if "cursor" in parameters:
        default = parameters["limit"]["schema"]["default"]
        yield f"`cursor` and `limit` (default `{default}`): The answer is [a page](api.md#pages-and-values)."


def _fields(operation: Schema, document: Schema) -> list[str]:
    """Those that need no explanation share one entry."""
    content = operation.get("requestBody", {}).get("content", {})
    body = _resolved(content.get("application/json", {}).get("schema", {}), document)
    described, plain = list[str](), list[str]()
    for name, field in body.get("properties", {}).items():
        entry = _entry(name, field, name in body.get("required", ()), document)
        (described if "description" in field or name in body.get("required", ()) else plain).append(entry)
    return described + ([", ".join(plain) + "."] if plain else [])


def _details(operation: Schema, document: Schema) -> str:
    parameters, fields = list(_parameters(operation, document)), _fields(operation, document)
    return blocks(
        *map(paragraph, operation.get("description", "").split("\n\n")),
        *(("Parameters:", bullets(parameters)) if parameters else ()),
        *(("Body:", bullets(fields)) if fields else ()),
    )


def _link(route: Route) -> str:
    anchor = re.sub(r"[^\w -]", "", route.title.lower()).replace(" ", "-")
    return f"[`{route.title}`](#{anchor})" if route.details else f"`{route.title}`"


def _subject(tag: Schema, routes: list[Route]) -> str:
    own = [route for route in routes if tag["name"] in route.operation["tags"]]
    return blocks(
        f"## {tag['name'].capitalize()}",
        paragraph(tag["description"]),
        table(("Route", "Does"), ((_link(route), route.operation["summary"]) for route in own)),
        *(
            blocks(f"### `{route.title}`", paragraph(route.operation["summary"]), route.details)
            for route in own
            if route.details
        ),
    )


def _image_filter(document: Schema) -> str:
    parameters = _query(document["paths"]["/api/assets"]["get"])
    return blocks(
        "## The image filter",
        paragraph("These parameters select images, by [the same rules](review.md) as `flowq images`."),
        bullets(_entry(name, parameters[name]["schema"], False, document) for name in _FILTER),
    )


def render() -> str:
    # No request is served, so the app needs no farm.
    document = create_app(cast(Any, None), Tokens("unused")).openapi()
    routes = [
        Route(f"{method.upper()} {path}", operation, _details(operation, document))
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    ]
    subjects = (_subject(tag, routes) for tag in document["tags"])
    return blocks("# HTTP routes", paragraph(_INTRODUCTION), *subjects, _image_filter(document))
