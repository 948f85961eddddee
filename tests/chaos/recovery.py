"""Measures, with the default lease, how soon a lost worker's item restarts and how soon a standby leads."""

import os
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from faults import harm
from faults.rig import Job, Rig, doubling
from flowq.settings import Settings
from servers import Postgres, wait_for

ROUNDS = 3
ITEMS = 50_000


def lost_worker(farm):
    job = Job(farm, doubling(1, odd=0))
    worker = farm.worker_of(job.running(0))
    began = time.monotonic()
    harm.kill(worker)
    job.running(0, times=2)
    seconds = time.monotonic() - began
    job.ends_undisturbed(1)
    return seconds


def takeover(farm):
    """Returns the seconds until the standby leads, and from then until it has caught up."""
    leader = farm.leader()
    [standby] = [other for other in farm.coordinators if other is not leader]
    wait_for(lambda: "Standing by" in standby.log.read_text(), 120)
    began = time.monotonic()
    harm.kill(leader)
    wait_for(lambda: harm.epoch(standby))
    led = time.monotonic()
    wait_for(lambda: "Caught up" in standby.log.read_text(), 300)
    caught_up = time.monotonic()
    farm.coordinators = [standby, farm.coordinator()]
    return led - began, caught_up - led


def show(what, figures):
    print(f"{what}: {', '.join(f'{seconds:.1f}' for seconds in figures)} s (load {os.getloadavg()[0]:.0f})", flush=True)


def main():
    with ExitStack() as stack:
        stack.callback((postgres := Postgres()).remove)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        lease = str(Settings.model_fields["lease_seconds"].default)
        stack.callback((farm := Rig(folder, postgres.new_database(), coordinators=2, FLOWQ_LEASE_SECONDS=lease)).close)
        show("A lost worker's item restarts after", [lost_worker(farm.mend()) for _ in range(ROUNDS)])
        job = Job(farm.mend(), doubling(ITEMS + 1, odd=0))
        wait_for(lambda: any(n.on_workers and n.done == ITEMS for n in farm.api.job(job.id).progress.nodes), 600)
        leading, catching_up = zip(*(takeover(farm) for _ in range(ROUNDS)), strict=True)
        show("The standby leads after", leading)
        show(f"It then catches up on {ITEMS:,} committed invocations in", catching_up)
        job.ends_undisturbed(ITEMS + 1)
        assert job.repeated() == {}


if __name__ == "__main__":
    main()
