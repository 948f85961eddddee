"""Refuses a job whose nodes would run other code than their files have."""

from collections.abc import Callable, Iterable, Mapping

from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FlowqError
from flowq.sdk.registry import definition_of, definitions


def refuse_edited(types: Iterable[str]) -> None:
    """A server or a notebook outlives edits, and would pin the defaults and the source that it loaded."""
    for node_type in sorted(types):
        if (definition := definitions.get(node_type)) and definition.source and definition.is_edited:
            raise FlowqError(
                f'The node "{node_type}" has been edited since it was loaded from {definition.source.file}. '
                "Restart `flowq up`, or the coordinator and its workers. In Python, reload its module."
            )


def refuse_other_code(used: Mapping[str, Descriptor], ask: Callable[[], Mapping[str, Descriptor]]) -> None:
    """A server pins its own descriptors, whatever the submitter has."""
    own = {name: each for name, each in used.items() if each.source and definition_of(each)}
    served = ask() if own else {}
    for node_type, descriptor in own.items():
        if node_type in served:
            theirs, needed = served[node_type].revision, descriptor.revision
            if not theirs.serves(needed) or theirs.inputs != needed.inputs:
                raise FlowqError(
                    f"The farm's node \"{node_type}\" is not this machine's: it has "
                    f"{theirs.difference(needed) or 'other inputs'}. Restart its coordinator and workers "
                    "with the same pack, or leave the pack out here to run the farm's."
                )
