"""Whether values of one schema fit another. When in doubt they do: the receiving node checks again."""

from typing import NamedTuple

from flowq.protocol.descriptors import Schema

_NAMES = {"string": "str", "integer": "int", "number": "float", "boolean": "bool", "null": "None", "object": "dict"}
_MEDIA = {"image": "Image", "file": "File"}


class Mismatch(NamedTuple):
    path: str
    expected: str
    actual: str


def branches(schema: Schema) -> list[Schema]:
    alternatives = schema.get("anyOf") or schema.get("oneOf")
    return [leaf for branch in alternatives for leaf in branches(branch)] if alternatives else [schema]


def _non_null(schema: Schema) -> list[Schema]:
    """The branches other than None, unless None is all there is."""
    return [branch for branch in branches(schema) if branch.get("type") != "null"] or [schema]


def type_name(schema: Schema) -> str:
    if len(options := branches(schema)) > 1:
        return " | ".join(map(type_name, options))
    kind = schema.get("type", "")
    if kind == "array":
        return f"list[{type_name(schema['items'])}]" if schema.get("items") else "list"
    if "enum" in schema:
        return " | ".join(map(repr, schema["enum"]))
    return _MEDIA.get(schema.get("format", "")) or _NAMES.get(kind, "Any")


def list_items(schema: Schema) -> Schema | None:
    """The schema of the elements, if this is a list or an optional list."""
    options = _non_null(schema)
    if len(options) == 1 and options[0].get("type") == "array" and "prefixItems" not in options[0]:
        return dict(options[0].get("items") or {})
    return None


def mismatches(actual: Schema, expected: Schema, path: str = "") -> list[Mismatch]:
    found: list[Mismatch] = []
    for given in _non_null(actual):
        attempts = [_compare(given, wanted, path) for wanted in branches(expected)]
        if all(attempts):
            deeper = [attempt for attempt in attempts if attempt[0].path != path]
            found += deeper[0] if deeper else [Mismatch(path, type_name(expected), type_name(given))]
    return found


def _compare(actual: Schema, expected: Schema, path: str) -> list[Mismatch]:
    given, wanted = actual.get("type"), expected.get("type")
    if not given or not wanted or (given, wanted) == ("integer", "number"):
        return []
    same_media = _MEDIA.get(actual.get("format", "")) == _MEDIA.get(expected.get("format", ""))
    disjoint = "enum" in actual and "enum" in expected and not any(v in expected["enum"] for v in actual["enum"])
    if given != wanted or not same_media or disjoint:
        return [Mismatch(path, type_name(expected), type_name(actual))]
    if given == "array":
        return mismatches(actual.get("items") or {}, expected.get("items") or {}, f"{path}[]")
    found: list[Mismatch] = []
    if "properties" in actual:
        for name, field in expected.get("properties", {}).items():
            if name in actual["properties"]:
                found += mismatches(actual["properties"][name], field, f"{path}.{name}")
            elif name in expected.get("required", ()):
                found.append(Mismatch(f"{path}.{name}", type_name(field), "nothing"))
    values = actual.get("additionalProperties"), expected.get("additionalProperties")
    if isinstance(values[0], dict) and isinstance(values[1], dict):
        found += mismatches(values[0], values[1], f"{path}[*]")
    return found
