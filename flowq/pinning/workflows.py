"""Makes a workflow ready to submit: parameters bound, files pinned, and every problem found before anything runs."""

from collections.abc import Mapping
from typing import Any

from flowq.graph.aliases import without_aliases
from flowq.graph.analysis import analyze, try_analyze
from flowq.graph.ignored import ignored_params
from flowq.graph.model import Graph, Node
from flowq.graph.parameters import UntypedParam, bind
from flowq.graph.plan import Plan, Step
from flowq.graph.rewriting import without_editor_nodes, without_subgraphs, without_unread_declarations
from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.models import model_fault
from flowq.nodes.generation.paths import located
from flowq.nodes.generation.tables import REQUEST
from flowq.nodes.generation.tables.rows import NO_SOURCE, NO_STORED_FILE, ROWS, SOURCES
from flowq.pinning.code import refuse_edited
from flowq.pinning.files import LocalFiles
from flowq.pinning.media import is_unset, pinned, wants_media
from flowq.pinning.processors import ProcessorModels
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.models import COMFYUI
from flowq.protocol.values import Values, is_reference
from flowq.sdk.conversion import to_plain
from flowq.sdk.definition import Definition
from flowq.sdk.registry import definition_of, definitions


def prepare(
    graph: Graph,
    params: Mapping[str, Any],
    descriptors: Mapping[str, Descriptor],
    files: LocalFiles,
    model: str | None = None,
) -> tuple[Graph, Plan]:
    """The graph as its job will keep it, and its plan. `model` serves the generators that have no usable one."""
    graph = without_unread_declarations(without_subgraphs(graph, descriptors), descriptors)
    ignored = ignored_params(graph)
    refuse_edited({node.type for node in graph.nodes})
    params = (processors := ProcessorModels(graph, params, files, model)).other_params
    graph, problems = bind(graph, {name: _plain(name, value, files) for name, value in params.items()}, descriptors)
    files.typed |= _given_texts(graph, params) | {model or ""}
    graph = without_editor_nodes(graph, descriptors)
    if any(node.type not in definitions for node in graph.nodes):
        from flowq.graph.nodetool.substitutes import with_substitutes

        graph, substituted = with_substitutes(graph, descriptors, model)
        ignored += substituted
    graph, conflicts = without_aliases(graph.model_copy(deep=True))
    plan, faults = try_analyze(graph, descriptors)
    problems += conflicts + faults
    refused = bool(problems)
    processors.has_generator = any(step.descriptor.engine for step in plan.steps.values())
    constants: Values = {}
    broken: set[str] = set()
    of_rows: set[str] = set()
    for step in plan.steps.values():
        if step.descriptor.type == REQUEST or any(link.source.node in of_rows for link in step.links):
            of_rows.add(step.id)
        # A typo must be reported at once, not after a folder of 100,000 photos has been hashed.
        reads_files = (definition := definition_of(step.descriptor)) and definition.pin
        if (refused and reads_files) or any(link.source.node in broken for link in step.links):
            continue
        try:
            _pin(step, constants, files, model, of_rows, processors)
        except (FlowqError, PermanentError) as error:
            broken.add(step.id)
            faults = error.problems if isinstance(error, FlowqError) else [str(error)]
            problems += [f'Node "{step.id}": {fault}' for fault in faults]
    if problems:
        raise FlowqError(*problems)
    ignored += processors.unused()
    if model and not processors.took_model and not any(map(_took_model, plan.steps.values())):
        ignored.append(f'The model "{model:.200}" is not used: it serves only generators that have none of their own.')
    plan = analyze(graph, descriptors) if any(node.pinned for node in graph.nodes) else plan
    plan.warnings.extend([*ignored, *files.notes])
    return graph, plan


def _took_model(step: Step) -> bool:
    """Its settings are from before it was pinned."""
    return step.descriptor.engine and "model" in step.node.pinned and bool(model_fault(step.settings.get("model")))


