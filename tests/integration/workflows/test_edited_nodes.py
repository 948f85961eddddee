"""A pack is edited under a farm. Its old code never runs in silence, and the cache serves only what was asked for."""

import os
import signal
from types import SimpleNamespace

import httpx
import psutil
import pytest

import flowq
from editions import as_the_release_left_it, described, finish, reused, submit
from farms import url_of
from flowq.graph.builder import graph_of
from flowq.protocol.identity import cache_key
from flowq.store import tables
from servers import wait_for

PACK = """
import os, pathlib, time
import flowq

@flowq.node("edit.Default", cache=True)
def default(value: int, factor: int = {n}) -> int:
    return value * factor

def _helper(value):
    return value * {n}

@flowq.node("edit.Body", cache=True)
def body(value: int) -> int:
    return _helper(value)

@flowq.node("edit.Versioned", cache=True, version={n})
def versioned(value: int) -> int:
    return value * {n}

@flowq.node("edit.Gains", cache=True)
def gains(value: int{gained}) -> int:
    return value + locals().get("extra", 0)

@flowq.node("edit.Slow")
def slow(value: int, gate: str) -> int:
    pathlib.Path(gate + ".pid").write_text(str(os.getpid()))
    while not os.path.exists(gate):
        time.sleep(0.01)
    return value * {n}

@flowq.node("edit.Reads", cache=True)
def reads(what: str, ctx: flowq.Context) -> str:
    ctx.log("Neither this nor the progress is a reading.")
    ctx.progress(1, 1)
    return str(getattr(ctx, what))

@flowq.node("edit.JobSeed", cache=True)
def job_seed(value: int, ctx: flowq.Context) -> int:
    return ctx.job_seed

@flowq.stream_node("edit.Sum", inputs=["value"], outputs={{"output": flowq.aggregate("value")}})
async def total(inputs, outputs):
    await outputs.emit("output", {n} * sum([value async for value in inputs.stream("value")]))
"""
OLD, NEW = PACK.format(n=1, gained=""), PACK.format(n=2, gained=", extra: int = 0")


def flow(node, value=5, **inputs):
    workflow = flowq.Workflow()
    workflow.add(f"edit.{node}", id="node", value=value, **inputs)
    return workflow


def summing():
    workflow = flowq.Workflow()
    workflow.add("edit.Sum", value=workflow.each([1, 2]))
    return workflow


def run(farm, workflow, nodes=None, **options):
    job_id = submit(farm, workflow, nodes, **options)
    warnings = finish(farm, job_id)
    assert farm.api.job(job_id).status == "completed", farm.logs()
    return SimpleNamespace(id=job_id, values=farm.values(job_id), reused=reused(farm, job_id), warnings=warnings)


def waiting_for(farm, job_id, words):
    return wait_for(lambda: [r for r in farm.api.job(job_id).progress.waiting_for if words in r], what=farm.logs)[0]


@pytest.fixture(scope="module")
def story(make_shared_farm, postgres):
    """A farm runs the old pack, which is then edited. At the end its worker is restarted, and its coordinator not."""
    farm = make_shared_farm(postgres.new_database())
    (pack := farm.folder / "pack.py").write_text(OLD)
    old, new, gate = described(farm.folder, OLD), described(farm.folder, NEW), farm.folder / "gate"
    seen = SimpleNamespace(farm=farm, old=old, new=new)
    farm.coordinator(packs=[pack])
    worker = farm.worker(packs=[pack])
    for node in ("Default", "Body", "Versioned", "Gains"):
        assert run(farm, flow(node), old, job_id=node).values == [5]
    run(farm, flow("Versioned", 6), old, job_id="uncached", cache=False)
    assert run(farm, summing(), old).values == [3]

    seen.crashed = submit(farm, flow("Slow", gate=str(gate)), old)
    noted = gate.with_suffix(".pid")
    pid = int(wait_for(lambda: noted.exists() and noted.read_text(), what=farm.logs))
    pack.write_text(NEW)
    slot = psutil.Process(pid).ppid()
    os.kill(pid, signal.SIGKILL)
    second = wait_for(lambda: (text := noted.read_text()) != str(pid) and text, what=farm.logs)
    os.kill(slot, signal.SIGKILL)
    wait_for(lambda: noted.read_text() not in ("", second), what=farm.logs)
    gate.touch()
    farm.wait(seen.crashed)

    seen.unaware = run(farm, flow("Body", 7))
    seen.unaware_of_stream = run(farm, summing())
    seen.default, seen.body = submit(farm, flow("Default"), new), submit(farm, flow("Body", 8), new)
    seen.reasons = [waiting_for(farm, job_id, "The slots have") for job_id in (seen.default, seen.body)]
    worker.terminate()
    worker.wait()
    farm.wait_for_slots(0)
    seen.unfinished = submit(farm, flow("Gains", 9), old)
    wait_for(lambda: farm.api.job(seen.unfinished).status == "running")
    farm.worker(packs=[pack])
    seen.unfinished_warnings = finish(farm, seen.unfinished)
    return seen


