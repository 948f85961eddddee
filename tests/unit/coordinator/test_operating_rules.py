"""The rules behind `--exit-when-idle`, the time left, metrics' labels, the timeline's storage and Flower's texts."""

import json
from types import SimpleNamespace

import pytest

from flowq.bus.connection import NoAnswer, wait_for_redis
from flowq.coordinator.core.node_metrics import MOST_PAIRS, NodeMetrics
from flowq.coordinator.core.recording.usage import MOST_MODELS, RunUsage
from flowq.coordinator.core.runs.estimate import Estimator
from flowq.farm.direct.timeline import timeline_of
from flowq.protocol.farm import OTHER
from flowq.protocol.jobs import Job, ModelUsage, NodeProgress
from flowq.protocol.tasks import TaskInvocation
from flowq.protocol.values import pack
from flowq.protocol.workers import names_of
from flowq.store import timeline
from flowq.store.database import Database
from flowq.store.rows import TICKS, TimelineRow
from flowq_worker.host.idle_exit import IdleExit
from flowq_worker.reporting.signals import Failure
from flowq_worker.reporting.summaries import errors_of

HOUR = 3600


@pytest.mark.parametrize("host", ["gpu1", "ip-10-0-0-12", "rack-beef-7", "gpu-0001", "a.b_c"])
def test_a_slots_name_gives_its_host_and_its_worker(host):
    assert names_of(f"{host}-0123-11") == (host, f"{host}-0123", f"{host}-0123-11")


def test_a_worker_exits_only_when_all_its_slots_are_idle():
    worker = IdleExit(["a", "b"], 60)
    assert worker.reason({"a": 500, "b": 59, "another's": 0}, False, 0) is None
    assert worker.reason({"a": 500, "b": 60}, True, 1) is None
    assert worker.reason({"a": 500, "b": 60, "another's": 0}, False, 2) == "No work has come or waited for 60 s"


@pytest.mark.parametrize("said", [{}, {"a": 9999}, {"a": 9999, "b": None}])
def test_a_worker_waits_an_unbroken_hour_for_a_farm_that_does_not_say(said):
    worker = IdleExit(["a", "b"], 60)
    assert worker.reason(said, False, 0) is None
    assert worker.reason({"a": 0, "b": 0}, False, HOUR - 1) is None
    assert worker.reason(said, False, HOUR) is None
    assert worker.reason(said, True, 2 * HOUR) is None
    assert worker.reason(said, False, 2 * HOUR + 1) is None
    assert "no coordinator has said" in worker.reason(said, False, 3 * HOUR + 1)


def test_a_worker_that_starts_gives_up_on_redis_when_its_time_is_over(tmp_path):
    assert wait_for_redis(f"unix://{tmp_path}/none", "flowq", NoAnswer, 0.01) is False


def test_many_quick_items_do_not_promise_an_early_end_for_slow_ones_and_reused_ones_do_not_count():
    estimator = Estimator({"caption": 0.1, "draw": 10}.get)
    for second in range(1, 6):
        captions = {"done": 500 + 10 * second, "reused": 500, "total": 600}
        counts = [
            NodeProgress(node_id="caption", node_type="", on_workers=True, **captions),
            NodeProgress(node_id="draw", node_type="", on_workers=True, total=100),
        ]
        estimator.on_counts(counts, second)
    assert estimator.pace(5, is_waiting=False) == (10, 5 + 1000)
    assert estimator.pace(6, is_waiting=True).rate == 10, "It may wait for one server, and go on with the others."
    assert estimator.pace(60, is_waiting=True) == (None, None)


def test_labels_are_bounded_for_any_number_of_node_types_and_unused_ones_make_room():
    metrics = NodeMetrics()
    for number in range(5000):
        metrics.add_failure(f"type {number % 300}", f"model {number}", 0)
    assert len(metrics.view()) == 2 * MOST_PAIRS + 1
    assert sum(work.failures for work in metrics.view()) == 5000
    metrics.add_failure("type 0", "tomorrow's", 2 * HOUR)
    assert [work.model for work in metrics.view()] == ["tomorrow's"] != [OTHER]


