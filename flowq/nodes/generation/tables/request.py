"""The Request node, which follows a recipe for each image, and Extras, which hands on its rarer results."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

from pydantic import SkipValidation

from flowq.nodes.arguments import NO_ITEMS, Items, as_list
from flowq.nodes.generation.models import resolve_lora, resolve_model
from flowq.nodes.generation.tables.files import pinned_flags
from flowq.nodes.generation.tables.recipe import Recipe
from flowq.output.patterns import read_pattern
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Frame, Values
from flowq.sdk.context import Context
from flowq.sdk.decorators import builtin
from flowq.sdk.interfaces import Files
from flowq.sdk.kinds import single

if TYPE_CHECKING:
    from flowq.nodes.generation.choices.resolving import Line, Resolver

REQUEST = "flowq.table.Request"
EXTRAS = "flowq.table.Extras"
VARIED: Values = {
    "format": "png", "dtype": "", "safety_check": True, "quantize": "", "compile": False, "components": None,
    "controlnet": "", "written": None,
}  # fmt: skip
"""What Request's `varied` can have, with the generator's defaults."""

Entries: TypeAlias = Annotated[dict[str, Any], SkipValidation]
"""A dict to the graph, but handed over uncopied, since the same one comes with every item."""
NO_ENTRIES: dict[str, Any] = {}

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
    "extras": Any,
}
EXTRA_OUTPUTS = ("image", "references", "mask", "control", "strength", *VARIED)
"""They are not Request's own, since each output costs the coordinator time for every image, connected or not."""
_MOST_RESOLVERS = 32
_resolvers: dict[tuple[int, str], tuple[Values, "Resolver"]] = {}
"""By the identity of a job's wildcards, which stay alive here so that no others can take it."""


def _resolver(wildcards: Values, expand: str) -> "Resolver":
    def lines_of(name: str) -> "list[Line]":
        if not wildcards.get(name):
            raise FlowqError(f"The workflow holds no wildcard __{name:.60}__. Build it again with flowq generate.")
        return list(wildcards[name])

    if (known := _resolvers.get(key := (id(wildcards), expand))) is None:
        from flowq.nodes.generation.choices.resolving import Resolver

        if len(_resolvers) >= _MOST_RESOLVERS:
            _resolvers.clear()
        known = _resolvers[key] = wildcards, Resolver(lines_of, expand == "all")
    return known[1]


def recipe_of(inputs: Values) -> Recipe:
    """From some of Request's inputs."""
    fields = {field.name: inputs[field.name] for field in dataclasses.fields(Recipe) if field.name in inputs}
    expand = inputs.get("expand", "")
    resolver = _resolver(inputs.get("wildcards", NO_ENTRIES), expand) if expand else None
    return Recipe(**fields | {"enumerates": expand == "all", "resolver": resolver})


@contextmanager
def written_by_generate(known: Values, *names: str) -> Iterator[None]:
    """Around the use of inputs whose inner form no type states, and which a workflow from elsewhere may get wrong."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        if not (given := " or ".join(f'"{name}"' for name in names if known.get(name))):
            raise
        raise FlowqError(
            f"its {given} is not as flowq generate writes it ({error!r:.100}). Build the workflow again."
        ) from None


def _pin(known: Values, files: Files) -> Values:
    pinned: Values = {
        name: {key: resolve(value, files) for key, value in known[name].items()}
        for name, resolve in (("models", resolve_model), ("loras", resolve_lora))
        if isinstance(known.get(name), dict)
    }
    if names := as_list(known.get("files", [])):
        _check(known)
        with written_by_generate(known, "files", "defaults", "axes"):
            pinned["defaults"] = pinned_flags(known.get("defaults", {}), names, files)
            pinned["axes"] = [
                axis | {"values": [pinned_flags(value, names, files) for value in axis["values"]]}
                for axis in known.get("axes", [])
            ]
    return pinned


def _check(known: Values) -> None:
    for axis in as_list(known.get("axes", [])):
        if not (isinstance(axis, dict) and isinstance(axis.get("values"), list) and axis["values"] and "name" in axis):
            raise FlowqError(
                f'An axis is {axis!r:.60}. Write it like {{"name": "steps", "values": [{{"steps": 10}}]}}.'
            )
    if known.get("seeds", 1) < 1:
        raise FlowqError('"seeds" is the number of seeds for each prompt. Give at least 1.')
    if known.get("name"):
        read_pattern(known["name"])


@builtin(
    REQUEST,
    outputs={handle: single(type=type) for handle, type in _OUTPUT_TYPES.items()},
    plain=True,
    pin=_pin,
    check=_check,
    added={
        "name": "", "seed_per_row": False, "files": [], "varied": {}, "plain_models": [], "expand": "", "wildcards": {}
    },
)  # fmt: skip
def request(
    ctx: Context,
    row: Entries,
    variant: int = 0,
    defaults: Entries = NO_ENTRIES,
    seeds: int = 1,
    axes: Items = NO_ITEMS,
    template: str = "",
    styles: Entries = NO_ENTRIES,
    models: Entries = NO_ENTRIES,
    loras: Entries = NO_ENTRIES,
    sheet: Entries = NO_ENTRIES,
    engine_inputs: list[str] = NO_ITEMS,
    name: str = "",
    seed_per_row: bool = False,
    files: Items = NO_ITEMS,
    varied: Entries = NO_ENTRIES,
    plain_models: Items = NO_ITEMS,
    expand: Literal["", "random", "all"] = "",
    wildcards: Entries = NO_ENTRIES,
) -> Frame:
    """Work out one image's prompt and settings: `defaults`, then the row's own columns, then the swept values.

    `flowq generate` writes its inputs, and all but `row` may change between versions. The output `labels` has the
    row's `columns`, the image's number `n` within its row, and its name.

    `row` comes from Rows. `variant` counts through every combination of `axes` and then `seeds`, the last varying
    fastest. Seeds run upward from the row's, the default, or else the job's. `styles`, `models`, `loras` and
    `wildcards` say what each name stands for. With `sheet`, `cell` is the image's place for Pages. The settings that
    are named in `engine_inputs` come out together under that name, and a row's images under `extras`.
    """
    recipe = Recipe(
        defaults, seeds, axes, template, styles, models, loras, sheet, engine_inputs, name, seed_per_row, files, varied,
        plain_models, expand == "all", _resolver(wildcards, expand) if expand else None,
    )  # fmt: skip
    frame = recipe.settle(ctx.job_seed, row, variant)
    if files or varied:
        frame["extras"] = {handle: frame.pop(handle) for handle in EXTRA_OUTPUTS if handle in frame}
    return frame


@builtin(EXTRAS, outputs={handle: single(type=Any) for handle in EXTRA_OUTPUTS}, plain=True)
def extras(extras: Entries) -> Frame:
    """Give each of Request's `extras` an output: a row's images, its strength, and how its model is loaded."""
    return extras
