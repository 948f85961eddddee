"""Shuffled models on eight real slots that hold one each: a load takes 2 s and an image 0.2 s, both asleep.

A job is timed from its start to its end, on slots that are up and hold none of its models.
"""

import random
import tempfile
import time

import models_celery
import models_nodes
import rig
from models_nodes import IMAGE_SECONDS, LOAD_SECONDS

import flowq
from farms import LiveFarm
from flowq.protocol.jobs import ACTIVE
from servers import Valkey

SLOTS = 8
LEAVING = 4
LEAVE_AFTER = 6


def shuffled(counts):
    models = [model for model, images in counts.items() for _ in range(images)]
    random.Random(0).shuffle(models)
    return models


def submit(farm, models):
    workflow = flowq.Workflow()
    workflow.add(models_nodes.image, model=workflow.each(models))
    return farm.submit(workflow)


def outcome(farm, job_id):
    """Its seconds and its loads."""
    job = farm.wait(job_id, 600)
    assert job.status == "completed", job.error
    return rig.seconds_of(job), sum(loaded for _, _, loaded in farm.values(job_id))


def described(seconds, loads):
    return f"{seconds:.1f} s, {loads} loads"


def four_models(farm):
    models = shuffled({f"even-{number}": 100 for number in range(4)})
    ideal = LOAD_SECONDS + len(models) * IMAGE_SECONDS / SLOTS
    seconds, loads = ours = outcome(farm, submit(farm, models))
    valkey = Valkey()
    try:
        with models_celery.pool(valkey.url, SLOTS) as run:
            peers = {"shuffled": run(models), "sorted by model": run(sorted(f"other-{model}" for model in models))}
    finally:
        valkey.stop()
    what = "400 images, 4 shuffled models, 8 slots"
    target, met = "at most 1.10 times, and 10 loads", seconds <= 1.1 * ideal and loads <= 10
    yield rig.row(what, described(*ours), f"the ideal: {ideal:.1f} s", f"{seconds / ideal:.2f} times", target, met)
    for order, peer in peers.items():
        beside = f"Celery: {described(*peer)}"
        faster = f"{peer[0] / seconds:.1f} times as fast"
        yield rig.row(f"The same beside plain Celery, {order}", described(*ours), beside, faster, "", None)


def skewed(farm):
    """With k copies of the common model, nothing beats those k slots alone, nor all work and loads shared evenly."""
    models = shuffled({"common": 280} | {f"rare-{number}": 6 for number in range(20)})
    bound = min(
        max(LOAD_SECONDS + 280 * IMAGE_SECONDS / k, (len(models) * IMAGE_SECONDS + (20 + k) * LOAD_SECONDS) / SLOTS)
        for k in range(1, SLOTS + 1)
    )
    return against_bound("400 images, one model 70% and 20 rare ones", outcome(farm, submit(farm, models)), bound)


def coming_and_going(farm, leaving):
    """No schedule beats one in which every slot loads once and then works for as long as it is there."""
    models = shuffled({f"moving-{number}": 200 for number in range(4)})
    earlier = {slot.name for slot in farm.slots()}
    job_id = submit(farm, models)
    time.sleep(LEAVE_AFTER)
    leaving.terminate()
    left, seen = time.time(), {}
    farm.worker(slots=LEAVING)
    while (job := farm.api.job(job_id)).status in ACTIVE:
        ready = {slot.name for slot in farm.slots() if slot.state != "starting"}
        seen = dict.fromkeys(ready - earlier, time.time()) | seen
        time.sleep(0.1)
    # The view of the slots lags, so a slot counts from its first task if that began sooner.
    first_tasks = {pid: began for pid, began, _ in sorted(farm.values(job_id), key=lambda value: -value[1])}
    joined = list(map(min, sorted(seen.values()), sorted(began for began in first_tasks.values() if began > left)))
    assert len(joined) == LEAVING, "The new slots came too late. Is the machine busy?"
    start = job.started_at.timestamp()
    work = len(models) * IMAGE_SECONDS + (SLOTS + LEAVING) * LOAD_SECONDS
    bound = (work - LEAVING * (left + IMAGE_SECONDS - start) + sum(time - start for time in joined)) / SLOTS
    return against_bound("800 images, 4 models; 4 of 8 slots leave and 4 join", outcome(farm, job_id), bound)


def against_bound(what, ours, bound):
    return rig.row(what, described(*ours), f"a lower bound: {bound:.1f} s", f"{ours[0] / bound:.2f} times", "", None)


def measure():
    with tempfile.TemporaryDirectory(prefix="flowq-bench-") as folder:
        farm = LiveFarm(folder, packs=[models_nodes.__file__])
        try:
            farm.coordinator()
            farm.worker(slots=SLOTS - LEAVING)
            leaving = farm.worker(slots=LEAVING)
            farm.wait_for_slots(SLOTS)
            return [*four_models(farm), skewed(farm), coming_and_going(farm, leaving)]
        finally:
            farm.close()


if __name__ == "__main__":
    rig.show(measure())
