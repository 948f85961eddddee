"""What must hold once the storm is over. Each check raises AssertionError."""

import hashlib
import io
from collections import defaultdict

import PIL.Image

from chaos.workload import ATTEMPTS
from servers import wait_for


def _same(found, wanted, what):
    if found != wanted:
        first = next(((a, b) for a, b in zip(found, wanted, strict=False) if a != b), "past the end of the shorter")
        raise AssertionError(f"{what}: found {len(found)} of {len(wanted)}; the first difference is {first!s:.500}")


def results(farm, job, expected):
    failures = [(f["node"], f["key"], f["attempts"] >= ATTEMPTS, f["error"]) for f in farm.api.failures(job.id)]
    _same(failures, [("right", [n], True, f"ValueError: {n} always fails") for n in expected.failed], "Failures")
    _same(list(farm.api.outputs(job.id)), expected.outputs, "Outputs")
    assert (job.status, job.run, job.failures) == ("failed" if expected.failed else "completed", 1, len(failures))


def history(events, followed, job, expected):
    _same([event["job_seq"] for event in events], list(range(1, job.last_seq + 1)), "job_seq")
    _same(followed, events, "What the follower saw")
    generations, updates = defaultdict(list), defaultdict(list)
    for event in events:
        if event["type"] == "generation_complete":
            generations[event["node_id"]].append(event)
        elif event["type"] in ("node_update", "job_update"):
            updates[event.get("node_id")].append(event["status"])
    assert generations.keys() == expected.generations.keys()
    for node, keys in expected.generations.items():
        _same([event["index"] for event in generations[node]], list(range(len(keys))), f"Indexes of {node}")
        _same(sorted(event["key"] for event in generations[node]), keys, f"Generations of {node}")
        assert updates[node] == ["running", "error" if node == "right" and expected.failed else "completed"], node
    assert updates[None] == ["queued", "running", job.status]
    _same(sorted(e["key"][0] for e in events if e["type"] == "item_failed"), expected.failed, "item_failed events")


def assets(farm, store, events, job, expected):
    manifest = list(farm.api.manifest(job.id))
    _same([asset["key"][0] for asset in manifest], list(expected.pairs), "Assets")
    _same(sorted(asset["number"] for asset in manifest), list(range(1, job.assets + 1)), "Asset numbers")
    for asset in manifest:
        generation = events[asset["job_seq"] - 1]
        assert (generation["key"], generation["assets"]) == (asset["key"], [asset["number"]])
        with farm.api.blobs.open(asset["sha256"]) as file:
            pixels = PIL.Image.open(io.BytesIO(file.read())).tobytes()
        assert pixels == b"".join(side.to_bytes(4) for side in expected.pairs[asset["key"][0]])
    blobs = sorted(store.folder.glob("??/*"))
    _same([hashlib.sha256(path.read_bytes()).hexdigest() for path in blobs], [path.name for path in blobs], "Blobs")
    assert len(blobs) == len(manifest)


def _held(redis, *kinds):
    keys = [key.decode().removeprefix("flowq:default:") for key in redis.scan_iter()]
    return [key for key in keys if key.startswith(kinds)] + ["reports"] * redis.xlen("flowq:default:reports")


def nothing_is_left(farm, storm):
    """Stops the farm as an operator would. Returns how many bytes Redis's keys then hold."""
    redis, of_job = farm.valkey.client, ("claims", "events", "channels")
    of_slots = ("slots", "catalogs", "celery:slot.")
    wait_for(lambda: not _held(redis, *of_job), what=lambda: f"Redis to drop {_held(redis, *of_job)}")
    for worker in storm.workers:
        worker.terminate()
    storm.workers = []
    wait_for(lambda: not _held(redis, *of_slots), what=lambda: f"Redis to drop {_held(redis, *of_slots)}")
    size = sum(redis.memory_usage(key) or 0 for key in redis.scan_iter())
    for coordinator in storm.coordinators:
        coordinator.terminate()
    wait_for(lambda: not farm.processes(), what=lambda: f"the end of {[p.cmdline() for p in farm.processes()]}")
    for log in farm.folder.glob("coordinator-*.log"):
        assert "The coordinator failed" not in log.read_text(), log
    return size
