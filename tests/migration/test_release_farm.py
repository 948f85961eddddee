"""A farm that flowq 0.1.0's own commands left, on SQLite or on PostgreSQL, opens whole and redoes nothing."""

import hashlib
import json
from collections import Counter

import PIL.Image
import pytest

from commands import Terminal
from flowq.store import reading
from migration import studio
from migration.release_farm import unpack_farm
from servers import wait_for

POSTERS = ("approve", "caption", "frame", "swatches")
SUBJECTS = ("fox", "hare", "stoat", "elk", "moose", "wren", "robin", "crow", "owl", "heron")


@pytest.fixture(params=["sqlite", "postgresql"])
def stored(request, make_farm, tmp_path):
    """A terminal in the farm's folder, and what the release knew of each job. No coordinator runs yet."""
    url = request.getfixturevalue("postgres").new_database() if request.param == "postgresql" else None
    farm = make_farm(url, [studio.__file__], FLOWQ_HOME=str(tmp_path / ".flowq"))
    jobs = unpack_farm(tmp_path, url, farm.valkey.client)
    farm.folder = tmp_path
    return Terminal(tmp_path, farm), jobs


def command_of(job, job_id=None):
    """With the pack that this process has loaded, and perhaps under another id."""
    *words, _, old_id, _, _ = [studio.__file__ if word == "studio.py" else word for word in job["command"]]
    return [*words, "--job-id", job_id or old_id, "--out", f"out/{job_id or old_id}"]


def part_like(now, then):
    """What `now` has of the fields of `then`, at any depth. A later flowq may add others."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {name: part_like(now[name], value) for name, value in then.items() if name in now}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(part_like, now, then))
    return now


def events_of(api, job_id):
    return api.ask(reading.events, api.serial(job_id), 0, 10_000)


def images_on_disk(terminal):
    files = (terminal.folder / "out").glob("*/images/*")
    return {file: (file.stat().st_mtime_ns, file.read_bytes()) for file in files}


def pixels_of(api, job_id):
    def of(asset):
        with api.blobs.open(asset["sha256"]) as file:
            return hashlib.sha256(PIL.Image.open(file).convert("RGB").tobytes()).hexdigest()[:16]

    return sorted([asset["node"], asset["key"], of(asset)] for asset in api.manifest(job_id))


def calls_of(terminal):
    return Counter((terminal.folder / "calls.txt").read_text().splitlines())


def made_on_slots(api, job_id):
    """How often a slot has run each of the job's invocations, over all its runs."""
    events = (event for event in events_of(api, job_id) if event["type"] == "generation_complete")
    return Counter((event["node_id"], *event["key"]) for event in events if event["worker"])


def test_all_that_the_release_stored_reads_the_same(stored):
    terminal, jobs = stored
    api, files = terminal.farm.api, images_on_disk(terminal)
    assert {job.id: job.status for job in api.jobs()} == {
        **dict.fromkeys(["night", "photos", "posters", "cached"], "completed"),
        "failed": "failed",
        "paused": "paused",
        "half": "paused",
        "killed": "running",
    }
    for job_id, then in jobs.items():
        graph = terminal.folder / f"{job_id}.graph.json"
        terminal.flowq("export", job_id, "--call-graph", graph)
        now = {
            "job": api.job(job_id).model_dump(mode="json"),
            "events": events_of(api, job_id),
            "assets": list(api.manifest(job_id)),
            "outputs": list(api.outputs(job_id)),
            "failures": list(api.failures(job_id)),
            "call_graph": json.loads(graph.read_text()),
        }
        for name, value in now.items():
            assert part_like(value, then[name]) == then[name], f"The {name} of {job_id}"

        assert then["job"]["status"] in terminal.flowq("status", job_id)
        listed = [json.loads(line) for line in terminal.flowq("images", job_id, "--json").splitlines()]
        assert [line["sha256"] for line in listed] == [asset["sha256"] for asset in then["assets"]] != []
        assert "procedural" in terminal.flowq("images", job_id, "--values", "model")
        assert "@" in terminal.flowq("chain", job_id, listed[-1]["file"])
        terminal.flowq("export", job_id)
        exported = {name: hashlib.sha256(data).hexdigest() for name, data in terminal.files(f"out/{job_id}").items()}
        assert exported == {line["file"]: line["sha256"] for line in listed}

    assert "No moose today." in terminal.flowq("failures", "failed")
    assert images_on_disk(terminal).items() >= files.items()


def test_no_work_that_the_release_committed_or_cached_runs_again(stored):
    terminal, jobs = stored
    farm, api = terminal.farm, terminal.farm.api
    files, before = images_on_disk(terminal), {job_id: made_on_slots(api, job_id) for job_id in jobs}
    assert calls_of(terminal)["approve owl"] == 1 and ("approve", 1) not in before["killed"], "It is only in Redis."
    farm.coordinator()
    farm.worker()

    assert farm.wait("killed").status == "completed"
    for job_id in ("failed", "paused", "half"):
        terminal.flowq("resume", job_id, "--nodes", studio.__file__)
    for job in jobs.values():
        terminal.flowq(*command_of(job))
    made = {job_id: made_on_slots(api, job_id) for job_id in jobs}
    for job_id, job in jobs.items():
        assert set(made[job_id].values()) == {1}
        assert (made[job_id] == before[job_id]) == (job["job"]["status"] == "completed")
        assert pixels_of(api, job_id) == job["finished"]
    assert images_on_disk(terminal).items() >= files.items()
    # Approve is not cached, and the release ran two jobs on the first two subjects.
    once = Counter(f"{node} {subject}" for node in POSTERS for subject in SUBJECTS)
    assert calls_of(terminal) == (expected := once + Counter(["approve fox", "approve hare"]))

    for job_id, job in jobs.items():
        terminal.flowq(*command_of(job, f"{job_id}-2"))
        made[f"{job_id}-2"] = made_on_slots(api, f"{job_id}-2")
        steps = api.plan(f"{job_id}-2").steps
        assert [node for node, *_ in made[f"{job_id}-2"] if steps[node].descriptor.cache] == []
        assert pixels_of(api, f"{job_id}-2") == job["finished"]
    assert {call.split()[0] for call in calls_of(terminal) - expected} == {"approve"}

    # The slot's own count would also show a call whose result was ignored as a repeat. The one in Redis is not its.
    new = sum(map(Counter.total, made.values())) - sum(map(Counter.total, before.values())) - 1
    wait_for(lambda: sum(slot.done for slot in farm.slots()) == new, what=farm.slots)
