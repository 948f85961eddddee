"""Retries, policies, pausing, resuming, the cache, events and pruning, on one real farm."""

import json
import os
import time
from collections import Counter
from pathlib import Path

import pytest

import farm_nodes as nodes
import flowq
from flowq.protocol.errors import Conflict, NotFound
from servers import wait_for


@pytest.fixture(scope="module")
def farm(make_shared_farm, postgres):
    farm = make_shared_farm(postgres.new_database(), [nodes.__file__])
    farm.coordinator()
    farm.worker(slots=2)
    farm.wait_for_slots(2)
    return farm


class Bench:
    """The files through which a test steers its nodes and sees what they ran."""

    def __init__(self, folder):
        self.log, self.faults, self.gate = str(folder / "log"), folder / "faults", folder / "gate"
        self.faults.mkdir()

    def ran(self):
        """Since the last call."""
        log = Path(self.log)
        ran = sorted(map(int, log.read_text().split())) if log.exists() else []
        log.unlink(missing_ok=True)
        return ran

    def logged(self, workflow, value, **inputs):
        return workflow.add(nodes.logged, value=value, log=self.log, faults=str(self.faults), **inputs)

    def each_logged(self, values):
        workflow = flowq.Workflow()
        return workflow, self.logged(workflow, workflow.each(values))

    def cached(self, numbers, **inputs):
        workflow = flowq.Workflow()
        workflow.add(nodes.cached, number=workflow.each(numbers), log=self.log, faults=str(self.faults), **inputs)
        return workflow


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)


def live_events(farm, job_id):
    return [event for batch in farm.api.follow(job_id, recent=True) for event in batch]


def test_an_item_is_retried_with_growing_pauses_until_it_succeeds(farm, bench):
    (bench.faults / "1").write_text("2")
    job = farm.run(bench.each_logged([0, 1])[0])
    assert (job.status, farm.values(job.id), bench.ran()) == ("completed", [0, 1], [0, 1, 1, 1])
    first, last = farm.events(job.id, "generation_complete")
    assert (first["attempt"], last["attempt"]) == (1, 3)


def test_a_failed_item_is_named_with_its_inputs_error_and_attempts(farm, bench):
    (bench.faults / "1").write_text("always")
    (bench.faults / "2").write_text("permanently")
    bench.each_logged([0, 1, 2, 3])[0].save(farm.folder / "failing.json")

    said = farm.flowq("run", "failing.json", "--retries", 1, "--out", "failing", status=1).stdout

    failures = farm.lines("failing/failures.jsonl")
    assert [(f["node"], f["key"], f["inputs"]["value"], f["error"], f["attempts"]) for f in failures] == [
        ("logged", [1], 1, "RuntimeError: 1 is broken", 2),
        ("logged", [2], 2, "2 can never work", 1),
    ]
    assert "farm_nodes.py" in failures[0]["traceback"]
    assert [line["value"] for line in farm.lines("failing/outputs.jsonl")] == [0, 3]
    assert "logged [1] after 2 attempts: RuntimeError: 1 is broken" in said
    assert '"value": 2' in said
    assert "flowq resume" in said


def test_resume_runs_only_the_failed_item_and_what_depends_on_it(farm, bench):
    (bench.faults / "1").write_text("permanently")
    workflow, first = bench.each_logged([0, 1, 2])
    workflow.add(nodes.total, value=bench.logged(workflow, workflow.add(nodes.add, a=first, b=10)))
    job = farm.run(workflow)
    assert (job.status, farm.values(job.id), bench.ran()) == ("failed", [], [0, 1, 2, 10, 12])

    (bench.faults / "1").unlink()
    farm.flowq("resume", job.id, "--out", "resumed")

    assert bench.ran() == [1, 11]
    assert farm.lines("resumed/outputs.jsonl") == [{"name": "total", "key": [], "value": 33}]
    assert farm.lines("resumed/failures.jsonl") == []
    events = farm.events(job.id)
    assert [event["job_seq"] for event in events] == list(range(1, len(events) + 1))
    assert [event["index"] for event in events if event.get("node_id") == "logged" and "index" in event] == [0, 1, 2]


def test_a_recovered_item_supersedes_what_it_shifts_and_retires_what_is_no_longer_reached(farm, bench):
    (bench.faults / "10").write_text("permanently")
    workflow, item = bench.each_logged([10, 20, 30])
    item.configure(on_error="skip")
    kept = workflow.add("nodetool.control.Take", input_item=item, n=2)
    left, right = workflow.cross(kept, [1])
    workflow.add(nodes.pair_image, id="crossed", left=left, right=right)
    workflow.add(nodes.pair_image, id="taken", left=kept, right=0)
    workflow.output("unsaved", workflow.add(nodes.swatch, id="swatch", number=kept))
    job = farm.run(workflow)
    farm.flowq("export", job.id, "--out", "shifted")
    before = {line["file"]: line.get("pair") or line["number"] for line in farm.lines("shifted/manifest.jsonl")}
    assert (before["images/crossed-000000.png"], before["images/taken-000002.png"]) == ([20, 1], [30, 0])

    (bench.faults / "10").unlink()
    farm.flowq("resume", job.id, "--out", "shifted")

    after = {line["file"]: line.get("pair") or line["number"] for line in farm.lines("shifted/manifest.jsonl")}
    assert after == {
        "images/crossed-000000.png": [10, 1],
        "images/crossed-000001.png": [20, 1],
        "images/taken-000000.png": [10, 0],
        "images/taken-000001.png": [20, 0],
        "images/output_unsaved-000000.png": 10,
        "images/output_unsaved-000001.png": 20,
    }
    folder = farm.folder / "shifted"
    assert {f"images/{path.name}" for path in (folder / "images").iterdir()} == after.keys()
    assert flowq.Image.from_file(folder / "images/crossed-000000.png").to_pil().getpixel((0, 0)) == (10, 1, 0)
    assert [line["key"] for line in farm.lines("shifted/outputs.jsonl") if line["name"] == "taken"] == [[0], [1]]