def _given_texts(graph: Graph, params: Mapping[str, Any]) -> set[str]:
    given = [node.data.get("value") for node in graph.nodes if params.keys() & {node.label, node.name, node.id}]
    return {part for value in given for part in (value if isinstance(value, list) else [value]) if type(part) is str}


def _plain(name: str, value: Any, files: LocalFiles) -> Any:
    try:
        return value if isinstance(value, UntypedParam) else to_plain(value, files)
    except PermanentError as error:
        raise FlowqError(f'The parameter "{name}": {error}') from None


def _pin(
    step: Step, constants: Values, files: LocalFiles, model: str | None, of_rows: set[str], processors: ProcessorModels
) -> None:
    """`of_rows` are the nodes behind a Request, whose edges also carry the settings that no row has."""
    node, descriptor = step.node, step.descriptor
    wired = {link.handle for link in step.links if link.role != "order"}
    known = {name: value for name, value in step.settings.items() if name not in wired}
    known |= {
        link.handle: constants[link.source.node]
        for link in step.links
        if link.role in ("value", "list") and link.source.node in constants and link.source.handle == "output"
    }
    before = dict(known)
    varying = wired - known.keys()
    if descriptor.engine and "model" not in varying and model_fault(known.get("model")):
        known["model"] = model or known.get("model", "")
    if descriptor.processor:
        processors.settle(step, known, varying)
    for name, spec in descriptor.inputs.items():
        if name in known and wants_media(spec.type):
            if not is_unset(known[name]):
                try:
                    known[name] = pinned(known[name], spec.type, files)
                except FlowqError as error:
                    subject = f"--param {node.label}" if node.is_input else f'input "{name}"'
                    raise FlowqError(f"{subject}: {error}") from None
            elif spec.required:
                remedy = f"--param {node.label}=PATH" if node.is_input else "a path in the workflow"
                raise FlowqError(f'input "{name}" names no file. Give one with {remedy}.')
            else:
                known[name] = spec.default
    if descriptor.type == ROWS and not any(name in varying or known.get(name) for name in SOURCES):
        raise FlowqError(NO_SOURCE)
    definition = definition_of(descriptor)
    if definition and definition.pin and not node.pinned:
        known |= definition.pin(dict(known), files)
    elif descriptor.type == ROWS and is_reference(listing := known.get("listing"), "file"):
        files.expect(listing)
    node.pinned = node.pinned | {name: v for name, v in known.items() if name not in before or v != before[name]}
    if definition and definition.descriptor.revision.serves(descriptor.revision) and "__control__" not in wired:
        _check(definition, known, files)
        if descriptor.engine and "model" in known:
            given = {link.handle for link in step.links if link.source.node not in of_rows}
            _ask_engine(step, known, varying, varying & given, files)
    if not varying and "value" in known and _passes_value_on(node, descriptor):
        constants[node.id] = known["value"]


def _ask_engine(step: Step, known: Values, varying: set[str], wired: set[str], files: LocalFiles) -> None:
    engine = engine_of(known["model"])
    if (weights := engine.weights(known["model"])) and weights.startswith("/") and not located(weights, files):
        return  # Only the workers have it, or this job may not read it.
    if engine.name == COMFYUI:  # A node that came pinned may still name its file, which only `files` may find.
        known = known | {"model": engine.resolve(known["model"], files)}
    for warning in engine.review_wired(known, varying, wired).warnings:
        files.note(f'Node "{step.id}": {warning}')


def _passes_value_on(node: Node, descriptor: Descriptor) -> bool:
    """Whether its output is its saved value. Those that parse the value declare another type for it."""
    output = descriptor.outputs.get("output")
    return bool((node.is_input or node.is_constant) and output and output.type == descriptor.inputs["value"].type)


def _check(definition: Definition, known: Values, files: LocalFiles) -> None:
    try:
        arguments = definition.arguments(known, files)
        if definition.check:
            definition.check(arguments)
    except FileNotFoundError:
        raise FlowqError(NO_STORED_FILE) from None