def test_a_slot_that_restarts_in_the_middle_of_a_job_runs_the_code_that_the_job_began_with(story):
    assert story.farm.values(story.crashed) == [5]


def test_an_edited_node_waits_for_a_worker_that_has_the_edit_and_says_so(story):
    assert 'another default for "factor"' in story.reasons[0]
    assert "other source code. Restart the workers" in story.reasons[1]
    for job_id, value in ((story.default, 10), (story.body, 16)):
        story.farm.wait(job_id)
        assert story.farm.values(job_id) == [value]
    again = run(story.farm, flow("Default"), story.new)
    assert (again.values, again.reused, again.warnings) == ([10], 1, [])


def test_a_submitter_without_the_pack_is_warned_that_the_farm_runs_it_as_it_was(story):
    assert (story.unaware.values, story.unaware_of_stream.values) == ([7], [3])
    assert "edit.Body has been edited since a worker loaded it" in story.unaware.warnings[0]
    assert "restart the coordinator" in story.unaware_of_stream.warnings[0]


def test_an_edited_stream_node_is_refused_by_a_coordinator_that_has_the_old_one(story):
    job = story.farm.wait(submit(story.farm, summing(), story.new))
    assert (job.status, story.farm.values(job.id)) == ("failed", [])
    assert "other source code, unlike the job. Restart the coordinator" in job.error


def test_results_of_an_old_source_come_with_a_warning_each_time(story):
    for job_id in (None, None, "Body"):
        served = run(story.farm, flow("Body"), story.new, job_id=job_id)
        assert (served.values, served.reused, len(served.warnings)) == ([5], 1, 1)
        assert "edit.Body has changed but its version is still 1" in served.warnings[0]


def test_a_new_version_is_a_miss_in_the_cache(story):
    assert run(story.farm, flow("Versioned"), story.new).values == [10]


def test_a_key_does_not_find_the_result_that_replaced_its_own(story):
    """Its job ran again with another default, after a run in which that result did not hold."""
    farm = story.farm
    made = run(farm, flow("Default", 13), story.new)
    with farm.api.database.write() as connection:
        key = cache_key(story.old["edit.Default"], {"value": 13}, None)
        connection.execute(tables.cache.update().where(tables.cache.c.job == farm.api.serial(made.id)), {"key": key})
    job_id = submit(farm, flow("Default", 13), story.old)
    waiting_for(farm, job_id, 'another default for "factor"')
    farm.api.stop(job_id, "cancel")


def test_a_new_version_redoes_a_jobs_own_results(story):
    assert run(story.farm, flow("Versioned", 6), story.new, job_id="uncached", cache=False).values == [12]


def test_a_node_that_gains_an_input_finds_its_results_and_its_unfinished_job_a_slot(story):
    farm = story.farm
    assert "has gained inputs since the job began" in story.unfinished_warnings[0]
    assert farm.values(story.unfinished) == [9]
    found = [
        run(farm, flow("Gains"), story.new),
        run(farm, flow("Gains", extra=0), story.new),
        run(farm, flow("Gains"), story.new, job_id="Gains", cache=False),
        run(farm, flow("Gains", extra=1), story.new),
    ]
    assert [(each.values, each.reused) for each in found] == [([5], 1), ([5], 1), ([5], 1), ([6], 0)]


