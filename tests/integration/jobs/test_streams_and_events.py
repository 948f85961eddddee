"""What flows while a job runs: assets, chunks, frames, pushed values, channels and events."""

import json
from collections import Counter

import pytest

import farm_nodes as nodes
import flowq
from flowq.protocol.errors import Conflict
from servers import wait_for


def live_events(farm, job_id):
    return [event for batch in farm.api.follow(job_id, recent=True) for event in batch]


def test_nested_and_listed_images_are_saved_once_each(farm):
    workflow = flowq.Workflow()
    workflow.output("book", workflow.add(nodes.nested, number=1))
    job = farm.run(workflow)
    assert [(a["node"], a["position"], a["metadata"]["number"]) for a in farm.api.manifest(job.id)] == [
        ("nested", position, position + 1) for position in range(3)
    ]
    assert [event["assets"] for event in farm.events(job.id, "generation_complete")] == [[1, 2, 3]]


def test_an_autosaved_generator_sends_a_generation_for_each_image(farm):
    workflow = flowq.Workflow()
    workflow.add(nodes.swatches, count=3)
    job = farm.run(workflow)
    generations = farm.events(job.id, "generation_complete")
    assert [(event["index"], event["frame"], event["assets"]) for event in generations] == [
        (i, i, [i + 1]) for i in range(3)
    ]


def test_chunks_flow_downstream_while_their_generator_still_runs(farm, bench):
    workflow = flowq.Workflow()
    spelled = workflow.add(nodes.spell, text="abc", wait_for=str(bench.gate))
    workflow.output("letters", workflow.add(nodes.touch, value=spelled["letter"], path=str(bench.gate)))
    job_id = farm.submit(workflow)
    events = live_events(farm, job_id)

    assert [(r["key"], r["chunk"], r["value"]) for r in farm.api.outputs(job_id)] == [
        ([], i, c) for i, c in enumerate("abc")
    ]
    shown = [
        (e["output_name"], e["value"], e["disposition"], e.get("done")) for e in events if e["type"] == "output_update"
    ]
    assert [update for update in shown if update[0] == "letters"] == [
        *(("letters", letter, "append", False) for letter in "abc"),
        ("letters", None, "append", True),
    ]
    assert [update for update in shown if update[0] != "letters"] == [("length", 3, "replace", None)]
    (generation,) = [e for e in events if e["type"] == "generation_complete" and e["node_id"] == "spell"]
    assert (generation["lineage_done"], generation["lineage_scope_closed"]) == (["never"], {"letter": 3})
    edges = {e["edge_id"]: (e["status"], e["counter"]) for e in events if e["type"] == "edge_update"}
    assert edges["spell:letter->touch:value"] == ("completed", 3)


def test_json_output_has_every_event_and_ends_with_the_job(farm):
    workflow = flowq.Workflow()
    workflow.add(nodes.talk, value=workflow.each(["é猫", 2**64 - 1]))
    workflow.save(farm.folder / "talk.json")
    printed = farm.flowq("run", "talk.json", "--json", env={"PYTHONIOENCODING": "ascii"}).stdout
    events = [json.loads(line) for line in printed.splitlines()]
    assert (events[-1]["type"], events[-1]["status"]) == ("job_update", "completed")
    assert [event for event in events if "job_seq" in event] == farm.events(events[0]["job_id"])
    of_last = [event for event in events if event.get("key") == [1]]
    assert [(event["type"], event.get("output_name")) for event in of_last] == [
        ("log_update", None),
        ("node_progress", None),
        ("output_update", "preview"),
        ("generation_complete", None),
        ("output_update", "output"),
    ]
    assert of_last[-1]["value"] == 2**64 - 1
    stored = Counter(event["type"] for event in farm.events(events[0]["job_id"]))
    assert stored.keys() == {"job_update", "node_update", "generation_complete"}


def test_a_channel_carries_messages_between_slots(farm):
    workflow = flowq.Workflow()
    workflow.add(nodes.listen)
    workflow.add(nodes.announce, words=["a", "b"])
    assert farm.values(farm.run(workflow).id, "listen") == [["a", "b"]]


def test_frames_beyond_the_window_come_back_from_sql_in_order(farm):
    workflow = flowq.Workflow()
    workflow.output("all", workflow.collect(workflow.add(nodes.add, a=workflow.add(nodes.count, up_to=600))))
    assert farm.values(farm.run(workflow, window=50).id) == [list(range(600))]


def test_pushed_values_become_items_in_push_order(farm):
    workflow = flowq.Workflow()
    workflow.add(nodes.add, a=workflow.add("flowq.input.Stream", name="numbers"), b=1)
    job_id = farm.submit(workflow)
    farm.api.push(job_id, "numbers", [5, 6])
    wait_for(lambda: farm.values(job_id) == [6, 7])
    assert farm.api.push(job_id, "numbers", [6, 7], start=1, end=True) == 3
    assert (farm.wait(job_id).status, farm.values(job_id)) == ("completed", [6, 7, 8])
    with pytest.raises(Conflict, match="has ended"):
        farm.api.push(job_id, "numbers", [9])
