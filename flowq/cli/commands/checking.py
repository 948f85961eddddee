"""`flowq check` and `flowq nodes`: what a workflow would do, and what it can be made of. Neither needs a worker."""

from typing import TYPE_CHECKING, Annotated

from flowq.cli import options as o
from flowq.cli.parsing.declaring import argument
from flowq.cli.terminal import echo, echo_json, one_line, table
from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.graph.plan import Step
    from flowq.protocol.descriptors import Descriptor


def _runs_on(step: "Step") -> str:
    from flowq.nodes.generation.engines import engine_tags
    from flowq.nodes.processors.models import KINDS, tags_for

    descriptor = step.descriptor
    if descriptor.runs_on != "worker":
        return descriptor.runs_on
    by_model = engine_tags(step.settings["model"]) if descriptor.engine and "model" in step.settings else ()
    if descriptor.processor:
        by_model = tags_for(KINDS[descriptor.processor], step.settings.get("model"))
    needs = sorted({*descriptor.tags, *step.node.flowq.tags, *by_model})
    needs += [f"{descriptor.min_vram_gb:g} GB"] if descriptor.min_vram_gb else []
    needs += ["by its model"] if descriptor.has_weights and "model" not in step.settings else []
    return f"workers ({', '.join(needs)})" if needs else "workers"


def check(
    workflow: o.WorkflowArgument,
    param: o.Params = None,
    model: o.DefaultModel = None,
    nodes: o.Nodes = None,
    as_json: o.Json = False,
) -> None:
    """Check a workflow file without running it.

    It lists every problem, or if there is none, each node's scope and where it would run. It needs no worker.
    """
    from flowq.cli.submission import load_nodes, read_params
    from flowq.client.submitting import KnownNodes
    from flowq.embedded.connection import FarmConnection
    from flowq.graph.builder import Workflow, folder_of, graph_of
    from flowq.pinning.files import LocalFiles
    from flowq.pinning.workflows import prepare
    from flowq.protocol.values import json_line

    load_nodes(nodes)
    loaded = Workflow.load(workflow)
    with FarmConnection() as connection:
        known, files = KnownNodes(connection.descriptors), LocalFiles(folder_of(loaded))
        _, plan = prepare(graph_of(loaded), read_params(param), known, files, model)
    if as_json:
        for step in plan.steps.values():
            scope = {"scope": list(map(str, step.shape.scope)), "repeats_per_key": step.shape.repeats_per_key}
            echo_json(json_line({"node": step.id, "type": step.node.type, **scope, "runs_on": _runs_on(step)}))
        for warning in plan.warnings:
            echo_json(json_line({"warning": warning}))
        return
    rows = [(step.id, step.node.type, step.shape, _runs_on(step)) for step in plan.steps.values()]
    table(("NODE", "TYPE", "SCOPE", "RUNS ON"), rows)
    for warning in plan.warnings:
        echo(f"Warning: {warning}")
    echo(f"{workflow} is valid: {counted(len(rows), 'node')}. Results: {', '.join(sorted(set(plan.results)))}.")


def nodes(
    search: Annotated[
        str, argument("TYPE", "Part of a type's name to search for, or a whole name to see its inputs and outputs.")
    ] = "",
    nodes: o.Nodes = None,
    as_json: o.Json = False,
) -> None:
    """List the node types that workflows can use.

    These are the built-in types, those of --nodes, and those that the farm's workers have announced.

        flowq nodes image
        flowq nodes nodetool.image.TextToImage
    """
    from flowq.cli.submission import load_nodes
    from flowq.client.submitting import KnownNodes
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.values import json_line

    load_nodes(nodes)
    with FarmConnection() as connection:
        known = KnownNodes(connection.descriptors)
        names = [search] if search in known else sorted(name for name in known if search.lower() in name.lower())
        if not names:
            raise FlowqError(f'No node type has "{search}" in its name.{suggestion(search, known)}')
        found = [known[name] for name in names]
    if as_json:
        for descriptor in found:
            echo_json(json_line(descriptor.model_dump()))
    elif names == [search]:
        _describe(found[0])
    else:
        table(("TYPE", "RUNS ON", "DOES"), [(d.type, d.runs_on, one_line(d.description, 80)) for d in found])


def _describe(descriptor: "Descriptor") -> None:
    from flowq.graph.compatibility import type_name

    echo(f"{descriptor.type}, version {descriptor.version}. {descriptor.description}\n")
    inputs = [
        (
            name,
            type_name(spec.type),
            "(stream)" if spec.stream else "(required)" if spec.required else repr(spec.default),
        )
        for name, spec in descriptor.inputs.items()
    ]
    table(("INPUT", "TYPE", "DEFAULT"), inputs + [("(any other)", "Any", "")] * descriptor.dynamic_inputs)
    echo()
    table(
        ("OUTPUT", "TYPE", "KIND"), [(name, type_name(out.type), out.kind) for name, out in descriptor.outputs.items()]
    )
