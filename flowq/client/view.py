"""What a user interface shows of a job, folded from its events. Applying an event twice changes nothing."""

from collections.abc import Iterable
from typing import Any, cast

from flowq.protocol.events import Event, GenerationComplete, OutputUpdate, PublicEvent, as_public, is_durable
from flowq.protocol.jobs import JobStatus
from flowq.protocol.values import Key


class View:
    """What a user interface shows of a job, built from the job's events.

    `JobHandle.watch` keeps one up to date. To keep your own, give each event to `apply`. With `latest_only`, each of a
    node's generations replaces the one before.
    """

    def __init__(self, *, latest_only: bool = False) -> None:
        self.status: JobStatus = "queued"
        """The job's status."""
        self.error: str | None = None
        """Why the job failed, if it did."""
        self.nodes: dict[str, str] = {}
        """Each node's status by its id: running, completed, error or cancelled."""
        self.failures: list[PublicEvent] = []
        """The `item_failed` events of the latest run."""
        self._latest_only, self._seq = latest_only, 0
        self._variants: dict[str, dict[int, GenerationComplete]] = {}
        self._shown: dict[tuple[str, Key], dict[str, Any]] = {}

    def variants(self, node: str) -> list[PublicEvent]:
        """Return the node's `generation_complete` events, in the order of their `index`."""
        return [as_public(event) for _, event in sorted(self._variants.get(node, {}).items())]

    def display(self, node: str, name: str = "output", key: Iterable[int] = ()) -> Any:
        """Return what a node's output shows of one item, or None if there is nothing yet.

        That is its latest value, or its chunks so far, which are joined if they are text. What `Context.preview` sends
        has the name "preview", and goes when its item is done.
        """
        shown = self._shown.get((node, tuple(key)), {}).get(name)
        if not isinstance(shown, _Chunks):
            return shown
        chunks = [chunk for _, chunk in sorted(shown.items())]
        return "".join(chunks) if all(isinstance(chunk, str) for chunk in chunks) else chunks

    def apply(self, event: PublicEvent) -> None:
        """Update the view with one event. A durable event or a chunk that it has already had changes nothing."""
        self._apply(cast(Event, event))

    def _apply(self, event: Event) -> None:
        if is_durable(event) and (seq := event["job_seq"]):
            if seq <= self._seq:
                return
            self._seq = seq
        match event["type"]:
            case "job_update":
                self.status, self.error = event["status"], event.get("error")
                if self.status == "queued":
                    self.nodes, self.failures, self._shown = {}, [], {}
            case "node_update":
                self.nodes[event["node_id"]] = event["status"]
            case "item_failed":
                self.failures.append(as_public(event))
            case "generation_complete":
                self._generation(event)
            case "output_update":
                self._output(event)

    def _generation(self, event: GenerationComplete) -> None:
        variants = self._variants.setdefault(event["node_id"], {})
        if self._latest_only:
            if event["index"] < max(variants, default=0):
                return
            variants.clear()
        variants[event["index"]] = event
        # The finished item takes the place of its preview. Chunks stay, since their last ones may still be to come.
        place = _place(event)
        if chunks := {name: shown for name, shown in self._shown.pop(place, {}).items() if isinstance(shown, _Chunks)}:
            self._shown[place] = chunks

    def _output(self, event: OutputUpdate) -> None:
        outputs, name, value = self._shown.setdefault(_place(event), {}), event["output_name"], event.get("value")
        replaces, position = event.get("disposition") == "replace", event.get("chunk")
        # A preview carries the position of the chunk that drives its node, and is no chunk itself.
        if replaces and (position is None or (name == "preview" and "done" not in event)):
            outputs[name] = value
        elif not (event.get("done") and value is None and position is None):
            if replaces or outputs.get(name) is None:
                outputs[name] = _Chunks()
            elif not isinstance(outputs[name], _Chunks):
                outputs[name] = _Chunks({-1: outputs[name]})
            outputs[name].setdefault(len(outputs[name]) if position is None else position, value)


class _Chunks(dict[int, Any]):
    """By position."""


def _place(event: GenerationComplete | OutputUpdate) -> tuple[str, Key]:
    return event["node_id"], tuple(event.get("key") or ())
