"""Fills `{{ name }}` and `{name}` in one pass. Braces that name no variable are part of the prompt, and stay."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from flowq.nodes.arguments import joined
from flowq.protocol.errors import PermanentError
from flowq.protocol.values import json_line

_PLACEHOLDER = re.compile(r"\{\{([^{}]*)\}\}|\{([^{}|]*)\}")
_FILTER = re.compile(r"""\|\s*+(\w++)\s*+(?:\(\s*+(?:"([^"]*+)"|'([^']*+)'|([^()]*+))\s*+\))?\s*+""")
_FILTERS: dict[str, Callable[[str, str], str]] = {
    "upper": lambda text, _: text.upper(),
    "lower": lambda text, _: text.lower(),
    "capitalize": lambda text, _: text[:1].upper() + text[1:],
    "title": lambda text, _: re.sub(r"(?<![\w'’])\w", lambda first: first[0].upper(), text),
    "trim": lambda text, _: text.strip(),
    "truncate": lambda text, length: _truncated(text, length),
    "default": lambda text, fallback: text or fallback,
}


def as_text(value: object) -> str:
    """Text as it is, null as nothing, and anything else as JSON."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return json.dumps(value).removesuffix(".0")
    return "" if value is None else json_line(value)


def _truncated(text: str, length: str) -> str:
    if not re.fullmatch(r"[0-9]{1,9}", length.strip()):
        raise PermanentError(f"truncate({length:.40}) needs a number of characters. Write it like truncate(80).")
    return text if len(text) <= int(length) else f"{text[: int(length)]}..."


def _filled(inside: str, variables: Mapping[str, Any]) -> str | None:
    name = inside.partition("|")[0]
    position, steps = len(name), []
    while step := _FILTER.match(inside, position):
        position = step.end()
        steps.append((step[1], step[2] or step[3] or (step[4] or "").strip()))
    name = name.strip()
    if name not in variables and not any(filter == "default" for filter, _ in steps):
        return None
    if position < len(inside) or any(filter not in _FILTERS for filter, _ in steps):
        raise PermanentError(
            f"{{{{{inside:.80}}}}} has an unknown filter. "
            f"Use {', '.join(_FILTERS)}, or nodetool.text.FormatText for all of Jinja2's."
        )
    text = as_text(variables.get(name))
    for filter, argument in steps:
        text = _FILTERS[filter](text, argument)
    return text


def fill(template: str, variables: Mapping[str, Any]) -> str:
    def pieces() -> Iterator[str]:
        end = 0
        for found in _PLACEHOLDER.finditer(template):
            if (text := _filled(found[1] or found[2] or "", variables)) is not None:
                yield template[end : found.start()]
                yield text
                end = found.end()
        yield template[end:]

    return joined(pieces())
