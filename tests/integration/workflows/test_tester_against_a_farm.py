"""flowq.NodeTester must not drift from a slot, so the same nodes get the same inputs from both."""

import pytest

import flowq
import tested_nodes as nodes
from flowq.client.result import result_of
from servers import wait_for

SEED, NUMBERS = 7, [1, 2, 3]
SHARED = {nodes.plain: {"box": {"corner": [1, 2], "shade": 200}, "sizes": ["5"]}}


@pytest.fixture(scope="module")
def farm(make_shared_farm):
    farm = make_shared_farm(packs=[nodes.__file__])
    farm.coordinator()
    farm.worker()
    return farm


def on_the_farm(farm, node, **inputs):
    flow = flowq.Workflow()
    flow.add(node, number=flow.each(NUMBERS), **inputs)
    job = farm.run(flow, seed=SEED)
    return result_of(farm.api, job, [])


def in_the_tester(node):
    tester = flowq.NodeTester(node, seed=SEED)
    return tester, tester.call_each([{"number": number} for number in NUMBERS], **SHARED.get(node, {}))


def saved(farm, result):
    return sorted(asset["sha256"] for asset in farm.api.assets(result.job_id))


@pytest.mark.parametrize("node", [nodes.model, nodes.batch], ids=["async with a model", "batch"])
def test_a_node_sees_the_same_context_and_gives_the_same_values(farm, node):
    [on_slot] = on_the_farm(farm, node).outputs.values()
    assert in_the_tester(node)[1] == on_slot and len(on_slot) == 3


def test_conversions_saved_images_and_notices_are_the_same(farm):
    result, (tester, values) = on_the_farm(farm, nodes.plain, **SHARED[nodes.plain]), in_the_tester(nodes.plain)
    assert values == result.outputs["plain"]
    assert values[0]["types"] == "(1.0, Box(corner=(1, 2), shade=<Shade.LIGHT: 200>), [5])"
    assert sorted(image.sha256 for image in tester.saved) == saved(farm, result) and len(tester.saved) == 3

    batches = farm.api.follow(result.job_id, recent=True)
    events = [event for batch in batches for event in batch if event.get("node_id") == "plain"]
    logs = [event for event in events if event["type"] == "log_update"]
    assert tester.logs == [event["content"] for event in logs] and len(logs) == 6
    assert tester.warnings == [event["content"] for event in logs if event["severity"] == "warning"]
    assert tester.previews == [event["value"] for event in events if event.get("output_name") == "preview"]
    assert tester.progress == [
        (e["progress"], e["total"]) for e in events if e["type"] == "node_progress" and "key" in e
    ]


def test_a_generators_frames_are_the_same(farm):
    outputs, (_, calls) = on_the_farm(farm, nodes.frames).outputs, in_the_tester(nodes.frames)
    for handle in ("part", "total"):
        assert [frame[handle] for call in calls for frame in call if handle in frame] == outputs[f"frames.{handle}"]


def test_an_async_generators_images_have_the_same_bytes(farm):
    result, (tester, calls) = on_the_farm(farm, nodes.pictures), in_the_tester(nodes.pictures)
    assert [image for call in calls for image in call] == result.outputs["pictures"] == tester.saved
    assert sorted(image.sha256 for image in tester.saved) == saved(farm, result) and len(tester.saved) == 6


def test_the_errors_are_the_same(farm):
    raised = []
    for number in NUMBERS:
        with pytest.raises(flowq.PermanentError) as error:
            flowq.NodeTester(nodes.refusing).call(number=number)
        raised.append(str(error.value))
    failures = sorted(on_the_farm(farm, nodes.refusing).failures, key=lambda failure: failure["key"])
    assert raised == [failure["error"] for failure in failures]


def test_a_stream_node_gives_and_fails_the_same_items(farm):
    result, tester = on_the_farm(farm, nodes.stream, bad=3), flowq.NodeTester(nodes.stream, seed=SEED)
    outputs = tester.call(number=NUMBERS, bad=3)
    assert {f"stream.{handle}": values for handle, values in outputs.items()} == result.outputs
    assert tester.failures == {tuple(each["key"]): each["error"] for each in result.failures} == {(2,): "It is 3.0."}


def test_a_cancelled_node_hears_of_it_and_its_result_is_discarded(farm, tmp_path):
    flow = flowq.Workflow()
    flow.add(nodes.patient, diary=str(diary := tmp_path / "diary"))
    job_id = farm.submit(flow)
    wait_for(diary.exists, 120, farm.logs)
    farm.api.stop(job_id, "cancel")
    wait_for(lambda: diary.read_text() == "cancelled", 60, farm.logs)
    assert farm.wait(job_id).status == "cancelled" and not farm.values(job_id)

    diary.unlink()
    (tester := flowq.NodeTester(nodes.patient)).cancel(after=3)
    assert tester.call(diary=diary) is None
    assert diary.read_text() == "cancelled"
