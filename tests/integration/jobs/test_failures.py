"""Retries, failure policies and limits, and what resuming a failed job runs."""

import farm_nodes as nodes
import flowq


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
