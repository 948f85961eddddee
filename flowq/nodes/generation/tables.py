"""From a prompt table to a generator's inputs: Rows reads it, and Request settles each image's settings."""

import functools
import io
import json
import math
from collections.abc import Iterator
from typing import Annotated, Any, TypeAlias

from pydantic import SkipValidation, TypeAdapter, ValidationError

from flowq.nodes.arguments import NO_ITEMS, Items, as_list, whole
from flowq.nodes.generation.metadata import short_name
from flowq.nodes.generation.models import resolve_lora, resolve_model
from flowq.nodes.generation.prompts import with_tags
from flowq.nodes.text.placeholders import fill
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.jobs import MAX_SEED
from flowq.protocol.values import Frame, Values, is_reference
from flowq.sdk.context import Context
from flowq.sdk.decorators import builtin
from flowq.sdk.interfaces import Files
from flowq.sdk.kinds import iteration, single
from flowq.sdk.media import File
from flowq.tables.source import Format, TableOptions

ROWS = "flowq.table.Rows"
REQUEST = "flowq.table.Request"
LITERAL_BRACE = "\\{"

Entries: TypeAlias = Annotated[dict[str, Any], SkipValidation]
"""A dict to the graph, but handed over uncopied, since the same one comes with every item."""

_NO_ENTRIES: dict[str, Any] = {}
_READING = tuple(TableOptions.__dataclass_fields__)


def _options(inputs: Values) -> TableOptions:
    try:
        return TypeAdapter(TableOptions).validate_python({name: inputs[name] for name in _READING if name in inputs})
    except ValidationError as error:
        raise FlowqError(*(f'input "{fault["loc"][0]}": {fault["msg"]}.' for fault in error.errors())) from None


def _pin_rows(known: Values, files: Files) -> Values:
    """Check every cell, and settle whatever takes a pass over the whole file: the coordinator has no time for one."""
    from flowq.tables.table import Table

    file: Any = known.get("table")
    if not is_reference(file, "file"):
        return {"first_rules": False}
    try:
        table = Table(str(file.get("name")), lambda: files.open(file["sha256"]), _options(known))
    except FileNotFoundError:
        raise FlowqError("it refers to a stored file that this farm does not have. Give the file's path.") from None
    survey = table.survey()
    for note in survey.notes:
        files.note(note)
    settled = {"count": survey.rows, "keep_quotes": table.keeps_quotes}
    if table.streams:
        return settled
    return settled | {"converted": files.keep("".join(json.dumps(row) + "\n" for row in table).encode(), "rows")}


def _size(inputs: Values) -> int:
    return whole(inputs.get("count"))


def _read(table: File, converted: File | None, options: TableOptions, first_rules: bool) -> Iterator[Any]:
    from flowq.tables.table import Table

    if converted is None:
        yield from Table(table.name, table.open, options, first_rules=first_rules)
    else:
        with converted.open() as file:
            yield from map(json.loads, io.TextIOWrapper(file, "ascii"))


@builtin(
    ROWS,
    outputs={
        "output": iteration("rows", type=dict[str, Any]),
        "prompt": iteration("rows", type=str),
        "row": iteration("rows", type=int),
    },
    size=_size,
    pin=_pin_rows,
    added={"map": [], "limit": 0, "prompts": [], "first_rules": True},
)
def rows(
    table: File,
    column: str = "",
    variables: list[str] = NO_ITEMS,
    ignore: list[str] = NO_ITEMS,
    format: Format = "auto",
    encoding: str = "",
    worksheet: str = "",
    header: bool = True,
    keep_quotes: bool | None = None,
    skip_bad_rows: bool = False,
    model: str = "",
    count: int | None = None,
    converted: File | None = None,
    map: list[str] = NO_ITEMS,
    limit: int = 0,
    prompts: list[str] = NO_ITEMS,
    first_rules: bool = True,
) -> Iterator[Frame]:
    """Make an item of each row of a prompt table: CSV, TSV, plain text, JSON, JSON Lines or xlsx.

    `prompt` is the row's prompt and `row` its number, from 1. `output` is for Request: both of these, with the
    `settings` that the row's columns give and the cells named in `variables`. `model` replaces each row's own.
    Submission fills in `count`, `converted` and `first_rules`. docs/tables.md explains the other inputs.
    """
    try:
        for position, row in enumerate(_read(table, converted, _options(locals()), first_rules)):
            if model:
                row["settings"]["model"], row["compared"] = model, True
            yield {"output": {**row, "position": position}, "prompt": row.get("prompt", ""), "row": row["row"]}
    except FlowqError as error:
        raise PermanentError(" ".join(error.problems)) from None


