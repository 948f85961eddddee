"""`output_update` events for an output that nothing else shows: whole values replace, and chunks append in order."""

from typing import Any

from flowq.graph.model import OUTPUT_TYPE
from flowq.graph.plan import Port, Shape, Step
from flowq.kernel.messages import CLOSED, VALUE, Message
from flowq.kernel.readers import Reader
from flowq.kernel.state import EvaluationState
from flowq.protocol.events import OutputUpdate
from flowq.protocol.values import Key, Trail, is_reference


def _type_of(value: object) -> str:
    """As NodeTool names types. The value says more than its port does, which is often `any`."""
    if isinstance(value, dict):
        return "image" if is_reference(value, "image") else "file" if is_reference(value, "file") else "dict"
    return "none" if value is None else type(value).__name__


class Display:
    """Listens on one output, as another node would."""

    def __init__(self, state: EvaluationState, step: Step, port: Port, repeated: bool) -> None:
        """With `repeated`, a watcher may hold chunks from an earlier evaluation, so each first chunk replaces."""
        self._state, self._port, self._repeated = state, port, repeated
        self._shape = port.shape or Shape()
        self._event: OutputUpdate = {
            "type": "output_update",
            "node_id": step.id,
            "node_name": step.node.name or step.node.type,
            "output_name": step.node.label if step.node.type == OUTPUT_TYPE else port.handle,
            "output_type": "any",
            "value": None,
            "metadata": {},
            "disposition": "replace",
        }
        self.open_readers: dict[Trail, Reader] = {}

    def receive(self, _link: int, kind: int, trail: Trail, payload: Any) -> None:
        depth = len(self._shape.scope)
        if not self._shape.repeats_per_key:
            if kind == VALUE:
                self._show({**self._event, "key": trail, "output_type": _type_of(payload), "value": payload})
        elif len(trail) + (kind == CLOSED) > depth:
            key = trail[:depth]
            (self.open_readers.get(key) or self._follow(key)).add(kind, trail, payload)

    def _follow(self, key: Key) -> Reader:
        event: OutputUpdate = {**self._event, "key": key, "disposition": "replace" if self._repeated else "append"}
        group = f"{self._port.node}@{'.'.join(map(str, key))}/{self._port.handle}"

        def show(message: Message) -> None:
            kind, trail, payload = message
            if kind == VALUE:
                event["output_type"] = _type_of(payload)
                metadata = {"chunk_group_id": group, "chunk_index": trail[-1]}
                self._show({**event, "chunk": trail[-1], "value": payload, "metadata": metadata, "done": False})
                event["disposition"] = "append"
            elif kind == CLOSED:
                self._show({**event, "disposition": "append", "metadata": {"chunk_group_id": group}, "done": True})

        reader = Reader(key, self.open_readers)
        reader.drain(show)
        return reader

    def _show(self, event: OutputUpdate) -> None:
        self._state.outbox.notices.append(event)
