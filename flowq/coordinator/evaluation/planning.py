"""From a job's pinned workflow to the plan that this coordinator evaluates."""

from flowq.graph.analysis import analyze
from flowq.graph.plan import Plan, Step
from flowq.protocol.descriptors import Descriptor, Revision
from flowq.protocol.errors import FlowqError
from flowq.sdk.registry import definition_of, definitions
from flowq.store.rows import Pinned


def plan_of(pinned: Pinned) -> Plan:
    """A pack's worker node is as it was pinned. Any other is as it is here, so a job outlives an upgrade."""
    descriptors = dict(pinned.descriptors)
    for node_type, descriptor in pinned.descriptors.items():
        definition = definition_of(descriptor)
        if descriptor.runs_on == "coordinator" or (definition and definition.is_built_in):
            if definition is None:
                raise FlowqError(
                    f'The stream node "{node_type}" runs in the coordinator, which does not have it. '
                    "Start the coordinator with its pack in --nodes, and resume."
                )
            descriptors[node_type] = own = definition.descriptor
            if descriptor.source and (difference := own.revision.difference(_exactly(descriptor, own))):
                raise FlowqError(
                    f'The stream node "{node_type}" runs in the coordinator, which has {difference}, unlike the job. '
                    "Restart the coordinator with the pack as it is now, and resume."
                )
    return analyze(pinned.graph, descriptors)


def _exactly(pinned: Descriptor, own: Descriptor) -> Revision:
    """Nothing tells here whether further inputs have been gained or removed."""
    return pinned.revision._replace(older=frozenset({own.revision.digest}))


def runs_user_code(step: Step) -> bool:
    """Whether the kernel, in calling this node, runs a user's stream node or template."""
    definition = definitions.get(step.descriptor.type) if step.descriptor.runs_on == "coordinator" else None
    return definition is not None and definition.runs_user_code
