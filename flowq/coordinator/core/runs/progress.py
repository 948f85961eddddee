"""A run's counts for those who watch: `job_progress`, `edge_update`, and the `node_update` that ends a node."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Literal

from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.runs.estimate import Estimator, Pace
from flowq.coordinator.evaluation.steps import Counts
from flowq.graph.plan import Link
from flowq.kernel.outbox import NodeEnded
from flowq.protocol.events import JobProgress
from flowq.protocol.jobs import Progress
from flowq.store.rows import storable

_EDGE_SECONDS = 1.0


class ProgressReporter:
    """Keeps the kernel's latest counts, and reports them when they have changed."""

    def __init__(self, lifecycle: Lifecycle, stored: Progress) -> None:
        self._nodes, self._recorder, self._context = lifecycle.nodes, lifecycle.recorder, lifecycle.context
        self.latest, self._share = stored, lifecycle.share
        with_models = {node.id for node in self._nodes.values() if node.descriptor.model}
        self._estimator = Estimator(lambda node: lifecycle.nodes[node].seconds_each, with_models)
        self._counts = Counts(stored.nodes, {})
        self._edges_due, self._moved_at = 0.0, self._context.now
        # Counting is linear in the graph, so a huge one is counted less often.
        self.interval = max(0.2, len(self._nodes) / 500)
        self._open: dict[str, dict[Link, int]] = defaultdict(dict)
        """By source node, each edge's last reported count."""
        for node in self._nodes.values():
            for link in node.step.all_links:
                self._open[link.source.node][link] = 0

    def on_counts(self, counts: Counts) -> None:
        for counted in counts.nodes:
            counted.reused = min(self._nodes[counted.node_id].reused, counted.done)
        if counts != self._counts:
            self._moved_at = self._context.now
        self._counts = counts

    @property
    def still_for(self) -> float:
        """Seconds since any key was settled or any value sent."""
        return self._context.now - self._moved_at

    def on_node_ended(self, ended: NodeEnded) -> None:
        self._recorder.node_update(self._nodes[ended.node], "error" if ended.failed else "completed", ended)
        for link in self._open.pop(ended.node, {}):
            self._edge(link, "completed", ended.values[link.source.handle])

    def _edge(self, link: Link, status: Literal["active", "completed", "drained"], count: int) -> None:
        self._recorder.show({"type": "edge_update", "edge_id": link.id, "status": status, "counter": count})

    def report(self, waiting_for: list[str], final: bool = False) -> None:
        if self._share.served:  # Until then it may be catching up with earlier failures.
            self._estimator.on_counts(self._counts.nodes, self._context.now)
        pace = Pace() if final else self._estimator.pace(self._context.now, bool(waiting_for))
        progress = Progress(nodes=self._counts.nodes, waiting_for=list(map(storable, waiting_for)), **pace._asdict())
        if progress != self.latest:
            self.latest = progress
            self._recorder.set_columns(progress=progress.model_dump_json())
            nodes = [node.model_dump() for node in progress.nodes]
            event = JobProgress(type="job_progress", nodes=nodes, waiting_for=progress.waiting_for)
            event["rate"], event["seconds_left"] = pace
            self._recorder.show(event)
        if edges_due := self._context.now >= self._edges_due:
            self._edges_due = self._context.now + _EDGE_SECONDS
        for source, links in self._open.items():
            values: Mapping[str, int] = self._counts.values.get(source, {})
            for link, reported in links.items():
                count = values.get(link.source.handle, 0)
                if final:
                    self._edge(link, "drained", count)
                elif count != reported and (edges_due or not reported):
                    links[link] = count
                    self._edge(link, "active", count)
