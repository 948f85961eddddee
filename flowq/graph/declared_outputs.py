"""Gives a node the outputs that its user has declared, for the types that take any."""

from flowq.graph.model import CONTROL, Edge
from flowq.graph.plan import DONE, Step
from flowq.protocol.declared_outputs import declared_schemas
from flowq.protocol.descriptors import DYNAMIC_OUTPUTS
from flowq.protocol.errors import FlowqError


def add_declared_outputs(step: Step, edges: list[Edge]) -> list[str]:
    """Replaces the step's descriptor with one that has them. `edges` end at the step. Returns the problems."""
    if any(edge.target_handle == DYNAMIC_OUTPUTS for edge in edges):
        return [f'"{DYNAMIC_OUTPUTS}" must be known before the job starts. Save it in the node, and remove its edge.']
    try:
        declared = declared_schemas(step.node.data.get(DYNAMIC_OUTPUTS) or {})
    except FlowqError as error:
        return error.problems
    own = {handle for handle, output in step.descriptor.outputs.items() if not output.declared}
    if taken := sorted(declared.keys() & {*own, CONTROL, DONE}):
        return [f'it has an output "{taken[0]}" of its own. Give the one in "{DYNAMIC_OUTPUTS}" another name.']
    if not (own or declared):
        return [f'it has no outputs. Declare the fields of its answer, as in "{DYNAMIC_OUTPUTS}": {{"title": "str"}}.']
    step.descriptor = step.descriptor.with_outputs(declared)
    return []
