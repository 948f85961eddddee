"""Loops and subgraphs in real jobs: whatever reads a plan or a job's record must cope with them."""

import json
from graphlib import TopologicalSorter

import httpx
import pytest

import flowq
import looping_nodes
from farms import url_of
from flowq.graph.builder import graph_of
from servers import wait_for

TOKEN = "for-the-loops"
PASSES = [[row, number] for row in range(2) for number in range(3)]


@pytest.fixture(scope="module")
def farm(make_shared_farm):
    farm = make_shared_farm(None, [looping_nodes.__file__], FLOWQ_TOKEN=TOKEN)
    farm.leader = farm.coordinator("--port", 0)
    farm.worker()
    farm.wait_for_slots(1)
    headers = {"Authorization": f"Bearer {TOKEN}"}
    with httpx.Client(base_url=f"{url_of(farm.leader)}/api", headers=headers, timeout=120) as farm.http:
        yield farm


def redrawing(folder, prompts=("a fox", "an owl"), *, seeded=False):
    flow = flowq.Workflow()
    loop = flow.loop(prompt := flow.each(prompts), id="again")
    image = flow.add("nodetool.image.TextToImage", id="draw", model="procedural", prompt=prompt, width=32, height=32)
    image.set(seed=loop["index"]) if seeded else flow.order(loop, image)
    again = flow.add(looping_nodes.check, image=image, number=loop["index"], folder=str(folder))
    flow.output("final", loop.set(next=image, condition=again)["done"])
    return flow


def drawings(farm, job_id):
    return [event for event in farm.events(job_id, "generation_complete") if event["node_id"] == "draw"]


def finals(farm, job_id):
    return [asset for asset in farm.api.manifest(job_id) if asset["node"] == "output_final"]


def get(farm, path):
    return farm.http.get(path).raise_for_status().json()


def test_every_pass_is_drawn_anew_and_the_call_graph_leads_through_all_of_them(farm, tmp_path):
    job = farm.run(redrawing(tmp_path), seed=1)
    drawn = {tuple(event["key"]): event for event in drawings(farm, job.id)}
    assert len({event["outputs"]["output"]["sha256"] for event in drawn.values() if event["worker"]}) == 6
    assert {node.node_id: (node.done, node.total) for node in job.progress.nodes}["draw"] == (6, 6)
    final = finals(farm, job.id)[1]
    assert final["sha256"] == drawn[1, 2]["outputs"]["output"]["sha256"]

    calls = get(farm, f"/jobs/{job.id}/assets/{final['number']}/chain")["calls"]
    ids = [call["id"] for call in calls]
    assert [each for each in ids if each.startswith("draw")] == ["draw@1.2", "draw@1.1", "draw@1.0"]
    assert all(ids.index(need["call"]) > ids.index(call["id"]) for call in calls for need in call["needs"])

    needs = {}
    for edge in get(farm, f"/jobs/{job.id}/call-graph")["edges"]:
        if edge["attributes"]["edgeType"] == "depends_on":
            needs.setdefault(edge["source"], set()).add(edge["target"])
    assert needs["again@0"] == {"draw@0.2", "check@0.2"} and needs["again@0.1/loop"] == {"draw@0.0", "check@0.0"}
    assert len(list(TopologicalSorter(needs).static_order())) > 20

    back = [edge for edge in get(farm, f"/jobs/{job.id}/graph")["edges"] if edge["back"]]
    assert [(edge["source"], edge["target_handle"]) for edge in back] == [("draw", "next"), ("check", "condition")]


