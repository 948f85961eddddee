"""Puts a job's parameters into the workflow's input nodes."""

import json
from collections.abc import Mapping
from typing import Any

from flowq.graph.aliases import parameter_aliases
from flowq.graph.compatibility import branches
from flowq.graph.model import Edge, Graph, Node
from flowq.protocol.descriptors import Descriptor, Schema
from flowq.protocol.errors import suggestion
from flowq.protocol.nesting import is_too_deep, too_deep


class UntypedParam(str):
    """A parameter from the command line, whose type only its input node can tell."""


def bind(graph: Graph, params: Mapping[str, Any], descriptors: Mapping[str, Descriptor]) -> tuple[Graph, list[str]]:
    """The graph with each input's value filled in, and what is wrong with the parameters."""
    inputs, aliases, given = spellings_of(graph), parameter_aliases(graph), graph.params | dict(params)
    nodes, names, problems, changed = [], set(), [], set()
    for node in graph.nodes:
        if node.is_input and (spellings := inputs.get(node.id)):
            names.update(spellings)
            name = next((name for source in (params, given) for name in spellings if name in source), None)
            if name is not None:
                value = given[name]
                if isinstance(value, UntypedParam) and (descriptor := descriptors.get(node.type)):
                    value = _parsed(str(value), descriptor.inputs["value"].type, f"--param {name}")
                if value != node.data.get("value"):
                    changed.add(node.id)
                node = node.model_copy(update={"data": node.data | {"value": value}})
            elif "value" not in node.data:
                problems.append(f'The input "{node.label}" has no value. Give one with --param {node.label}=VALUE.')
        nodes.append(node)
    labels = ", ".join(sorted({node.label for node in graph.nodes if node.id in inputs}))
    problems += [
        f'The parameter "{alias}" is another name for "{name}", and both are given. Keep one.'
        for name, alias in aliases.items()
        if any({name, alias} <= source.keys() and source[name] != source[alias] for source in (params, graph.params))
    ]
    problems += [
        f'The workflow has no input "{name}" (it has: {labels or "none"}).{suggestion(name, names)}'
        for name in params
        if name not in names
    ]
    stale = with_stale_pins(graph.nodes, graph.edges, changed)
    nodes = [node.model_copy(update={"pinned": {}}) if node.id in stale else node for node in nodes]
    return graph.model_copy(update={"nodes": nodes, "params": {}}), problems


def spellings_of(graph: Graph) -> dict[str, list[str]]:
    """By id, the input nodes that take a parameter, with the names by which it may be given."""
    wired, aliases = {edge.target for edge in graph.edges if edge.target_handle == "value"}, parameter_aliases(graph)
    inputs = {node.id: (node.label, node.name, node.id) for node in graph.nodes if node.is_input}
    return {
        node: [name for name in (*names, aliases.get(names[0])) if name]
        for node, names in inputs.items()
        if node not in wired
    }


def with_stale_pins(nodes: list[Node], edges: list[Edge], inputs: set[str]) -> set[str]:
    """The nodes whose pinned files may have been named by these inputs' former values."""
    relays = {node.id for node in nodes if node.is_input or node.is_constant}
    reached, latest = set(inputs), inputs
    while latest:
        targets = {edge.target for edge in edges if edge.source in latest} - reached
        reached |= targets
        latest = targets & relays
    return reached


def _parsed(text: str, schema: Schema, flag: str) -> Any:
    """Text stays text wherever text or a path is wanted. Anything else is JSON; a list may be a single value."""
    options = branches(schema)
    if any(option.get("type") == "string" or option.get("format") in ("image", "file") for option in options):
        return text
    try:
        value = json.loads(text)
    except ValueError:
        value = text
    except RecursionError:
        raise too_deep(flag) from None
    if is_too_deep(value):
        raise too_deep(flag)
    if options[0].get("type") == "array" and not isinstance(value, list):
        return [_parsed(text, options[0].get("items") or {}, flag)]
    return value
