"""Attaches a node's edges and saved values to its handles, and says what does not fit."""

from collections import Counter

from flowq.graph.compatibility import branches, list_items, mismatches, type_name
from flowq.graph.model import CONTROL, ENTERED, Edge
from flowq.graph.plan import DONE, Link, Port, Role, Step
from flowq.protocol.descriptors import InputSpec, Schema
from flowq.protocol.errors import suggestion
from flowq.protocol.models import LLM


def wire(step: Step, edges: list[Edge], steps: dict[str, Step]) -> tuple[list[str], list[str]]:
    """Fill in the step's settings, links and ports from the edges that end at it. Returns (problems, warnings)."""
    problems: list[str] = []
    if step.descriptor.dynamic_outputs:
        from flowq.graph.declared_outputs import add_declared_outputs

        problems += add_declared_outputs(step, edges)
    descriptor = step.descriptor
    warnings = _take_settings(step)
    fan_in = Counter(edge.target_handle for edge in edges if edge.edge_type == "data")
    for edge in edges:
        if edge.source in steps and (port := _source_port(edge, steps[edge.source], problems)):
            problems += _link(step, edge, port, fan_in[edge.target_handle])
    for handle, count in fan_in.items():
        spec = descriptor.inputs.get(handle, InputSpec())
        if count > 1 and (spec.stream or list_items(spec.type) is None):
            problems.append(
                f'input "{handle}" has {count} edges but is not a list. '
                "Keep one, or gather them with nodetool.constant.List."
            )
        elif count > 1 and any(out.kind == "forward" and out.source == handle for out in descriptor.outputs.values()):
            problems.append(
                f'input "{handle}" is forwarded, so it takes one edge, not {count}. '
                "Gather them with nodetool.constant.List."
            )
    controllers = sum(edge.edge_type == "control" for edge in edges)
    if controllers > 1:
        problems.append(f"{controllers} control edges end here, and their events could share a key. Keep one.")
    streams = [handle for handle, spec in descriptor.inputs.items() if spec.stream]
    needed = streams if descriptor.join or descriptor.paired else [] if fan_in.keys() & streams else streams[:1]
    problems += [
        f'input "{handle}" reads a stream. Connect an edge to it.' for handle in needed if handle not in fan_in
    ]
    # A control event may bring any input, and a missing parameter is reported as one when parameters are bound.
    excused = controllers or (step.node.is_input and "value" not in step.node.data)
    problems += [
        f'input "{handle}" has no default. Give it a value or connect an edge to it.'
        for handle, spec in descriptor.inputs.items()
        if spec.required and handle not in fan_in and handle not in step.settings and not excused
    ]
    step.ports = {handle: Port(step.id, handle, output.type) for handle, output in descriptor.outputs.items()}
    if descriptor.join:
        sides = [link for link in step.links if link.role == "stream"]
        step.ports |= {side.handle: Port(step.id, side.handle, side.source.type) for side in sides}
    return problems, warnings


def accepts_none(schema: Schema) -> bool:
    return any(branch.get("type") in (None, "null") for branch in branches(schema))


def _take_settings(step: Step) -> list[str]:
    inputs, warnings = step.descriptor.inputs, []
    for name, value in (step.node.data | step.node.pinned).items():
        if name in inputs:
            # Editors save null for "not set".
            if not inputs[name].stream and (value is not None or accepts_none(inputs[name].type)):
                step.settings[name] = value
        elif step.descriptor.dynamic_inputs and not step.descriptor.join:
            step.settings[name] = value
        elif value not in (None, "", [], {}):
            warnings.append(f'"{name}" is not one of its inputs and is ignored.{suggestion(name, inputs)}')
    return warnings


def _source_port(edge: Edge, source: Step, problems: list[str]) -> Port | None:
    port = source.ports.get(edge.source_handle)
    if edge.edge_type == "order":
        output = source.descriptor.outputs.get(edge.source_handle)
        if port and not (output and output.kind == "chunk"):
            return port
        if port or edge.source_handle in ("", DONE) or edge.source_handle.startswith("__"):
            if source.descriptor.join:
                return next(iter(source.ports.values()))
            known = all(port.shape is not None for port in source.ports.values())
            return source.ports.setdefault(DONE, Port(source.id, DONE, {}, source.shape if known else None))
    if port is None or port.handle == DONE:
        outputs = [handle for handle in source.ports if handle != DONE]
        if edge.source_handle == CONTROL and LLM in source.descriptor.tags:
            problems.append(f'"{source.id}" would call it as a tool, and flowq\'s Agent calls none. Remove that edge.')
            return None
        problems.append(
            f'its edge from "{source.id}" starts at "{edge.source_handle}", which is not an output of '
            f"{source.descriptor.type} (it has: {', '.join(outputs)}).{suggestion(edge.source_handle, outputs)}"
        )
        return None
    return port


def _link(step: Step, edge: Edge, port: Port, fan_in: int) -> list[str]:
    descriptor, handle = step.descriptor, edge.target_handle
    if edge.edge_type == "order" or (edge.edge_type == "data" and handle in step.node.pinned):
        # No part of a subgraph runs for a key that its entry has dropped.
        step.links.append(Link(edge.name, port, handle or "(order)", "order", optional=port.handle != ENTERED))
        return []
    if edge.edge_type == "control":
        if handle not in (CONTROL, "") or descriptor.input_mode == "stream":
            return [f'a control edge must end at the handle "{CONTROL}" of a buffered node.']
        step.links.append(Link(edge.name, port, CONTROL, "control"))
        return []
    spec = descriptor.inputs.get(handle)
    if spec is None and (not descriptor.dynamic_inputs or handle in ("", CONTROL, *descriptor.outputs)):
        hint = ' Give the edge "edge_type": "control".' if handle == CONTROL else suggestion(handle, descriptor.inputs)
        return [f'{descriptor.type} has no input "{handle}" (it has: {", ".join(descriptor.inputs) or "none"}).{hint}']
    spec = spec or InputSpec(stream=descriptor.join is not None)
    role, expected = _role(spec, port.type, fan_in)
    step.links.append(Link(edge.name, port, handle, role, spec.optional))
    return [
        f'input "{handle}" cannot take "{port.node}".{port.handle}: at {handle}{wrong.path}, '
        f"expected {wrong.expected}, actual {wrong.actual}. Convert the value, or connect a {type_name(expected)}."
        for wrong in mismatches(port.type, expected)
    ]


def _role(spec: InputSpec, given: Schema, fan_in: int) -> tuple[Role, Schema]:
    """How the edge's value reaches the input, and the schema that it must then fit."""
    element = list_items(spec.type)
    if spec.stream or element is None:
        return "stream" if spec.stream else "value", spec.type
    as_element = not mismatches(given, element)
    is_list = any(branch.get("type") == "array" for branch in branches(given))
    if fan_in > 1:
        return ("elements", spec.type) if is_list and not as_element else ("element", element)
    if is_list and mismatches(given, spec.type) and as_element:
        return "element", element
    if not is_list:
        return "list", element
    return "list", {"anyOf": [spec.type, element]} if len(branches(given)) > 1 else spec.type
