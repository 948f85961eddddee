"""The outputs that a user adds to one node, as NodeTool saves them or in short, and the JSON Schema of each."""

from typing import Any

from flowq.protocol.descriptors import DYNAMIC_OUTPUTS, Schema
from flowq.protocol.errors import FlowqError

_TYPES = {
    "str": "string", "string": "string", "text": "string", "enum": "string", "datetime": "string",
    "int": "integer", "integer": "integer", "float": "number", "number": "number", "bool": "boolean",
    "boolean": "boolean", "list": "array", "dict": "object", "object": "object", "any": "",
}  # fmt: skip
_KNOWN = "str, int, float, bool, enum, list, list[TYPE], dict or any"
_MAX_DEPTH = 8


def declared_schemas(declared: object) -> dict[str, Schema]:
    """By handle, in the order in which they were declared."""
    if not isinstance(declared, dict) or not all(isinstance(name, str) and name.strip() for name in declared):
        raise FlowqError(
            f'"{DYNAMIC_OUTPUTS}" is {declared!r:.80}. Give each output a name and a type, as in {{"title": "str"}}.'
        )
    return {name: schema_of_type(kind, f'the output "{name:.100}"') for name, kind in declared.items()}


def schema_of_type(kind: object, subject: str, depth: int = 0) -> Schema:
    """`kind` is a name such as "list[str]", or NodeTool's dict. `subject` is what an error calls its owner."""
    fields: dict[str, Any] = kind if isinstance(kind, dict) else {"type": kind}
    name, arguments = str(fields.get("type")).strip(), fields.get("type_args")
    if name.startswith("list[") and name.endswith("]"):
        name, arguments = "list", [name[len("list[") : -1]]
    if name not in _TYPES or depth > _MAX_DEPTH:
        raise FlowqError(f'{subject} has the type "{name:.60}", which a model cannot write. Use {_KNOWN}.')
    schema: Schema = {"type": _TYPES[name]} if _TYPES[name] else {}
    if name == "list":
        element = arguments[0] if isinstance(arguments, list) and arguments else "any"
        schema["items"] = schema_of_type(element, subject, depth + 1)
    if (values := fields.get("values")) or name == "enum":
        if not (isinstance(values, list) and (types := set(map(type, values))) in ({str}, {int})):
            raise FlowqError(f'{subject} needs "values": a list of texts, or of whole numbers, to choose from.')
        schema = {"type": "string" if str in types else "integer", "enum": values}
    if fields.get("optional") and schema:
        schema = {"anyOf": [schema, {"type": "null"}]}
    hint = fields.get("description") or ("an ISO 8601 date and time" if name == "datetime" else "")
    return schema | {"description": str(hint)} if hint else schema
