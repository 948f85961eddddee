"""Time and failures by node type and model, for the metrics. However many models there are, the labels are few."""

from bisect import bisect_left
from dataclasses import dataclass, field

from flowq.protocol.farm import OTHER, RUN_SECONDS_BOUNDS, NodeWork
from flowq.protocol.tasks import Report
from flowq.store.rows import storable

MOST_PAIRS = 50
_MOST_BACKLOG_MODELS = 20
_LONGEST_LABEL = 200
_UNUSED_SECONDS = 3600.0
"""A label that has been unused for this long gives its place to another, when one needs it."""


@dataclass(slots=True)
class _Totals:
    used_at: float = 0.0
    busy_seconds: float = 0.0
    load_seconds: float = 0.0
    run_seconds: float = 0.0
    failures: int = 0
    runs: list[int] = field(default_factory=lambda: [0] * (len(RUN_SECONDS_BOUNDS) + 1))


class NodeMetrics:
    """The first pairs of node type and model keep their names. Later ones count under their type, then as one."""

    def __init__(self) -> None:
        self._totals: dict[tuple[str, str], _Totals] = {}
        self._backlog_models: dict[str, float] = {}
        """With when each last had a backlog."""

    def _of(self, node_type: str, model: str, now: float) -> _Totals:
        totals = self._totals.get((node_type, model)) or self._admit(node_type, model, now)
        totals.used_at = now
        return totals

    def _admit(self, node_type: str, model: str, now: float) -> _Totals:
        pair = node_type[:_LONGEST_LABEL], model[-_LONGEST_LABEL:]
        if pair not in self._totals and len(self._totals) >= MOST_PAIRS:
            self._totals = {key: each for key, each in self._totals.items() if now - each.used_at < _UNUSED_SECONDS}
            if len(self._totals) >= MOST_PAIRS:
                pair = pair[0], OTHER
            if len(self._totals) >= 2 * MOST_PAIRS and pair not in self._totals:
                pair = OTHER, OTHER
        return self._totals.setdefault(pair, _Totals())

    def add_task(self, node_type: str, model: str, report: Report, now: float) -> None:
        """Its items each count with their mean time."""
        totals = self._of(node_type, model, now)
        totals.busy_seconds += report.node_seconds
        totals.load_seconds += report.load_seconds
        if report.succeeded:
            totals.run_seconds += report.seconds
            totals.runs[bisect_left(RUN_SECONDS_BOUNDS, report.seconds / report.succeeded)] += report.succeeded

    def add_failure(self, node_type: str, model: str, now: float) -> None:
        self._of(node_type, model, now).failures += 1

    def backlog_label(self, model: str, now: float) -> str:
        """A backlog has a label before any of its work has run."""
        models = self._backlog_models
        if model not in models and len(models) >= _MOST_BACKLOG_MODELS:
            if now - models[oldest := min(models, key=models.__getitem__)] < _UNUSED_SECONDS:
                return OTHER
            del models[oldest]
        models[model] = now
        return model

    def view(self) -> list[NodeWork]:
        return [
            NodeWork(
                node=storable(node),
                model=storable(model),
                busy_seconds=totals.busy_seconds,
                load_seconds=totals.load_seconds,
                run_seconds=totals.run_seconds,
                runs=totals.runs,
                failures=totals.failures,
            )
            for (node, model), totals in self._totals.items()
        ]
