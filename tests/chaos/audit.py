"""What must hold of each job once it has ended, and of the farm once the storm is over. Each check raises."""

import hashlib
import io
import random
import re
from collections import defaultdict
from typing import NamedTuple

import PIL.Image

from chaos.workload import ATTEMPTS, SHADES
from servers import wait_for


class Records(NamedTuple):
    failures: list
    outputs: list
    events: list
    manifest: list

    @classmethod
    def of(cls, farm, job_id):
        api = farm.api
        return cls(list(api.failures(job_id)), list(api.outputs(job_id)), farm.events(job_id), [*api.manifest(job_id)])


def _same(found, wanted, what):
    if found != wanted:
        first = next(((a, b) for a, b in zip(found, wanted, strict=False) if a != b), "past the end of the shorter")
        raise AssertionError(f"{what}: found {len(found)} of {len(wanted)}; the first difference is {first!s:.900}")


def results(records, job, expected, user):
    failures = [(f["node"], f["key"], f["attempts"] >= ATTEMPTS, f["error"]) for f in records.failures]
    wanted = [("right", [key], True, f"ValueError: {expected.numbers[key]} always fails") for key in expected.failed]
    _same(failures, wanted, f"Failures of {job.id}")
    outputs = [
        (line["name"], line["key"], line["value"]["sha256"] if line["name"] == "swatches" else line["value"])
        for line in records.outputs
    ]
    _same(outputs, expected.outputs, f"Outputs of {job.id}")
    ending = ["failed" if expected.failed else "completed", user.runs, len(failures), user.priority]
    _same([job.status, job.run, job.failures, job.options.priority], ending, f"The ending of {job.id}")


def history(records, job, expected, user):
    events = records.events
    _same([event["job_seq"] for event in events], list(range(1, job.last_seq + 1)), f"job_seq of {job.id}")
    _same(user.followed, events, f"What the follower of {job.id} saw")
    generations, updates, failed = defaultdict(list), defaultdict(list), defaultdict(list)
    for event in events:
        if event["type"] == "generation_complete":
            generations[event["node_id"]].append(event)
        elif event["type"] in ("node_update", "job_update"):
            updates[event.get("node_id"), event["run"]].append(event["status"])
        elif event["type"] == "item_failed":
            failed[event["run"]].append(event["key"][0])
    _same(sorted(generations), sorted(expected.generations), f"Nodes of {job.id}")
    for node, keys in expected.generations.items():
        of = f"{node} in {job.id}"
        found = sorted(event["key"] for event in generations[node])
        _same([event["index"] for event in generations[node]], list(range(len(found))), f"Indexes of {of}")
        # A lost picture is drawn once more, unless a slot that was cut off has stored it again by then.
        redrawn = [[key] for key in user.lost if node == "paint" and found.count([key]) > 1]
        _same(found, sorted(keys + redrawn), f"Generations of {of}")
        ending = "error" if node == "right" and expected.failed else "completed"
        _same(updates[node, job.run], ["running", ending], f"Updates of {of}")
        for run in range(1, job.run):
            assert updates[node, run] in ([], ["running", "cancelled"]), (of, run, updates[node, run])
    _same(updates[None, job.run], ["queued", "running", job.status], f"Updates of {job.id}")
    _same(sorted(failed[job.run]), expected.failed, f"item_failed events of {job.id}")
    for run in range(1, job.run):
        assert re.fullmatch("queued (running )?paused", " ".join(updates[None, run])), (job.id, run, updates[None, run])
        _same(sorted(failed[run]), sorted({*failed[run]} & {*expected.failed}), f"Failures of {job.id} in run {run}")


