"""A job's time left, and the bounded counts behind metrics and costs."""

import json
from types import SimpleNamespace

from flowq.coordinator.core.node_metrics import MOST_PAIRS, NodeMetrics
from flowq.coordinator.core.recording.usage import MOST_MODELS, RunUsage
from flowq.coordinator.core.runs.estimate import Estimator
from flowq.protocol.farm import OTHER
from flowq.protocol.jobs import Job, ModelUsage, NodeProgress

HOUR = 3600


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


def test_work_without_a_model_is_kept_apart_however_many_models_came_first():
    job = Job.model_construct(run=1, models=[ModelUsage(model=str(number)) for number in range(MOST_MODELS)])
    usage, node = RunUsage(1, job), SimpleNamespace(id="node")
    for number, model in enumerate(["one more", ""]):
        invocation = SimpleNamespace(node=node, trail=(number,), inputs={}, model=model)
        usage.add_blobs(invocation, [{"type": "image", "sha256": "a", "size": 1}])
    counted = {each["model"]: each["images"] for each in json.loads(usage.take_changes()["models"]) if each["images"]}
    assert counted == {OTHER: 1, "": 1}
