"""A run's counts for those who watch: `job_progress`, `edge_update`, and the `node_update` that ends a node."""

from collections import defaultdict
from typing import TYPE_CHECKING

from flowq.graph.plan import Link
from flowq.kernel.actor import Actor
from flowq.kernel.progress import progress
from flowq.protocol.jobs import Progress
from flowq.store.jobs import storable

if TYPE_CHECKING:
    from flowq.coordinator.run import Run

_EDGE_SECONDS = 1.0


class ProgressReporter:
    def __init__(self, run: "Run") -> None:
        self._run = run
        self.latest = Progress()
        self.due = self._edges_due = 0.0
        # Counting is linear in the graph, so a huge one is counted less often.
        self._interval = max(0.2, len(run.sites) / 500)
        self._open: dict[str, dict[Link, int]] = defaultdict(dict)
        """By source node, each edge's last reported count."""
        for site in run.sites.values():
            for link in site.step.links:
                self._open[link.source.node][link] = 0

    def node_ended(self, actor: Actor) -> None:
        counts = {"done": actor.done, "failed": actor.failed, "dropped": actor.dropped, "aborted": actor.aborted}
        error = f"{actor.failed:,} of its items failed." if actor.failed else None
        site = self._run.sites[actor.step.id]
        self._run.recorder.node_update(site, "error" if error else "completed", error=error, **counts)
        for link in self._open.pop(site.id, {}):
            self._edge(link, "completed")

    def _count(self, link: Link) -> int:
        return self._run.evaluation.actors[link.source.node].outlets[link.source.handle].values

    def _edge(self, link: Link, status: str) -> None:
        self._run.recorder.show(
            {"type": "edge_update", "edge_id": link.id, "status": status, "counter": self._count(link)}
        )

    def report(self, waiting_for: list[str], final: bool = False) -> None:
        run, now = self._run, self._run.context.now
        self.due = now + self._interval
        nodes = progress(run.evaluation.actors)
        for node in nodes:
            node.reused = min(run.sites[node.node_id].reused, node.done)
        if (counted := Progress(nodes=nodes, waiting_for=list(map(storable, waiting_for)))) != self.latest:
            self.latest = counted
            run.recorder.set(progress=counted.model_dump_json())
            run.recorder.show({"type": "job_progress", **counted.model_dump()})
        edges_due = now >= self._edges_due
        if edges_due:
            self._edges_due = now + _EDGE_SECONDS
        for links in self._open.values():
            for link, reported in links.items():
                if final:
                    self._edge(link, "drained")
                elif (count := self._count(link)) != reported and (edges_due or not reported):
                    links[link] = count
                    self._edge(link, "active")
