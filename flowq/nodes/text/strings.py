"""Nodes that build prompts and other text. A variable's value is inserted as it is, and never read as a template."""

from typing import Any

from flowq.nodes.arguments import MAX_ELEMENTS, NO_ITEMS, Items, as_list, joined, require_text_length
from flowq.nodes.text.placeholders import as_text, fill
from flowq.protocol.errors import PermanentError
from flowq.protocol.values import Values
from flowq.sdk.decorators import builtin
from flowq.sdk.kinds import aggregate
from flowq.sdk.streams import Inputs, Outputs


@builtin("nodetool.text.Prompt", plain=True)
def prompt(prompt: str = "", **variables: Any) -> str:
    """Fill `{{ name }}` or `{name}` from the input of that name. Other braces stay as they are.

    Each variable is also an output. See [placeholders](expressions.md#placeholders).
    """
    return fill(prompt, variables)


@builtin("nodetool.text.Template", plain=True)
def template(string: str = "", values: Any = None, **variables: Any) -> str:
    """Fill `{{ name }}` or `{name}` from the input of that name, or from the dict `values`.

    See [placeholders](expressions.md#placeholders).
    """
    if isinstance(values, dict):
        return fill(string, values | variables)
    return fill(string, variables if values is None else {"values": values} | variables)


def _check_template(known: Values) -> None:
    from flowq.nodes.text.templates import compile_template

    if isinstance(source := known.get("template"), str):
        compile_template(source)


@builtin("nodetool.text.FormatText", plain=True, interprets=True, check=_check_template)
def format_text(template: str = "", **variables: Any) -> str:
    """Render a Jinja2 template in a sandbox. Every other input is a variable.

    See [Jinja2 templates](expressions.md#jinja2-templates).
    """
    from flowq.nodes.text.templates import render

    return render(template, variables)


@builtin("nodetool.text.Concat", plain=True)
def concat(a: Any = "", b: Any = "", **more: Any) -> str:
    """Put texts end to end: `a`, `b`, and then any other inputs in the order in which they were saved.

    A list counts as its elements.
    """
    return joined(as_text(piece) for value in (a, b, *more.values()) for piece in as_list(value))


@builtin("nodetool.text.Join", plain=True)
def join(strings: Items = NO_ITEMS, separator: str = "") -> str:
    """Put a list's elements end to end, with a separator between them."""
    return joined(map(as_text, as_list(strings)), separator)


@builtin("nodetool.text.Split", plain=True)
def split(text: str = "", delimiter: str = ",") -> list[str]:
    """Cut text at each delimiter, or into characters if the delimiter is empty."""
    if text.count(delimiter) >= MAX_ELEMENTS:
        raise PermanentError(f"The text has more than {MAX_ELEMENTS:,} parts, the limit. Read it as a table instead.")
    return text.split(delimiter) if delimiter else list(text)


@builtin("nodetool.text.Replace", plain=True)
def replace(text: str = "", old: str = "", new: str = "", new_value: str = "") -> str:
    """Replace every occurrence of the plain text `old` with `new`.

    Some versions of NodeTool save `new` as `new_value`.
    """
    if not old:
        return text
    new = new or new_value
    require_text_length(len(text) + text.count(old) * (len(new) - len(old)))
    return text.replace(old, new)


@builtin(
    "nodetool.text.Collect", streams=["input_item"], outputs={"output": aggregate("input_item", type=str)}, plain=True
)
async def collect(inputs: Inputs, outputs: Outputs, separator: str = "") -> None:
    """Join a parent's items into one text."""
    await outputs.emit("output", join([item async for item in inputs.stream("input_item")], separator))
