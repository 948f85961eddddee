"""A generator takes the manifest's names, and whatever else is set in vain is warned of."""

import json

import pytest

import flowq
from flowq.client.submitting import KnownNodes, prepare_job
from flowq.farm.interface import Submission
from flowq.graph.builder import graph_of
from flowq.nodes.generation.generators import text_to_image
from flowq.protocol.jobs import JobOptions
from served_farm import document

TEXT, IMAGE = "nodetool.image.TextToImage", "nodetool.image.ImageToImage"
SMALL = {"model": "procedural", "prompt": "dunes", "width": 16, "height": 16}


def drawing(node=TEXT, **inputs):
    workflow = flowq.Workflow()
    workflow.add(node, id="draw", **SMALL | inputs)
    return workflow


def prepared(workflow, params=None, **options):
    nodes = KnownNodes(dict)
    return prepare_job(graph_of(workflow), params or {}, nodes, job_id="job", options=JobOptions(), **options)


def drawn(farm, job_id, *names):
    assert farm.wait(job_id).status == "completed"
    return [tuple(image["metadata"][name] for name in names) for image in farm.values(job_id)]


def test_steps_and_guidance_are_drawn_with_from_python_and_http(farm):
    job = farm.client.submit(drawing(text_to_image, steps=5, guidance=2))
    answer = farm.send(drawing(steps=6, guidance=0))
    assert drawn(farm, job.id, "steps", "guidance") == [(5, 2)]
    assert drawn(farm, answer["id"], "steps", "guidance") == [(6, 0)]
    assert answer["warnings"] == []


def test_aliases_serve_edges_parameters_control_events_and_a_redrawn_size(farm):
    workflow = flowq.Workflow()
    first = workflow.add(TEXT, **SMALL)
    steps, guidance = workflow.each([3, 4]), workflow.input("guidance_scale", 1.0)
    second = workflow.add(IMAGE, image=first, model="procedural", steps=steps, guidance=guidance, width=24, height=8)
    workflow.output("second", second)
    job = farm.send(workflow, params={"guidance": 2.5})
    assert drawn(farm, job["id"], "steps", "guidance", "width", "height") == [(3, 2.5, 24, 8), (4, 2.5, 24, 8)]

    workflow = flowq.Workflow()
    events = workflow.each([{"steps": 7}, {"steps": 8, "num_inference_steps": 9}])
    workflow.control(events, workflow.add(TEXT, **SMALL, num_inference_steps=2))
    result = farm.wait(farm.submit(workflow, retries=0))
    assert [image["metadata"]["steps"] for image in farm.values(result.id)] == [7]
    assert ["steps" in failure["error"] for failure in farm.api.failures(result.id)] == [True]


def test_a_job_that_was_stored_with_an_ignored_alias_draws_as_it_did(farm):
    graph = graph_of(drawing(steps=5))
    stored = Submission("stored", graph, {TEXT: KnownNodes(dict)[TEXT]}, JobOptions())
    farm.api.submit(stored)
    assert drawn(farm, "stored", "steps") == [(30,)]
    assert farm.api.resume("stored").workflow_id == stored.workflow_id
    assert drawn(farm, "stored", "steps") == [(30,)]
    assert "flowq resume stored" in farm.send(drawing(steps=5), 409, job_id="stored")


def test_both_spellings_are_one_workflow_and_one_without_aliases_keeps_its_id():
    def id_of(workflow):
        return prepared(workflow).submission.workflow_id

    plain = drawing(num_inference_steps=5)
    assert id_of(drawing(steps=5)) == id_of(drawing(steps=5, num_inference_steps=5)) == id_of(plain)
    for workflow in (plain, drawing(steps=None)):
        assert id_of(workflow) == Submission("job", graph_of(workflow), {}, JobOptions()).workflow_id


@pytest.mark.parametrize("wired", [(), ("steps",), ("num_inference_steps",), ("steps", "num_inference_steps")])
def test_a_name_that_contradicts_its_alias_is_refused(wired):
    workflow = flowq.Workflow()
    given = {"steps": 5, "num_inference_steps": 6}
    workflow.add(TEXT, **SMALL, **given | {name: workflow.input(f"my_{name}", 7) for name in wired})
    with pytest.raises(flowq.FlowqError, match='"steps" is another name for "num_inference_steps"'):
        prepared(workflow)


def test_a_parameter_that_contradicts_its_alias_and_an_alias_out_of_range_are_refused():
    workflow = flowq.Workflow()
    workflow.add(TEXT, **SMALL, steps=workflow.input("steps", 7))
    with pytest.raises(flowq.FlowqError, match='"num_inference_steps" is another name for "steps"'):
        prepared(workflow, {"steps": 1, "num_inference_steps": 2})
    with pytest.raises(flowq.FlowqError, match="from 1 to 1000"):
        prepared(drawing(steps=0))


def test_settings_that_nothing_reads_are_warned_of(tmp_path):
    (table := tmp_path / "table.csv").write_text("prompt,steps\na,1\nb,many\n")
    workflow = drawing(timeout_seconds=30, entities=[])
    workflow.add("flowq.table.Rows", id="rows", table=table, skip_bad_rows=True).configure(tags="gpu")
    saved = document(workflow) | {"params": {"colour": "red"}}
    (path := tmp_path / "saved.json").write_text(json.dumps(saved))
    warnings = prepared(flowq.Workflow.load(path), model="other").plan.warnings
    expected = ['"timeout_seconds"', '"tags" have no effect', '"colour"', '"other" is not used', "skipped 1 bad row"]
    assert [sum(part in warning for warning in warnings) for part in expected] == [1] * len(warnings) == [1] * 5
    assert prepared(drawing(model=""), model="procedural").plan.warnings == []