def _pin_request(known: Values, files: Files) -> Values:
    return {
        name: {key: resolve(value, files) for key, value in known[name].items()}
        for name, resolve in (("models", resolve_model), ("loras", resolve_lora))
        if isinstance(known.get(name), dict)
    }


def _check_request(known: Values) -> None:
    for axis in as_list(known.get("axes", [])):
        if not (isinstance(axis, dict) and isinstance(axis.get("values"), list) and axis["values"] and "name" in axis):
            raise FlowqError(
                f'An axis is {axis!r:.60}. Write it like {{"name": "steps", "values": [{{"steps": 10}}]}}.'
            )
    if known.get("seeds", 1) < 1:
        raise FlowqError('"seeds" is the number of seeds for each prompt. Give at least 1.')


_OUTPUT_TYPES = {
    "prompt": str,
    "negative_prompt": str,
    "seed": int,
    "width": int | None,
    "height": int | None,
    "steps": int | None,
    "guidance": float | None,
    "scheduler": str,
    "model": Any,
    "lora": Any,
    "row": int,
    "cell": Any,
    "engine_inputs": Any,
    "syntax": str,
    "labels": Any,
}


@builtin(
    REQUEST,
    outputs={handle: single(type=type) for handle, type in _OUTPUT_TYPES.items()},
    plain=True,
    pin=_pin_request,
    check=_check_request,
)
def request(
    ctx: Context,
    row: Entries,
    variant: int = 0,
    defaults: Entries = _NO_ENTRIES,
    seeds: int = 1,
    axes: Items = NO_ITEMS,
    template: str = "",
    styles: Entries = _NO_ENTRIES,
    models: Entries = _NO_ENTRIES,
    loras: Entries = _NO_ENTRIES,
    sheet: Entries = _NO_ENTRIES,
    engine_inputs: list[str] = NO_ITEMS,
) -> Frame:
    """Settle one image's prompt and settings: `defaults`, then the row's own columns, then the swept values.

    `row` comes from Rows. `variant` counts through every combination of `axes` and then `seeds`, the last varying
    fastest. Seeds run upward from the row's, the default, or else the job's. `styles`, `models` and `loras` say
    what each name stands for. With `sheet`, `cell` is the image's place for Pages. The settings that are named in
    `engine_inputs` come out together under that name.
    """
    return settle(
        ctx.job_seed, row, variant, defaults, seeds, axes, template, styles, models, loras, sheet, engine_inputs
    )