def row(began, slot="gpu1-3fa2-0", steps=120):
    """Of 10 s each, for two jobs in turn."""
    spans = [[10 * TICKS * n, 10 * TICKS * (n + 1), n % 2, 7 * TICKS, 2 * TICKS, 0, TICKS] for n in range(steps)]
    return TimelineRow(began, slot, began + 10 * steps, 2.0, pack([["one", "two"], spans]))


def test_the_timeline_keeps_a_week_and_no_more_than_so_many_rows(database_url, monkeypatch):
    monkeypatch.setattr(timeline, "MOST_ROWS", 5)
    database, day = Database(database_url, "flowq", 10).prepare(), 24 * HOUR

    def add(*times):
        with database.write() as connection:
            timeline.write(connection, [row(float(time)) for time in times])
            return [each.began for each in timeline.since(connection, 0)]

    assert add(day, 2 * day) == add(2 * day) == [day, 2 * day]
    assert add(8.5 * day) == [2 * day, 8.5 * day]
    assert add(*(8.6 * day + n for n in range(6))) == [8.6 * day + n for n in range(1, 6)]
    database.close()


def test_a_night_is_few_enough_spans_to_draw_and_keeps_its_totals_within_the_hours_asked_for():
    [slot] = timeline_of([row(1200.0 * n) for n in range(36)], 2 * HOUR, ()).slots
    assert len(slot.spans) == 360
    assert (slot.busy, slot.loading, slot.waiting, slot.cost) == pytest.approx((7 * HOUR, 2 * HOUR, HOUR, 20))
    assert slot.jobs == pytest.approx({"one": 5 * HOUR, "two": 5 * HOUR})


def test_each_column_of_a_large_farm_has_its_own_time_and_jobs():
    quiet = [[0, 600 * TICKS, 0, 0, 0, 0, 600 * TICKS], [900 * TICKS, 1200 * TICKS, 0, 0, 0, 0, 300 * TICKS]]
    rows = [row(1200.0 * n) for n in range(35)] + [TimelineRow(42000.0, row(0).slot, 43200.0, 2.0, pack([[""], quiet]))]
    *mixed, before, after = timeline_of(rows, 0, ()).slots[0].spans
    assert {(span.end - span.start, span.busy, span.loading, *sorted(span.jobs)) for span in mixed} == {
        (120, 84, 24, "one", "two")
    }
    assert [(span.start, span.end, span.jobs) for span in (before, after)] == [(42000, 42600, []), (42900, 43200, [])]


def test_flower_gets_each_different_error_with_its_keys_and_without_prompts():
    def failed(number, error):
        inputs = {"prompt": f"it's\n{number}", "negative_prompt": "a", "lora": "ink.safetensors"}
        return TaskInvocation((number, 0), b"", 1, inputs), Failure("node", False, error.format(**inputs), "Traceback")

    errors = ["bad {prompt}", "bad {prompt}", "no {lora} for {prompt!r}", "a \ud800", "fourth", "fifth"]
    assert errors_of([failed(*each) for each in enumerate(errors)]) == (
        'key=[0, 0] and 1 more: bad <prompt>; key=[2, 0]: no ink.safetensors for "<prompt>"; key=[3, 0]: a ?; '
        "and 2 other errors",
        "Traceback",
    )


def test_work_without_a_model_is_kept_apart_however_many_models_came_first():
    job = Job.model_construct(run=1, models=[ModelUsage(model=str(number)) for number in range(MOST_MODELS)])
    usage, node = RunUsage(1, job), SimpleNamespace(id="node")
    for number, model in enumerate(["one more", ""]):
        invocation = SimpleNamespace(node=node, trail=(number,), inputs={}, model=model)
        usage.add_blobs(invocation, [{"type": "image", "sha256": "a", "size": 1}])
    counted = {each["model"]: each["images"] for each in json.loads(usage.take_changes()["models"]) if each["images"]}
    assert counted == {OTHER: 1, "": 1}