def test_neither_a_gained_inputs_new_default_nor_its_removal_is_run_by_the_code_before(story):
    farm = story.farm
    run(farm, flow("Gains"), story.new)
    changed = submit(farm, flow("Gains"), described(farm.folder, NEW.replace("extra: int = 0", "extra: int = 3")))
    removed = submit(farm, flow("Gains", 11), story.old)
    for job_id, reason in ((changed, 'another default for "extra"'), (removed, "have other inputs")):
        waiting_for(farm, job_id, reason)
        farm.api.stop(job_id, "cancel")


def reading(what, node="node", items=1):
    """The last item reads `what`."""
    workflow = flowq.Workflow()
    workflow.add("edit.Reads", id=node, what=workflow.each(["attempt"] * (items - 1) + [what]))
    return workflow


@pytest.mark.parametrize(
    ("what", "other", "seed", "expected"),
    [("job_seed", {}, 2, "2"), ("node", {"node": "renamed"}, 1, "renamed"), ("key", {"items": 2}, 1, "(1,)")],
)
def test_a_result_is_reused_only_where_what_it_read_of_its_context_is_the_same(story, what, other, seed, expected):
    first, same = (run(story.farm, reading(what), story.new, seed=1) for _ in range(2))
    assert (same.values, first.reused, same.reused) == (first.values, 0, 1)
    assert run(story.farm, reading(what, **other), story.new, seed=seed).values[-1] == expected


def test_a_result_that_read_only_its_device_is_reused_anywhere(story):
    run(story.farm, reading("device"), story.new, seed=1)
    assert run(story.farm, reading("device", node="renamed"), story.new, seed=2).reused == 1


def test_a_result_that_read_its_jobs_id_is_no_other_jobs(story):
    for job_id in ("first", "second"):
        made = run(story.farm, reading("job"), story.new, job_id=job_id)
        assert made.values == [job_id]
        assert "not cached, since it reads ctx.job" in made.warnings[0]


@pytest.mark.parametrize(("value", "seeds", "found"), [(1, [2], [0]), (2, [1, 2], [1, 0])])
def test_what_the_release_cached_without_the_jobs_seed_serves_only_that_seed(story, value, seeds, found):
    first = run(story.farm, flow("JobSeed", value), story.new, seed=1)
    as_the_release_left_it(story.farm, first.id, cache_key(story.new["edit.JobSeed"], {"value": value}, None))
    later = [run(story.farm, flow("JobSeed", value), story.new, seed=seed) for seed in seeds]
    assert [(each.values[0], each.reused) for each in later] == list(zip(seeds, found, strict=True))


@pytest.mark.slow
def test_flowq_up_refuses_an_edited_node_from_every_caller_and_runs_the_others(shell):
    (pack := shell.folder / "pack.py").write_text(OLD)
    (shell.folder / "copy.py").write_text(NEW)
    flow("Default").save(shell.folder / "default.json")
    flow("JobSeed").save(shell.folder / "same.json")
    url = url_of(shell.start("up", "--workers", 1, "--nodes", "pack.py", "--port", 0, env={"FLOWQ_TOKEN": "t" * 32}))
    with httpx.Client(base_url=url, headers={"Authorization": f"Bearer {'t' * 32}"}, timeout=60) as http:
        wait_for(lambda: "idle" in http.get("/api/workers").text, what=shell.logs)
        remote = {"FLOWQ_URL": url, "FLOWQ_TOKEN": "t" * 32}
        said = shell.flowq("run", "default.json", "--nodes", "copy.py", status=2, env=remote).stderr
        assert 'it has another default for "factor". Restart' in said

        pack.write_text(NEW)
        for packs in (["--nodes", "pack.py"], []):
            said = shell.flowq("run", "default.json", *packs, status=2).stderr
            assert "edit.Default has been edited since it started. Restart `flowq up`" in said
        for workflow in (flow("Default"), summing()):
            answer = http.post("/api/jobs", json={"graph": graph_of(workflow).document()})
            assert answer.status_code in (400, 422)
            assert "has been edited since it was loaded" in answer.text
    shell.flowq("run", "same.json", "--nodes", "pack.py")
