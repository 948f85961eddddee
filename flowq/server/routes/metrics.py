"""The farm for Prometheus. A scrape reads SQL and the leader's view, so every server of a farm says the same."""

from collections import Counter
from collections.abc import Iterator
from itertools import accumulate
from typing import Any, get_args

from fastapi import APIRouter, Response
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from flowq.farm.direct import DirectFarm
from flowq.protocol.errors import FlowqError
from flowq.protocol.farm import RUN_SECONDS_BOUNDS, FarmView, SlotView
from flowq.protocol.jobs import TRANSITIONS
from flowq.server.wire.errors import Problem
from flowq.server.wire.routing import Farm
from flowq.store import browsing

router = APIRouter(tags=["farm"])

_TEXT = "text/plain; version=0.0.4; charset=utf-8"
_ANSWERS: dict[int | str, dict[str, Any]] = {200: {"content": {"text/plain": {}}}, 401: {"model": Problem}}
_RETRY_SECONDS = 0.01
"""A scrape does not wait for a database that is away. It says so."""

_SLOT_STATES = get_args(SlotView.model_fields["state"].annotation)
_SHARES = {
    "busy": "in a node",
    "loading": "loading models",
    "waiting": "waiting for work",
    "line": "waiting for Redis or the blob store",
}
_COUNTERS = {
    "invocations": ("flowq_invocations", "Invocations that succeeded on a slot."),
    "tasks": ("flowq_tasks", "Celery tasks sent. Short invocations share one."),
    "loads": ("flowq_model_loads", "Tasks during which a slot loaded a model."),
    "retries": ("flowq_retries", "Attempts that failed and were retried."),
    "failures": ("flowq_failures", "Items that failed for good."),
    "crashes": ("flowq_crashes", "Tasks whose process died or timed out."),
    "slots_lost": ("flowq_slots_lost", "Slots that vanished without leaving."),
}


@router.get("/metrics", response_class=Response, responses=_ANSWERS)
def get_metrics(farm: Farm) -> Response:
    """Get the farm's metrics in Prometheus's text format."""
    return Response(generate_latest(_FarmCollector(farm)), media_type=_TEXT)


class _FarmCollector(Collector):
    def __init__(self, farm: DirectFarm) -> None:
        self._farm = farm

    def collect(self) -> Iterator[Metric]:
        view = self._farm.view()
        yield GaugeMetricFamily("flowq_coordinator_leading", "1 while a coordinator leads.", int(view is not None))
        yield from self._jobs()
        # Without a leader these are unknown, and a zero would tell an autoscaler that there is nothing to do.
        if view is not None:
            yield from _backlog(view)
            yield from _slots(view)
            yield from _counters(view)
            yield from _nodes(view)

    def _jobs(self) -> Iterator[Metric]:
        try:
            counts = self._farm.ask(browsing.jobs_by_status, retry_seconds=_RETRY_SECONDS)
        except FlowqError:
            counts = None
        yield GaugeMetricFamily("flowq_database_up", "1 while the database answers.", int(counts is not None))
        if counts is not None:
            jobs = GaugeMetricFamily("flowq_jobs", "Jobs by status.", labels=["status"])
            for status in TRANSITIONS:
                jobs.add_metric([status], counts.get(status, 0))
            yield jobs


def _backlog(view: FarmView) -> Iterator[Metric]:
    labels = ["pool", "model"]
    items = GaugeMetricFamily("flowq_backlog_items", "Invocations running, ready or still to come.", labels=labels)
    seconds = GaugeMetricFamily("flowq_backlog_seconds", "The backlog in seconds of one slot's time.", labels=labels)
    totals: dict[tuple[str, str], tuple[int, float]] = {}
    for backlog in view.backlog:
        count, time = totals.get(key := (backlog.pool, backlog.label or backlog.model), (0, 0))
        totals[key] = count + backlog.items, time + backlog.seconds
    for key, (count, time) in totals.items():
        items.add_metric(key, count)
        seconds.add_metric(key, time)
    yield from (items, seconds)


def _slots(view: FarmView) -> Iterator[Metric]:
    counts = Counter[str](slot.state for slot in view.slots)
    slots = GaugeMetricFamily("flowq_slots", "Slots by state.", labels=["state"])
    for state in _SLOT_STATES:
        slots.add_metric([state.replace(" ", "_")], counts[state])
    yield slots
    for part, doing in _SHARES.items():
        meaning = f"The share of the last minute that a slot spent {doing}."
        ratio = GaugeMetricFamily(f"flowq_slot_{part}_ratio", meaning, labels=["slot", "tags"])
        for slot in view.slots:
            ratio.add_metric([slot.name, ",".join(slot.tags)], getattr(slot, f"{part}_share"))
        yield ratio


def _counters(view: FarmView) -> Iterator[Metric]:
    for counter, (name, meaning) in _COUNTERS.items():
        yield CounterMetricFamily(name, meaning, view.counters.get(counter, 0))
    buckets = [("+Inf" if bound == "inf" else bound, count) for bound, count in view.commit_seconds.items()]
    yield HistogramMetricFamily(
        "flowq_commit_seconds", "How long a commit to SQL took.", buckets, view.counters.get("commit_seconds", 0)
    )


def _nodes(view: FarmView) -> Iterator[Metric]:
    labels, bounds = ["node", "model"], [*map(str, RUN_SECONDS_BOUNDS), "+Inf"]
    runs = HistogramMetricFamily("flowq_node_run_seconds", "How long an item that succeeded took.", labels=labels)
    busy = CounterMetricFamily("flowq_node_busy_seconds", "Slots' time in a node, failed calls too.", labels=labels)
    loads = CounterMetricFamily("flowq_node_load_seconds", "Slots' time loading a node's model.", labels=labels)
    failures = CounterMetricFamily("flowq_node_failures", "A node's items that failed for good.", labels=labels)
    for work in view.work:
        key = [work.node, work.model]
        runs.add_metric(key, list(zip(bounds, accumulate(work.runs), strict=True)), work.run_seconds)
        busy.add_metric(key, work.busy_seconds)
        loads.add_metric(key, work.load_seconds)
        failures.add_metric(key, work.failures)
    yield from (runs, busy, loads, failures)
