"""A run's rate and time left. Commands, clients and the dashboard all show this one estimate."""

from collections import deque
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from flowq.protocol.jobs import NodeProgress

_MEMORY_SECONDS = 60.0
_LEAST_SAMPLES = 8
"""Of slow items, this many are remembered however long they took."""
_SAMPLE_SECONDS = 1.0
_LULL_SECONDS = 5.0


class Pace(NamedTuple):
    rate: float | None = None
    seconds_left: float | None = None


class _Sample(NamedTuple):
    time: float
    made: dict[str, int]
    """By node."""


class Estimator:
    """Measures from a run's first result, so the wait for a slot and the first load do not slow the rate.

    Reused results come at once and are left out. Each node's items weigh as much as they take, so that many quick
    ones do not promise an early end for the slow ones behind them.
    """

    def __init__(self, seconds_each: Callable[[str], float | None], with_models: Collection[str] = ()) -> None:
        """`seconds_each` gives the time of one of a node's items, once that has been measured.

        The nodes `with_models` may be most of the job, so no time is given until they have totals.
        """
        self._seconds_each, self._with_models = seconds_each, with_models
        self._samples: deque[_Sample] = deque()
        self._pace = Pace()

    def on_counts(self, counts: Sequence[NodeProgress], now: float) -> None:
        samples = self._samples
        if len(samples) >= _LEAST_SAMPLES and now - samples[-1].time < _SAMPLE_SECONDS:
            return
        nodes = [node for node in counts if node.on_workers]
        made = {node.node_id: node.done - node.reused + node.failed for node in nodes}
        if sum(made.values()) <= (sum(samples[-1].made.values()) if samples else 0):
            return
        samples.append(_Sample(now, made))
        while len(samples) > _LEAST_SAMPLES and now - samples[0].time > _MEMORY_SECONDS:
            samples.popleft()
        if now > samples[0].time:
            self._pace = self._measure(nodes, samples[0], samples[-1])

    def _measure(self, nodes: list[NodeProgress], first: _Sample, last: _Sample) -> Pace:
        recent = {node: max(made - first.made.get(node, 0), 0) for node, made in last.made.items()}
        known = {node: seconds for node in recent if (seconds := self._seconds_each(node))}
        usual = sum(known.values()) / len(known) if known else 1.0
        work = sum(count * known.get(node, usual) for node, count in recent.items())
        left = sum(items_left(node) * known.get(node.node_id, usual) for node in nodes)
        is_known = left and work and not any(_is_open_ended(n) for n in nodes if n.node_id in self._with_models)
        seconds = last.time - first.time
        return Pace(sum(recent.values()) / seconds, round(left / work * seconds, 1) if is_known else None)

    def pace(self, now: float, is_waiting: bool) -> Pace:
        """Nothing is known of a run that has a reason to wait, once its next result is long overdue."""
        if is_waiting and len(samples := self._samples) > 1:
            usual_gap = (samples[-1].time - samples[0].time) / (len(samples) - 1)
            if now - samples[-1].time > max(_LULL_SECONDS, 3 * usual_gap):
                samples.clear()  # The standstill says nothing of the rate after it.
                self._pace = Pace()
        return self._pace


def _is_open_ended(node: NodeProgress) -> bool:
    """One on a branch that no item takes never gets a total either, but has no work."""
    return node.total is None and bool(node.done or node.failed or not (node.dropped or node.aborted))


def items_left(node: NodeProgress) -> int:
    return max((node.total or 0) - node.done - node.failed - node.dropped - node.aborted, 0)