def test_abort_stops_the_job_and_keeps_what_succeeded(farm, bench):
    workflow = flowq.Workflow()
    done = workflow.add(nodes.add, a=1)
    workflow.output("done", done)
    workflow.add(nodes.hold, value=done, until=str(bench.gate))
    workflow.add(nodes.refuse, value=done, bad=1)
    job = farm.run(workflow, on_error="abort")
    assert (job.status, job.failures, farm.values(job.id)) == ("failed", 1, [1])
    assert 'Node "refuse"' in job.error
    assert "1 will not do" in job.error


def test_fail_fast_gives_up_only_the_model_that_never_worked(farm, bench):
    (bench.faults / "bad").write_text("permanently")
    (bench.faults / "7").write_text("permanently")
    workflow = flowq.Workflow()
    model, value = workflow.cross(["bad", "good"], range(60))
    bench.logged(workflow, value, model=model)
    job = farm.run(workflow, fail_fast=3)
    failures = list(farm.api.failures(job.id))
    assert farm.values(job.id) == [value for value in range(60) if value != 7]
    assert len(failures) == 61
    unrun = [failure for failure in failures if failure["attempts"] == 0]
    assert len(unrun) >= 55
    assert 'failed 3 times with the model "bad"' in unrun[0]["error"]
    assert len(bench.ran()) == 120 - len(unrun)
    said = farm.flowq("status", job.id).stdout
    errors = ("attempt: bad can never work", "Not run", "[67] after 1 attempt: 7 can never work")
    groups, items = ([line for line in said.splitlines() if line.startswith(start)] for start in ("Group ", "Failed: "))
    assert ([sum(error in line for line in items) for error in errors], len(groups)) == ([2, 2, 1], 3)


def held_job(farm, bench):
    """Both slots are busy until the gate opens, and two more items wait."""
    workflow = flowq.Workflow()
    workflow.add(nodes.hold, value=workflow.each(range(4)), until=str(bench.gate), log=bench.log)
    job_id = farm.submit(workflow)
    wait_for(lambda: Path(bench.log).exists() and len(Path(bench.log).read_text().split()) == 2)
    return job_id


def test_pause_lets_running_work_finish_and_resume_does_the_rest(farm, bench):
    job_id = held_job(farm, bench)
    farm.api.stop(job_id, "pause")
    with pytest.raises(Conflict, match="still stopping"):
        farm.api.resume(job_id)
    # The coordinator has acted on the request once it has started a job that was submitted after it.
    probe = flowq.Workflow()
    probe.each([1])
    farm.run(probe)
    bench.gate.touch()
    assert (farm.wait(job_id).status, farm.values(job_id), bench.ran()) == ("paused", [0, 1], [0, 1])

    farm.api.resume(job_id)

    assert (farm.wait(job_id).status, farm.values(job_id), bench.ran()) == ("completed", [0, 1, 2, 3], [2, 3])


def test_what_a_cancelled_node_returns_is_not_a_result(farm, bench):
    job_id = held_job(farm, bench)
    assert "is cancelled" in farm.flowq("cancel", job_id).stdout
    assert farm.values(job_id) == []
    assert [(e["type"], e["status"]) for e in farm.events(job_id)[-2:]] == [
        ("node_update", "cancelled"),
        ("job_update", "cancelled"),
    ]
    assert "already ended" in farm.flowq("pause", job_id, status=2).stderr


def test_the_same_id_with_another_workflow_or_seed_is_refused(farm, bench):
    job = farm.run(bench.each_logged([1])[0], seed=None)
    assert farm.run(bench.each_logged([1])[0], job_id=job.id, seed=None).options.seed == job.options.seed
    with pytest.raises(Conflict, match="different workflow"):
        farm.submit(bench.each_logged([2])[0], job_id=job.id, seed=None)
    with pytest.raises(Conflict, match="different seed"):
        farm.submit(bench.each_logged([1])[0], job_id=job.id, seed=job.options.seed + 1)
    assert bench.ran() == [1]


