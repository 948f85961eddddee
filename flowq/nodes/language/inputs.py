"""Reads the language-model nodes' inputs, in NodeTool's forms and in plainer ones, and refuses what cannot work."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from flowq.protocol.declared_outputs import schema_of_type
from flowq.protocol.descriptors import Schema
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.models import model_name
from flowq.protocol.values import Values
from flowq.sdk.language import Message, ModelChoice

_UNSUPPORTED = {
    "tools": "flowq's Agent calls no tools",
    "audio": "flowq sends a model only text and images",
    "voice": "flowq's Agent does not speak",
}


class Column(NamedTuple):
    name: str
    data_type: str
    schema: Schema


def check(known: Values) -> None:
    """Of any of the nodes, with whichever inputs are known. It serves both at submission and in the call."""
    faults = [
        f'"{name}" is set, and {reason}. Empty it, or define this node type in a pack of your own.'
        for name, reason in _UNSUPPORTED.items()
        if not _is_placeholder(known.get(name))
    ]
    if known.get("max_tokens", 1) < 1:
        faults.append(f'"max_tokens" is {known["max_tokens"]}. Allow the answer at least 1.')
    if "categories" in known and len({each.strip() for each in known["categories"]} - {""}) < 2:
        faults.append(f'"categories" is {known["categories"]!r:.80}. Give at least two, as in ["sharp", "blurred"].')
    if faults:
        raise PermanentError(" ".join(faults))
    if "columns" in known:
        read_columns(known["columns"])
    read_history([*known.get("messages", ()), *known.get("history", ())])


def _is_placeholder(value: object) -> bool:
    """An editor saves these where nothing was chosen."""
    if isinstance(value, list):
        return all(map(_is_placeholder, value))
    if isinstance(value, dict) and value.get("type", "audio") == "audio":
        return not any(part for name, part in value.items() if name != "type")
    return value in (None, "", "none")


def read_model(value: str | dict[str, Any]) -> ModelChoice:
    provider = str(value.get("provider") or "") if isinstance(value, dict) else ""
    name = model_name(value).strip()
    return ModelChoice(name, provider if name and provider != "empty" else "")


def read_columns(value: object) -> list[Column]:
    """From NodeTool's record type, a list of its columns or of names, or a dict from name to type."""
    if isinstance(value, dict) and isinstance(value.get("columns"), list):
        value = value["columns"]
    elif isinstance(value, dict) and value.get("type") != "record_type":
        value = [{"name": name, "data_type": kind} for name, kind in value.items()]
    entries = [each if isinstance(each, dict) else {"name": each} for each in value] if isinstance(value, list) else []
    names = [entry.get("name") for entry in entries]
    if not names or not all(isinstance(name, str) and name.strip() for name in names) or len(set(names)) < len(names):
        raise PermanentError(
            f'"columns" is {value!r:.80}. Give each its own name and a type, as in {{"name": "str", "age": "int"}}.'
        )
    try:
        return list(map(_column, entries))
    except FlowqError as error:
        raise PermanentError(str(error)) from None


def _column(entry: dict[str, Any]) -> Column:
    kind = entry.get("data_type") or entry.get("type") or "string"
    fields = kind if isinstance(kind, dict) else entry | {"type": kind}
    return Column(entry["name"], str(fields.get("type")), schema_of_type(fields, f'the column "{entry["name"]:.100}"'))


def read_history(entries: list[Any]) -> list[Message]:
    messages = []
    for entry in entries:
        role = entry.get("role") if isinstance(entry, dict) else None
        texts = list(_texts(entry.get("content"))) if role else []
        if role not in ("system", "user", "assistant") or None in texts or entry.get("tool_calls"):
            raise PermanentError(
                f'"history" holds {entry!r:.80}. Give only text messages, as in {{"role": "user", "content": "Hi"}}, '
                "with the role system, user or assistant."
            )
        messages.append(Message(role, "\n".join(filter(None, texts))))
    return messages


def _texts(content: object) -> Iterator[str | None]:
    """None for a part that is not text."""
    for part in content if isinstance(content, list) else [content]:
        text = part.get("text") if isinstance(part, dict) else part
        yield text if isinstance(text, str) else None
