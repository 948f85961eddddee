"""A lost CUDA context and a load that runs out of memory, in a real slot with a user's nodes."""

import pytest

import card_nodes
import flowq

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def farm(make_shared_farm):
    farm = make_shared_farm(packs=[card_nodes.__file__])
    farm.coordinator(packs=[])
    farm.worker()
    farm.wait_for_slots(1)
    return farm


def each(node, count, **inputs):
    workflow = flowq.Workflow()
    workflow.add(node, id="work", value=workflow.each(range(count)), **inputs)
    return workflow


def test_a_lost_context_replaces_the_process_and_costs_no_item_a_retry(farm, tmp_path):
    job = farm.run(each(card_nodes.draw, 24, bad=9, once=str(tmp_path / "once")))

    assert job.status == "completed", farm.logs()
    values, pids = zip(*farm.values(job.id), strict=True)
    assert values == tuple(range(24))
    assert len(set(pids)) == 2
    assert {event["attempt"] for event in farm.events(job.id, "generation_complete")} == {1}


def test_an_item_that_always_loses_the_context_fails_alone(farm):
    job = farm.run(each(card_nodes.draw, 12, bad=5))

    [failure] = farm.api.failures(job.id)
    assert (list(failure["key"]), "illegal memory access" in failure["error"]) == ([5], True)
    assert [value for value, _ in farm.values(job.id)] == [n for n in range(12) if n != 5]


def test_a_load_that_runs_out_of_memory_is_not_tried_again_with_smaller_batches(farm, tmp_path):
    job = farm.run(each(card_nodes.load, 8, model="huge", diary=str(diary := tmp_path / "diary")))

    assert job.failures == 8
    assert sum(map(int, diary.read_text().split())) == 8, "Each item waited for one load."
