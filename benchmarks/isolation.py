"""How long a small job takes beside one that is slow in the coordinator, with a standby ready to take the lease."""

import logging
import os
import statistics
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import rig

import flowq
from faults import harm
from faults.rig import Job, Rig, doubling
from s3_server import aws_settings, s3_server
from servers import Postgres
from slow_line import SlowLine

PACK = Path(harm.__file__).with_name("coordinator_nodes.py")
SECONDS = 12
"""Longer than the default lease."""
SLOW_TEMPLATE = "{% for a in range(200) %}{% for b in range(100) %}{% endfor %}{% endfor %}{{ number }}"

logging.getLogger("werkzeug").setLevel(logging.ERROR)


@contextmanager
def farm_with_standby(postgres, **env):
    with tempfile.TemporaryDirectory(prefix="flowq-bench-") as folder:
        farm = Rig(folder, postgres.new_database(), 2, 2, more_packs=[PACK], FLOWQ_LEASE_SECONDS="10", **env)
        try:
            yield farm.mend()
        finally:
            farm.close()


def small_job(farm):
    began = time.perf_counter()
    for _ in farm.api.follow(farm.submit(doubling(3))):
        pass
    return time.perf_counter() - began


def beside(farm, what, workflow, to_its_end=False):
    alone = statistics.median(small_job(farm) for _ in range(9))
    slow, began, times = Job(farm, workflow), time.monotonic(), []
    while farm.api.job(slow.id).ended_at is None and (to_its_end or time.monotonic() < began + SECONDS):
        times.append(small_job(farm))
        time.sleep(0.1)
    if not to_its_end:
        farm.api.stop(slow.id, "cancel")
    job, leaders = farm.wait(slow.id), harm.epoch(farm.leader())
    assert job.status == ("completed" if to_its_end else "cancelled")
    what += f", which take {rig.seconds_of(job):.0f} s" if to_its_end else ""
    ours = f"{statistics.median(times) * 1000:.0f} ms, at worst {max(times) * 1000:.0f}"
    ratio = f"{statistics.median(times) / alone:.1f}"
    return rig.row(f"A small job beside {what}", ours, f"{alone * 1000:.0f} ms alone", ratio, "1 leader", leaders == 1)


def cached(farm, count):
    workflow = flowq.Workflow()
    workflow.add("fault.Cached", number=rig.numbers(workflow, count))
    assert farm.wait(farm.submit(workflow), 1800).status == "completed"
    return workflow


def in_the_coordinator(node_type, count, handle, **settings):
    workflow = flowq.Workflow()
    workflow.add(node_type, **{handle: rig.numbers(workflow, count)}, **settings)
    return workflow


def measure():
    postgres, line, rows = Postgres(), SlowLine(), []
    try:
        with farm_with_standby(postgres) as farm:
            for how in ("sleep", "spin"):
                stuck = in_the_coordinator("fault.Stuck", 3, "value", how=how)
                rows.append(beside(farm, f"a stream node that {how}s", stuck))
            template = in_the_coordinator("nodetool.text.FormatText", 100_000, "number", template=SLOW_TEMPLATE)
            rows.append(beside(farm, "a slow template", template))
            rows.append(beside(farm, "100,000 cache hits", cached(farm, 100_000), to_its_end=True))
        with s3_server("farm") as endpoint:
            os.environ |= aws_settings(line.url(endpoint))
            with farm_with_standby(postgres, FLOWQ_STORAGE_URL="s3://farm/blobs") as farm:
                workflow, line.rtt = cached(farm, 3000), 0.1
                rows.append(beside(farm, "3,000 cache hits on S3 100 ms away", workflow, to_its_end=True))
    finally:
        line.close()
        postgres.remove()
    return rows


if __name__ == "__main__":
    rig.show(measure())