def settle(
    job_seed: int,
    row: Values,
    variant: int = 0,
    defaults: Values = _NO_ENTRIES,
    seeds: int = 1,
    axes: list[Values] = NO_ITEMS,
    template: str = "",
    styles: Values = _NO_ENTRIES,
    models: Values = _NO_ENTRIES,
    loras: Values = _NO_ENTRIES,
    sheet: Values = _NO_ENTRIES,
    engine_inputs: list[str] = NO_ITEMS,
) -> Frame:
    """Request, for a caller that has no job."""
    settings = defaults | row.get("settings", _NO_ENTRIES)
    rest, offset = divmod(variant, seeds)
    chosen: list[int] = []
    for axis in reversed(axes):
        rest, index = divmod(rest, len(axis["values"]))
        chosen.insert(0, index)
    variables = row.get("variables", _NO_ENTRIES)
    for axis, index in zip(axes, chosen, strict=True):
        if axis.get("variable"):
            variables = variables | axis["values"][index]
        else:
            settings |= axis["values"][index]
    subject = row.get("prompt", "")
    if template:
        named = {"prompt": subject} | variables
        prompt = "{".join(fill(part, named) for part in template.split(LITERAL_BRACE))
        if sheet and any(axis.get("variable") for axis in axes):
            subject = subject or ", ".join(filter(None, row.get("variables", _NO_ENTRIES).values()))
        else:
            subject = prompt
    else:
        prompt = subject
    prompt, negative = _with_styles(prompt, settings, styles)
    model, lora = settings.get("model", ""), settings.get("lora", "")
    frame = {
        "prompt": prompt,
        "negative_prompt": negative,
        "seed": (settings.get("seed", job_seed) + offset) % (MAX_SEED + 1),
        "width": settings.get("width"),
        "height": settings.get("height"),
        "steps": settings.get("steps"),
        "guidance": settings.get("guidance"),
        "scheduler": settings.get("scheduler", ""),
        "model": models.get(model, model),
        "lora": loras.get(lora, lora),
        "row": row.get("row", 0),
    }
    if row.get("compared") and model in models:
        variant += list(models).index(model) * seeds * math.prod(len(axis["values"]) for axis in axes)
    frame["labels"] = {"columns": row.get("columns", _NO_ENTRIES), "n": variant}
    if (syntax := settings.get("syntax")) is not None:
        frame["syntax"] = syntax
        frame["lora"] = with_tags(prompt, frame["lora"], loras) if syntax else frame["lora"]
    if engine_inputs:
        frame["engine_inputs"] = {name: settings[name] for name in engine_inputs if name in settings}
    if sheet:
        marks = [_mark(axis, index) for axis, index in zip(axes, chosen, strict=True)]
        if seeds > 1:
            marks.append((offset, seeds, f"seed +{offset}" if sheet.get("own_seeds") else f"seed {frame['seed']}"))
        if compared := sheet.get("models"):
            marks.append((list(compared).index(model), len(compared), compared[model]))
        frame["cell"] = _cell(row.get("position", 0), subject, marks, sheet.get("down", 0))
    return frame


def _with_styles(prompt: str, settings: Values, styles: Values) -> tuple[str, str]:
    negative = settings.get("negative_prompt", "")
    if not styles:
        return prompt, negative
    from flowq.tables.styles import styled

    names = settings.get("style", [])
    for name in [names] if isinstance(names, str) else names:
        if name and name not in styles:
            raise PermanentError(f'The workflow holds no style "{name:.60}". Build it again with flowq generate.')
        if name:
            prompt, negative = styled(prompt, styles[name]["prompt"]), styled(negative, styles[name]["negative_prompt"])
    return prompt, negative


Mark = tuple[int, int, str]
"""Where an image is along one axis: its index, the axis's length, and its label."""


def _mark(axis: Values, index: int) -> Mark:
    name, values = axis["name"], axis["values"][index].values()
    text = "x".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values)
    text = short_name(text) if name == "lora" else text
    return index, len(axis["values"]), f"{name.removeprefix('pipeline.').replace('_', ' ')} {text or 'none'}"


def _cell(position: int, subject: str, marks: list[Mark], down: int) -> Values:
    """The first `down` axes run down the page, within each prompt, and the others across."""
    side, top = marks[:down], marks[down:]
    return {
        "row": position * math.prod(length for _, length, _ in side) + _place(side),
        "column": _place(top),
        "row_label": "\n".join([*(label for *_, label in side), subject]),
        "column_label": ", ".join(label for *_, label in top),
    }


def _place(marks: list[Mark]) -> int:
    return functools.reduce(lambda place, mark: place * mark[1] + mark[0], marks, 0)
