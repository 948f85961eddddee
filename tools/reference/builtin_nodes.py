"""builtin-nodes.md: each built-in node, from its descriptor and its function's docstring."""

import importlib
import inspect
from itertools import groupby
from typing import NamedTuple

from flowq.graph.compatibility import branches, type_name
from flowq.protocol.descriptors import Descriptor, InputSpec, OutputSpec, Schema
from flowq.sdk.definition import Definition
from flowq.sdk.registry import definitions
from tools.reference.docstrings import link_to, literal, markdown_of
from tools.reference.markdown import blocks, bullets, paragraph

_INTRODUCTION = """
This page lists every node type that comes with flowq. `flowq nodes` lists those of your packs too, and
[Writing nodes](writing-nodes.md) says how to add one. Most type names are those of [NodeTool](nodetool.md).

A node runs once for each item. One that reads a stream runs once for each parent, and sees that parent's items in
order, as [Keys, scopes and joins](../explanation/scopes.md) explains. A node in the coordinator takes no slot.
"""
_RUNS = {"worker": "on a worker", "coordinator": "in the coordinator", "client": "in a client"}
_KINDS = {"iteration": " (new items)", "chunk": " (chunks)"}
_NO_REAL_LIMIT = 2**24


class Group(NamedTuple):
    title: str
    modules: str
    """Under `flowq.nodes`, separated by spaces. A node belongs to the first group that names its module or package."""
    introduction: str = ""


GROUPS = (
    Group("Drawing images", "generation.generators", "[Generators](generators.md) says how to choose a model."),
    Group("Prompt tables", "generation.tables", "`flowq generate` builds its workflow from these nodes."),
    Group("Other image models", "processors", "[Image models](image-models.md) says which weights these take."),
    Group("Language models", "language", "These need [a language-model server](language-models.md)."),
    Group(
        "Loading and saving images",
        "pixels.loading pixels.saving",
        "Files are [read at submission](images.md#loading), and [saved to the output folder](images.md#saving).",
    ),
    Group(
        "Changing images",
        "pixels",
        "These need no GPU, and [keep an image's transparency, colours and prompt](images.md#what-pixel-nodes-keep). "
        "In the `lib.image` nodes, levels run from 0 to 1. A change applies where its `mask` is opaque or, if the mask "
        "has no transparency, where it is white. A mask is stretched to the image's size.",
    ),
    Group("Contact sheets", "sheets"),
    Group("Items, branches and joins", "control.flow control.structure"),
    Group("Conditions", "control.booleans", "Values are [compared as JSON](expressions.md#equality)."),
    Group(
        "Filtering and gathering",
        "control",
        "A `predicate` or `key` is an [expression](expressions.md#expressions) such as `item.score >= 0.5`.",
    ),
    Group("Text", "text"),
    Group("Lists", "values.lists", "A list that would be longer than `max_output_length` fails its item."),
    Group(
        "Parameters",
        "values.inputs",
        "`--param NAME=VALUE` sets the node whose `name` is NAME. Its `value` counts when no parameter is given.",
    ),
    Group("Constants", "values.constants"),
    Group("Diagnostics", "generation"),
)


def built_in_nodes() -> list[Definition]:
    importlib.import_module("flowq.nodes")
    return [definitions[name] for name in sorted(definitions) if definitions[name].is_built_in]


def _group_of(node: Definition) -> Group:
    module = f"{node.function.__module__}."
    for group in GROUPS:
        if any(module.startswith(f"flowq.nodes.{name}.") for name in group.modules.split()):
            return group
    raise LookupError(f"{node.type} is in no group. Add its module to GROUPS in {__file__}.")


def _type(schema: Schema) -> str:
    return type_name(schema).replace("'", '"')


def _range(schema: Schema) -> str:
    bounds = {word: bound for branch in branches(schema) for word, bound in branch.items() if "imum" in word}
    bounds = {word: f"{bound:g}" for word, bound in bounds.items() if abs(bound) < _NO_REAL_LIMIT}
    if "exclusiveMinimum" in bounds:
        return f" (above {bounds['exclusiveMinimum']})"
    if "minimum" in bounds:
        return f" ({bounds['minimum']} {'to ' + bounds['maximum'] if 'maximum' in bounds else 'or more'})"
    return ""


def _input(name: str, spec: InputSpec) -> str:
    if spec.stream:
        return f"`{name}` (stream)"
    return f"`{name}: {_type(spec.type)}{'' if spec.required else ' = ' + literal(spec.default)}`{_range(spec.type)}"


def _output(name: str, spec: OutputSpec) -> str:
    return f"`{name}{': ' + _type(spec.type) if spec.type else ''}`{_KINDS.get(spec.kind, '')}"


def _runs(descriptor: Descriptor) -> str:
    batch = descriptor.batch
    traits = (
        _RUNS[descriptor.runs_on],
        descriptor.tags and f"on slots tagged {', '.join(f'`{tag}`' for tag in descriptor.tags)}",
        batch and f"in batches of up to {batch.size} by default",
        descriptor.cache and "cached",
        descriptor.autosave and "saving its images",
    )
    return ", ".join(trait for trait in traits if isinstance(trait, str))


def _entry(node: Definition) -> str:
    descriptor = node.descriptor
    inputs = [_input(*each) for each in descriptor.inputs.items()] + [
        "inputs of any other name"
    ] * descriptor.dynamic_inputs
    outputs = [_output(*each) for each in descriptor.outputs.items()]
    outputs += ["those that the node declares"] * descriptor.dynamic_outputs
    facts = [
        f"**Inputs:** {', '.join(inputs) or 'none'}.",
        f"**Outputs:** {', '.join(outputs)}. **Runs:** {_runs(descriptor)}.",
    ]
    summary, _, details = (inspect.getdoc(node.function) or "").partition("\n\n")
    if details.startswith("- "):  # Two lists in a row would be read as one.
        details = f"In detail:\n\n{details}"
    return blocks(f"### {node.type}", markdown_of(summary), bullets(facts), markdown_of(details))


def _index_line(group: Group, nodes: list[Definition]) -> str:
    families = (
        f"`{family}` " + ", ".join(link_to(node.type, node.type.rpartition(".")[2]) for node in members)
        for family, members in groupby(nodes, lambda node: node.type.rpartition(".")[0])
    )
    return f"**{link_to(group.title, group.title)}:** {'; '.join(families)}"


def render() -> str:
    nodes = built_in_nodes()
    grouped = {group: [node for node in nodes if _group_of(node) is group] for group in GROUPS}
    sections = (
        blocks(f"## {group.title}", paragraph(group.introduction), *map(_entry, members))
        for group, members in grouped.items()
    )
    index = bullets(_index_line(*each) for each in grouped.items())
    return blocks("# Built-in nodes", markdown_of(_INTRODUCTION), index, *sections)