def test_three_edited_rows_cost_three_rows_even_when_the_others_move(farm, bench):
    farm.run(bench.cached(range(10)))
    assert len(bench.ran()) == 10
    numbers = [50, *range(8), 51, 52]
    job = farm.run(bench.cached(numbers))
    assert bench.ran() == [50, 51, 52]
    assert [asset["metadata"]["number"] for asset in farm.api.manifest(job.id)] == numbers
    assert sorted(event["index"] for event in farm.events(job.id, "generation_complete")) == list(range(11))
    assert job.progress.nodes[-1].reused == 8
    farm.run(bench.cached(numbers), cache=False)
    assert len(bench.ran()) == 11


def test_a_failure_or_a_missing_blob_is_no_cache_hit(farm, bench):
    (bench.faults / "101").touch()
    job = farm.run(bench.cached([100, 101, 102]))
    bench.ran()
    (bench.faults / "101").unlink()
    farm.api.blobs.backend.path(next(farm.api.manifest(job.id))["sha256"]).unlink()
    assert farm.run(bench.cached([100, 101, 102])).status == "completed"
    assert bench.ran() == [100, 101]


def test_a_node_that_read_its_seed_is_cached_by_that_seed(farm, bench):
    for seed, ran in ((1, [5]), (1, []), (2, [5])):
        farm.run(bench.cached([5], seeded=True), seed=seed)
        assert bench.ran() == ran


def test_a_cached_generator_gives_all_its_frames_again(farm, bench):
    workflow = flowq.Workflow()
    workflow.add(nodes.cached_count, up_to=workflow.each([0, 3]), log=bench.log)
    assert [farm.values(farm.run(workflow).id) for _ in range(2)] == [[0, 1, 2], [0, 1, 2]]
    assert bench.ran() == [0, 3]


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


def test_a_limit_ends_the_job_and_names_the_node(farm):
    workflow = flowq.Workflow()
    item = workflow.each(range(100))
    workflow.add(nodes.add, a=item, b=workflow.add("nodetool.control.Count", input_item=item))
    job = farm.run(workflow, max_pending_keys=20, window=4)
    assert job.status == "failed"
    assert 'Node "add"' in job.error
    assert "--max-pending-keys" in job.error
    farm.flowq("resume", job.id, "--max-pending-keys", 200)
    assert farm.values(job.id) == list(range(100, 200))


def test_inputs_too_large_for_a_task_fail_their_item_alone(farm):
    workflow = flowq.Workflow()
    lists = workflow.add("nodetool.list.RepeatValue", value="x" * (1 << 20), times=workflow.each([1, 257]))
    workflow.add("nodetool.list.Length", values=workflow.add(nodes.talk, value=lists))
    job = farm.run(workflow)
    assert farm.values(job.id) == [1]
    assert [failure["error"][:26] for failure in farm.api.failures(job.id)] == ["Its inputs take 257 MB, an"]


def test_redis_keeps_nothing_of_jobs_that_have_ended(farm):
    workflow = flowq.Workflow()
    workflow.add(nodes.announce, words=["a"])
    workflow.add(nodes.add, a=workflow.each(range(500)))
    farm.run(workflow)
    redis = farm.valkey.client

    def leftovers():
        keys = {key.decode().removeprefix("flowq:default:") for key in redis.keys()}  # noqa: SIM118
        keys -= {"epoch", "slots", "catalogs", "view", *(() if redis.xlen("flowq:default:reports") else ["reports"])}
        return {key for key in keys if "_kombu.binding" not in key}

    wait_for(lambda: not leftovers(), what=leftovers)


def test_doctor_passes_a_healthy_farm_and_faults_an_evicting_redis(farm):
    assert "2 slots" in farm.flowq("doctor").stdout
    farm.valkey.client.config_set("maxmemory-policy", "allkeys-lru")
    try:
        assert "noeviction" in farm.flowq("doctor", status=1).stdout
    finally:
        farm.valkey.client.config_set("maxmemory-policy", "noeviction")


def test_prune_removes_old_jobs_and_only_the_blobs_that_nothing_needs(farm, bench):
    blobs = farm.api.blobs
    old, kept = farm.run(bench.cached([201, 202])), farm.run(bench.cached([202]))
    only_old, shared = (asset["sha256"] for asset in farm.api.manifest(old.id))
    stray, uncommitted = blobs.put(b"left by a dead worker"), blobs.put(b"just written by a worker")
    for blob in (only_old, shared, stray):
        os.utime(blobs.backend.path(blob), (time.time() - 7200,) * 2)
    bench.ran()
    running = held_job(farm, bench)
    assert "still active" in farm.flowq("prune", running, status=2).stderr

    assert farm.api.prune(None, [old.id], dry_run=True).blobs == 2
    assert "Removed 1 job and 2 blobs" in farm.flowq("prune", old.id).stdout

    assert [blobs.backend.path(blob).exists() for blob in (only_old, stray, shared, uncommitted)] == [
        False,
        False,
        True,
        True,
    ]
    with pytest.raises(NotFound):
        farm.api.job(old.id)
    assert kept.id in farm.api.prune(0).jobs
    bench.gate.touch()
    assert (farm.wait(running).status, [job.id for job in farm.api.jobs()]) == ("completed", [running])