@pytest.mark.parametrize(("policy", "finished"), [("continue", [[1]]), ("skip", [[1]]), ("abort", [])])
def test_a_failed_pass_follows_the_policy_and_a_resume_goes_on_from_it(farm, tmp_path, policy, finished):
    (broken := tmp_path / "break-1").touch()
    job = farm.run(redrawing(tmp_path), on_error=policy, cache=False, window=1)
    assert (job.status, [(each["node"], each["key"]) for each in farm.api.failures(job.id)]) == (
        "failed",
        [("check", [0, 1])],
    )
    assert [asset["key"] for asset in finals(farm, job.id)] == finished
    broken.unlink()
    farm.api.resume(job.id)
    assert farm.wait(job.id).status == "completed"
    assert sorted(event["key"] for event in drawings(farm, job.id)) == PASSES
    assert [asset["metadata"]["passes"] for asset in finals(farm, job.id)] == [3, 3]


@pytest.mark.slow
def test_an_update_keeps_the_passes_of_rows_that_have_moved(farm, tmp_path):
    def run(prompts, *flags):
        redrawing(tmp_path, prompts, seeded=True).save(path := tmp_path / "flow.json")
        return farm.flowq("run", path, "--job-id=edited", "--out=edited", "--no-cache", *flags)

    run(["a fox", "an owl"])
    run(["an elk", "a fox", "an owl"], "--update")
    drawn = [event["properties"]["prompt"] for event in drawings(farm, "edited") if event["worker"]]
    assert sorted(drawn) == ["a fox"] * 3 + ["an elk"] * 3 + ["an owl"] * 3
    lines = [line for line in farm.lines("edited/manifest.jsonl") if "passes" in line]
    assert [(line["key"], line["prompt"]) for line in lines] == [([0], "an elk"), ([1], "a fox"), ([2], "an owl")]


def test_a_redo_of_a_final_image_draws_only_its_last_pass_again(farm, tmp_path):
    job = farm.run(redrawing(tmp_path), cache=False)
    before = finals(farm, job.id)
    marks = {"mark": "rejected", "images": [before[1]["number"]]}
    farm.http.post(f"/jobs/{job.id}/marks", json=marks).raise_for_status()
    farm.http.post(f"/jobs/{job.id}/redo").raise_for_status()
    assert farm.wait(job.id).status == "completed"
    assert [event["key"] for event in drawings(farm, job.id)][len(PASSES) :] == [[1, 2]]
    assert [new["sha256"] == old["sha256"] for new, old in zip(finals(farm, job.id), before, strict=True)] == [
        True,
        False,
    ]


def test_a_loop_in_a_subgraph_runs_from_a_file_sent_over_http(farm, tmp_path):
    inner = json.loads(json.dumps(graph_of(redrawing(tmp_path)).document()).replace("procedural", ""))
    node = {"id": "a b", "type": "nodetool.workflows.subgraph.Subgraph", "data": {"graph": inner}}
    sent = farm.http.post("/jobs", json={"graph": {"nodes": [node]}, "model": "procedural"}).raise_for_status().json()
    assert farm.wait(sent["id"]).status == "completed"
    assert [line["name"] for line in farm.api.outputs(sent["id"])] == ["a b", "a b"]
    [*_, final] = farm.api.manifest(sent["id"])
    calls = get(farm, f"/jobs/{sent['id']}/assets/{final['number']}/chain")["calls"]
    assert "a b%2Fdraw@1.0" in [call["id"] for call in calls]


@pytest.mark.slow
def test_a_coordinator_that_takes_over_in_the_middle_of_a_loop_draws_no_pass_again(farm, tmp_path):
    """The last of this module, since the API goes with the first coordinator."""
    (held := tmp_path / "hold-1").touch()
    job_id = farm.submit(redrawing(tmp_path), cache=False)
    wait_for(lambda: any(asset["key"][1] == 1 for asset in farm.api.manifest(job_id)), 120, farm.logs)
    farm.leader.terminate()
    farm.leader.wait()
    farm.coordinator()
    held.unlink()
    job = farm.wait(job_id)
    assert (job.status, job.run) == ("completed", 1)
    assert sorted(event["key"] for event in drawings(farm, job_id)) == PASSES
    assert len(finals(farm, job_id)) == 2
