"""The language-model nodes, under NodeTool's names. Each asks once, and gives nothing until the answer is whole.

None is cached, since which model answers is the slot's business and so in no key.
"""

from collections.abc import Iterator
from typing import Any

from flowq.nodes.arguments import NO_ITEMS
from flowq.protocol.models import LLM
from flowq.protocol.values import Frame, Values
from flowq.sdk.context import Context
from flowq.sdk.decorators import builtin
from flowq.sdk.kinds import chunk, iteration, single
from flowq.sdk.media import Image

_NONE_DECLARED: dict[str, Any] = {}


def _check(known: Values) -> None:
    from flowq.nodes.language.inputs import check

    check(known)


_ON_SERVER: Values = {"runs_on": "worker", "tags": (LLM,), "check": _check}


@builtin(
    "nodetool.generators.ListGenerator",
    outputs={"item": iteration("items", type=str), "index": iteration("items"), "output": single(type=list[str])},
    atomic=True,
    **_ON_SERVER,
)
def list_generator(
    ctx: Context, model: str | dict[str, Any] = "", prompt: str = "", input_text: str = "", max_tokens: int = 4096
) -> Iterator[Frame]:
    """Have a language model write a list, such as of prompts. Each entry becomes an item.

    `prompt` says what to list and how many, and `input_text` is sent after it. If both are empty, the node warns and
    asks for five pictures of any subject. `output` is the whole list. See [Language models](language-models.md).
    """
    from flowq.nodes.language.asking import Request, ask_for_list

    items = ask_for_list(ctx, Request(model, max_tokens, [prompt, input_text]))
    yield from ({"item": item} for item in items)
    yield {"output": items}


@builtin(
    "nodetool.generators.DataGenerator",
    outputs={
        "record": iteration("items", type=dict[str, Any]),
        "index": iteration("items"),
        "dataframe": single(type=dict[str, Any]),
    },
    atomic=True,
    **_ON_SERVER,
)
def data_generator(
    ctx: Context,
    model: str | dict[str, Any] = "",
    prompt: str = "",
    input_text: str = "",
    max_tokens: int = 4096,
    *,
    columns: Any,
) -> Iterator[Frame]:
    """Have a language model write the rows of a table. Each row becomes an item.

    `columns` gives each column's name and [type](language-models.md#declaring-outputs-and-columns), as in
    `{"name": "str", "age": "int"}`. `prompt` says how many rows to write. If it and `input_text` are empty, the node
    warns and asks for five. `dataframe` is the whole table.
    """
    from flowq.nodes.language.asking import Request, ask_for_rows
    from flowq.nodes.language.inputs import read_columns

    table = read_columns(columns)
    rows = ask_for_rows(ctx, Request(model, max_tokens, [prompt, input_text]), table)
    yield from ({"record": row} for row in rows)
    heads = [{"name": column.name, "data_type": column.data_type} for column in table]
    yield {"dataframe": {"type": "dataframe", "columns": heads, "data": [list(row.values()) for row in rows]}}


@builtin("nodetool.generators.StructuredOutputGenerator", outputs={}, dynamic_outputs=True, **_ON_SERVER)
def structured_output_generator(
    ctx: Context,
    model: str | dict[str, Any] = "",
    system_prompt: str = "",
    instructions: str = "",
    context: str = "",
    max_tokens: int = 4096,
    image: list[Image] = NO_ITEMS,
    audio: Any = None,
    dynamic_outputs: dict[str, Any] = _NONE_DECLARED,
) -> Frame:
    """Have a language model write a value for each output that you declare.

    [Declare them](language-models.md#declaring-outputs-and-columns) in `dynamic_outputs`. `context` is sent after
    `instructions`. `image` takes one image or several, and needs a model that sees. `audio` must be empty.
    """
    from flowq.nodes.language.asking import Request, ask_for_fields

    _check({"audio": audio})
    request = Request(model, max_tokens, [instructions, context], system_prompt, image)
    return ask_for_fields(ctx, request, dynamic_outputs)[1]


