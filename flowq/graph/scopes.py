"""Correlation analysis: from the shapes of a node's inputs, the shape of its invocations and of its outputs."""

from flowq.graph.model import ENTRY_TYPE
from flowq.graph.plan import PASSES, Link, Root, Scope, Shape, Step

MAX_DEPTH = 32
GATHER = "Gather its chunks first with flowq.control.CollectChunks, Collect or Last, or use a stream node."


def resolve(step: Step) -> list[str]:
    """Set the shapes of the step and its ports, or return why its inputs cannot be lined up."""
    if step.descriptor.join:
        problems = _join(step)
    else:
        problems = _independent(step.links) or (_stream if step.descriptor.input_mode == "stream" else _buffered)(step)
    if len(step.shape.scope) >= MAX_DEPTH:
        problems.append(f"it is inside {MAX_DEPTH} nested iterations, which is the limit. Collect the inner ones.")
    if not problems:
        for handle, port in step.ports.items():
            port.shape = _output_shape(step, handle)
    return problems


def _deepest(links: list[Link]) -> Scope:
    return max((link.shape.scope for link in links), key=len, default=())


def _shared(first: Scope, second: Scope) -> Scope:
    pairs = zip(first, second, strict=False)
    return first[: next((i for i, (a, b) in enumerate(pairs) if a != b), min(len(first), len(second)))]


def _independent(links: list[Link]) -> list[str]:
    scope = _deepest(links)
    problems = []
    for link in links:
        if (depth := len(_shared(scope, link.shape.scope))) < len(link.shape.scope):
            deepest = next(other for other in links if other.shape.scope == scope)
            same = link.handle == deepest.handle
            which = f'the edges into "{link.handle}"' if same else f'inputs "{deepest.handle}" and "{link.handle}"'
            roots = scope[depth], link.shape.scope[depth]
            remedy = "Join them with Zip or Cross."
            if len(loops := [root.node for root in roots if root.name == PASSES]) == 1:
                remedy += f' For a loop under each item, wire the item to "initial" of "{loops[0]}" instead.'
            problems.append(f"{which} come from independent iterations ({roots[0]}, {roots[1]}). {remedy}")
    return problems


def _coarse_chunks(links: list[Link], scope: Scope) -> list[str]:
    return [
        f'input "{link.handle}" carries chunks, which cannot serve each item of {scope[-1]}. {GATHER}'
        for link in links
        if link.shape.repeats_per_key and len(link.shape.scope) < len(scope)
    ]


def _buffered(step: Step) -> list[str]:
    scope = _deepest(step.links)
    problems = _coarse_chunks(step.links, scope)
    drivers = [link for link in step.links if link.shape.repeats_per_key and link.shape.scope == scope]
    handles = list(dict.fromkeys(link.handle for link in drivers))
    if handles and step.node.type == ENTRY_TYPE:
        problems.append(f'input "{handles[0]}" carries chunks, and a subgraph runs once for each key. {GATHER}')
    elif len(handles) > 1:
        named = " and ".join(f'"{handle}"' for handle in handles)
        problems.append(f"inputs {named} each carry chunks, and only one chunk stream can drive a node. {GATHER}")
    problems += [
        f'input "{handle}" has several edges and one of them carries chunks. {GATHER}'
        for handle in handles
        if sum(link.handle == handle for link in step.links) > 1
    ]
    step.shape = Shape(scope, drivers[0].shape.chunks if drivers else None)
    return problems


def _settings_vary(step: Step) -> list[str]:
    """A stream node's settings must hold still while it reads one parent's items."""
    scope = step.shape.scope
    return [
        f'input "{link.handle}" is a setting, but it varies from item to item ({link.shape}) while the node runs once '
        f"for {step.shape}. Connect it to something outside that iteration, or Collect it first."
        for link in step.links
        if link.role != "stream" and link.shape.levels != scope[: len(link.shape.levels)]
    ]


def _stream(step: Step) -> list[str]:
    outputs = step.descriptor.outputs
    streams = {link.handle: link for link in step.links if link.role == "stream"}
    scope = _deepest(list(streams.values()))
    step.shape = Shape(scope if any(out.collapse == "chunks" for out in outputs.values()) else step.parent_of(scope))
    problems = _settings_vary(step) + _coarse_chunks(list(streams.values()), step.shape.scope)
    if step.descriptor.paired and len({link.shape for link in streams.values()}) > 1:
        shapes = " and ".join(f'"{handle}" has one value for {link.shape}' for handle, link in streams.items())
        problems.append(f"its streams must be of the same items, but {shapes}. Work one out from the other.")
    problems += [
        f'output "{handle}" forwards "{out.source}", which must be connected and as deep as {step.shape}.'
        for handle, out in outputs.items()
        if out.kind == "forward"
        and (out.source not in streams or len(streams[out.source].shape.scope) < len(step.shape.scope))
    ]
    return problems


def _join(step: Step) -> list[str]:
    sides = [link for link in step.links if link.role == "stream"]
    parent = _deepest(sides)
    for side in sides:
        parent = _shared(parent, side.shape.scope)
    if all(side.shape.scope == parent for side in sides):
        parent = step.parent_of(parent)
    step.shape = Shape(parent)
    problems = _settings_vary(step)
    for side in sides:
        below = side.shape.scope[len(parent) :]
        if side.shape.repeats_per_key:
            problems.append(f'input "{side.handle}" carries chunks, which Zip and Cross cannot pair. {GATHER}')
        elif step.descriptor.join == "zip" and len(below) > 1:
            problems.append(
                f'Zip pairs the items of one iteration on each side, but "{side.handle}" is {len(below)} deep '
                f"({', '.join(map(str, below))}). Collect the inner ones, or Zip in stages."
            )
        elif step.descriptor.join == "zip" and not below:
            problems.append(
                f'Zip has nothing to pair on "{side.handle}", which has one value for {step.shape}. '
                "Connect it straight to the node that needs it, or put a ForEach before it."
            )
    return problems


def _output_shape(step: Step, handle: str) -> Shape:
    descriptor, scope = step.descriptor, step.shape.scope
    if descriptor.join:
        return Shape((*scope, Root(step.id, descriptor.join)))
    output = descriptor.outputs[handle]
    if output.kind == "iteration":
        return Shape((*scope, Root(step.id, output.group or handle)))
    if output.kind == "chunk":
        return Shape(scope, Root(step.id, handle))
    if output.kind == "forward" and descriptor.input_mode == "stream":
        return next(link.shape for link in step.links if link.handle == output.source)
    return step.shape
