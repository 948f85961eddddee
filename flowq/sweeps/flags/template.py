"""The names that a `--template` asks for."""

import re

from flowq.nodes.generation.tables.recipe import LITERAL_BRACE
from flowq.nodes.text.placeholders import fill
from flowq.protocol.errors import FlowqError, PermanentError

_NAME = r"\s*(\w[\w .-]*?)\s*"
_PLACEHOLDER = re.compile(rf"\{{\{{{_NAME}(?:\|[^{{}}]*)?\}}\}}|\{{{_NAME}\}}")


def names_in(template: str) -> list[str]:
    """Other braces, as in {red|blue}, are part of the prompt."""
    parts = template.split(LITERAL_BRACE)
    names = list(dict.fromkeys(found[1] or found[2] for part in parts for found in _PLACEHOLDER.finditer(part)))
    if any("{%" in part for part in parts):
        raise FlowqError("--template fills in columns, and has no {% statements %}. Use FormatText in a workflow.")
    try:
        for part in parts:
            fill(part, dict.fromkeys(names, ""))
    except PermanentError as error:
        raise FlowqError(f"--template: {error}") from None
    return names