@builtin("nodetool.agents.Extractor", outputs={}, dynamic_outputs=True, **_ON_SERVER)
def extractor(
    ctx: Context,
    model: str | dict[str, Any] = "",
    system_prompt: str = "",
    text: str = "",
    max_tokens: int = 4096,
    image: list[Image] = NO_ITEMS,
    audio: Any = None,
    dynamic_outputs: dict[str, Any] = _NONE_DECLARED,
) -> Frame:
    """Have a language model find, in a text or an image, a value for each output that you declare.

    [Declare them](language-models.md#declaring-outputs-and-columns) in `dynamic_outputs`. `image` takes one image or
    several, and needs a model that sees. `audio` must be empty.
    """
    from flowq.nodes.language.asking import Request, ask_for_fields

    _check({"audio": audio})
    system = system_prompt.strip() or "Find the values that are asked for in what the user gives you. Invent nothing."
    return ask_for_fields(ctx, Request(model, max_tokens, [text], system, image), dynamic_outputs)[1]


@builtin("nodetool.agents.Classifier", **_ON_SERVER)
def classifier(
    ctx: Context,
    model: str | dict[str, Any] = "",
    system_prompt: str = "",
    text: str = "",
    max_tokens: int = 4096,
    image: list[Image] = NO_ITEMS,
    audio: Any = None,
    *,
    categories: list[str],
) -> str:
    """Have a language model put a text or an image in one of your categories.

    Give at least two `categories`. `image` needs a model that sees, and `audio` must be empty.
    """
    from flowq.nodes.language.asking import Request, ask_for_category

    _check({"audio": audio, "categories": categories})
    system = system_prompt.strip() or "Choose the one category that best fits what the user gives you."
    return ask_for_category(ctx, Request(model, max_tokens, [text], system, image), categories)


@builtin(
    "nodetool.agents.Agent",
    outputs={"text": single(type=str), "chunk": chunk(type=str), "thinking": chunk(type=str)},
    atomic=True,
    dynamic_outputs=True,
    **_ON_SERVER,
)
def agent(
    ctx: Context,
    model: str | dict[str, Any] = "",
    system: str = "You are a friendly assistant",
    prompt: str = "",
    image: list[Image] = NO_ITEMS,
    history: list[Any] = NO_ITEMS,
    max_tokens: int = 8192,
    dynamic_outputs: dict[str, Any] = _NONE_DECLARED,
    messages: list[Any] = NO_ITEMS,
    max_turns: int = 100,
    tools: Any = None,
    audio: Any = None,
    voice: Any = None,
) -> Iterator[Frame]:
    """Have a language model answer a prompt, which may come with images. It has no tools.

    `history` is a list of text messages, such as `{"role": "user", "content": "Hi"}`, and `messages` is its older name.
    Once the answer is whole, `chunk` gives it in at most 32 pieces, and `thinking` gives a reasoning model's thoughts.

    `tools`, `audio` and `voice` must be empty. An answer takes one turn, which any `max_turns` allows. flowq stores no
    conversations, so NodeTool's `thread_id` is ignored with a warning.
    """
    from flowq.nodes.language.asking import Request, ask_for_fields, ask_for_text, in_few_pieces
    from flowq.nodes.language.inputs import read_history

    _check({"tools": tools, "audio": audio, "voice": voice})
    request = Request(model, max_tokens, [prompt], system, image, read_history([*messages, *history]))
    reply, fields = (
        ask_for_fields(ctx, request, dynamic_outputs) if dynamic_outputs else (ask_for_text(ctx, request), {})
    )
    yield from ({"thinking": piece} for piece in in_few_pieces(reply.thinking))
    yield from ({"chunk": piece} for piece in in_few_pieces(reply.pieces))
    yield {"text": reply.text, **fields}
