"""What the coordinator's decisions cost on simulated farms: the CPU time inside `Core.handle`, and no other.

That is placement, and also reading heartbeats, taking in reports and making rows and events. It leaves out the
simulator, the kernel's steps, and the shell's work on SQL and Redis.

The core gets a turn at every event, which is the dearest case: a real loop that falls behind takes several at once.
"""

import time

import rig

from flowq.coordinator.tuning import tune_process
from slot_simulator import Farm, Stage, shuffled

SLOTS = 1000
MODELS = 50
WAITING = 100_000
WARM_UP = 13
SECONDS = 10
SCHEDULER = ("place", "recalls", "release", "measure", "set_models")
NARROWING = 16
"""The core divides the window of each of many jobs by this."""


class Timed:
    """Stands in for a function, and adds up the CPU time of its calls."""

    def __init__(self, function):
        self._function, self.seconds = function, 0.0

    def __call__(self, *arguments):
        began = time.process_time()
        result = self._function(*arguments)
        self.seconds += time.process_time() - began
        return result


def cost(farm):
    """The completions in a simulated second, and for 1,000 of them the CPU seconds of the core and of its scheduler."""
    before = sum(job.settled for job in farm.run(WARM_UP).jobs)
    handle = farm.core.handle = Timed(farm.core.handle)
    scheduler = {name: Timed(getattr(farm.scheduler, name)) for name in SCHEDULER}
    vars(farm.scheduler).update(scheduler)
    farm.run(WARM_UP + SECONDS)
    done = sum(job.settled for job in farm.jobs) - before
    assert farm.waiting > 0.97 * WAITING
    return done / SECONDS, 1000 * handle.seconds / done, 1000 * sum(each.seconds for each in scheduler.values()) / done


def one_job():
    farm, keys = Farm(SLOTS, load=10, checked=False), 2 * WAITING
    models = shuffled({f"model-{number}": keys // MODELS for number in range(MODELS)}, 0)
    farm.submit(keys, Stage(models, 1.0), window=WAITING + SLOTS)
    return farm


def many_jobs(jobs=500):
    farm = Farm(SLOTS, load=10, checked=False)
    for number in range(jobs):
        farm.submit(WAITING, Stage(f"model-{number % MODELS}", 1.0), window=(WAITING + SLOTS) // jobs * NARROWING)
    return farm


def measure():
    tune_process()
    what = f"`Core.handle` alone, with {SLOTS:,} simulated slots, {MODELS} models, {WAITING:,} waiting"
    rows = []
    for name, make, target in ((what, one_job, "at most half a core"), ("The same in 500 jobs", many_jobs, "")):
        rate, cores, placing = cost(make())
        met = cores <= 0.5 and rate >= 980 if target else None
        ours, peer = (
            f"{1000 * cores:.0f} µs a completion, {1000 * placing:.0f} of them placing",
            f"{rate:,.0f} completions a second",
        )
        rows.append(rig.row(name, ours, peer, f"{cores:.2f} of a core at 1,000 a second", target, met))
    return rows


if __name__ == "__main__":
    rig.show(measure())
