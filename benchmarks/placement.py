"""What placement costs on simulated farms, in CPU time. The simulator's own time is counted in.

The coordinator's loop turns at every message, which is the dearest case: each turn places about one task.
"""

import time

import rig

from slot_simulator import Farm, Stage, shuffled

SLOTS = 1000
MODELS = 50
WAITING = 100_000
WARM_UP = 13
SECONDS = 10


def cost(farm):
    """The completions in a simulated second, and the CPU seconds that 1,000 of them take."""
    before = sum(job.settled for job in farm.run(WARM_UP).jobs)
    began = time.process_time()
    farm.run(WARM_UP + SECONDS)
    spent, done = time.process_time() - began, sum(job.settled for job in farm.jobs) - before
    assert sum(job.share.waiting for job in farm.jobs) > 0.97 * WAITING
    return done / SECONDS, 1000 * spent / done


def one_job():
    farm, keys = Farm(SLOTS, load=10, checked=False), 2 * WAITING
    models = shuffled({f"model-{number}": keys // MODELS for number in range(MODELS)}, 0)
    farm.submit(keys, Stage(models, 1.0), window=WAITING + SLOTS)
    return farm


def many_jobs(jobs=500):
    farm = Farm(SLOTS, load=10, checked=False)
    for number in range(jobs):
        farm.submit(WAITING, Stage(f"model-{number % MODELS}", 1.0), window=(WAITING + SLOTS) // jobs)
    return farm


def measure():
    what = f"Placement with {SLOTS:,} simulated slots, {MODELS} models, {WAITING:,} waiting"
    rows = []
    for name, make, target in ((what, one_job, "at most half a core"), ("The same in 500 jobs", many_jobs, "")):
        rate, cores = cost(make())
        met = cores <= 0.5 and rate >= 980 if target else None
        ours, peer = f"{1000 * cores:.0f} µs a completion", f"{rate:,.0f} completions a second"
        rows.append(rig.row(name, ours, peer, f"{cores:.2f} of a core at 1,000 a second", target, met))
    return rows


if __name__ == "__main__":
    rig.show(measure())