def assets(records, job, expected):
    pictures = [asset for asset in records.manifest if asset["node"] == "paint"]
    swatches = [(asset["key"][0], asset["sha256"]) for asset in records.manifest if asset["node"] != "paint"]
    _same([asset["key"][0] for asset in pictures], list(expected.pairs), f"Pictures of {job.id}")
    _same(swatches, list(enumerate(expected.swatches)), f"Swatches of {job.id}")
    painted = [e for e in records.events if e["type"] == "generation_complete" and e["node_id"] == "paint"]
    latest = {event["key"][0]: event for event in painted}
    retired = [number for event in painted if event is not latest[event["key"][0]] for number in event["assets"]]
    numbers = sorted([asset["number"] for asset in records.manifest] + retired)
    _same(numbers, list(range(1, job.assets + 1)), f"Asset numbers of {job.id}")
    for asset in pictures:
        generation = records.events[asset["job_seq"] - 1]
        _same([generation["key"], generation["assets"]], [asset["key"], [asset["number"]]], f"An asset of {job.id}")


def _pixels(farm, sha256):
    with farm.api.blobs.open(sha256) as file:
        return PIL.Image.open(io.BytesIO(file.read())).tobytes()


def blobs(farm, users, swatches):
    """Each image is read as a user reads it, and the store's files are looked at without flowq."""
    named = set(swatches)
    _same([_pixels(farm, sha256) for sha256 in swatches], [bytes([n]) for n in range(len(swatches))], "Swatches")
    for user in users:
        for asset in (asset for asset in user.manifest if asset["node"] == "paint"):
            left, right = user.expected.pairs[asset["key"][0]]
            noise = random.Random(left).randbytes(asset["width"] * asset["height"] - 8)
            assert _pixels(farm, asset["sha256"]) == left.to_bytes(4) + right.to_bytes(4) + noise, asset
            named.add(asset["sha256"])
    files = farm.blob_files()
    _same([hashlib.sha256(path.read_bytes()).hexdigest() for path in files], [path.name for path in files], "Blobs")
    _same([path.name for path in files], sorted(named), "Blobs that assets name")
    for mount in filter(None, (host.mount for host in farm.workers)):
        _same(list(mount.beneath.glob("??/*")), [], "Blobs under a mount point")


def cache(executions):
    """The cached node ran when the cache was warmed, and never since."""
    _same([executions.begun["cached"]["swatch", str([n])] for n in range(SHADES)], [1] * SHADES, "Runs of each swatch")


def models(executions):
    assert not executions.second_loads, f"A process loaded its model again, {executions.second_loads} times"


def _held(redis, *kinds):
    keys = [key.decode().removeprefix("flowq:default:") for key in redis.scan_iter()]
    return [key for key in keys if key.startswith(kinds)] + ["reports"] * redis.xlen("flowq:default:reports")


def nothing_is_left(farm, users):
    """Stops the farm as an operator would. Returns how many bytes Redis's keys then hold."""
    redis, of_job = farm.redis.primary.client, ("claims", "events", "channels")
    # A job that ended among the faults may not have had its stream's life cut short. That must end by itself.
    for user in users[:-1]:
        stream = f"flowq:default:events:{user.job_id}"
        assert redis.ttl(stream) != -1, f"{stream} never expires"
        redis.delete(stream)
    of_slots = ("slots", "catalogs", "celery:slot.")
    wait_for(lambda: not _held(redis, *of_job), what=lambda: f"Redis to drop {_held(redis, *of_job)}")
    for worker in farm.workers:
        worker.process.terminate()
    wait_for(lambda: not _held(redis, *of_slots), what=lambda: f"Redis to drop {_held(redis, *of_slots)}")
    size = sum(redis.memory_usage(key) or 0 for key in redis.scan_iter())
    for coordinator in farm.coordinators:
        coordinator.process.terminate()
    wait_for(lambda: not farm.processes(), what=lambda: f"the end of {[p.cmdline() for p in farm.processes()]}")
    return size


def logs(farm):
    failures = "The coordinator failed|The job could not be evaluated|The slot's watcher failed"
    found = [log.name for log in farm.folder.glob("*.log") if re.search(failures, log.read_text(errors="replace"))]
    _same(found, [], "Logs that tell of an error in flowq")
