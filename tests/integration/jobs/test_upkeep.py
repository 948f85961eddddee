"""What a farm keeps of old jobs, and what `flowq doctor` says of it."""

import os
import time

import pytest

import farm_nodes as nodes
import flowq
from flowq.bus.channels import LINGER_SECONDS
from flowq.protocol.errors import NotFound
from servers import wait_for

from .bench import held_job


def test_redis_keeps_nothing_of_jobs_that_have_ended(farm, bench):
    workflow = flowq.Workflow()
    workflow.add(nodes.announce, words=["a"])
    workflow.add(nodes.add, a=workflow.each(range(500)))
    farm.run(workflow)
    (bench.faults / "1").write_text("permanently")
    assert farm.run(bench.each_logged([0, 1])[0]).status == "failed"
    farm.api.stop(cancelled := held_job(farm, bench), "cancel")
    farm.wait(cancelled)
    redis = farm.valkey.client

    def leftovers():
        """Without those that Redis is about to remove by itself."""
        lasting = [key for key in redis.scan_iter() if (ttl := redis.ttl(key)) == -1 or ttl > LINGER_SECONDS]
        keys = {key.decode().removeprefix("flowq:default:") for key in lasting}
        keys -= {"epoch", "slots", "catalogs", "view", *(() if redis.xlen("flowq:default:reports") else ["reports"])}
        return {key for key in keys if "_kombu.binding" not in key}

    wait_for(lambda: not leftovers(), what=leftovers)


def test_doctor_passes_a_healthy_farm_and_faults_an_evicting_redis(farm):
    assert "2 slots" in farm.flowq("doctor").stdout
    farm.valkey.client.config_set("maxmemory-policy", "allkeys-lru")
    try:
        assert "noeviction" in farm.flowq("doctor", status=1).stdout
    finally:
        farm.valkey.client.config_set("maxmemory-policy", "noeviction")


def test_prune_removes_old_jobs_and_only_the_blobs_that_nothing_needs(farm, bench):
    blobs = farm.api.blobs
    old, kept = farm.run(bench.cached([201, 202])), farm.run(bench.cached([202]))
    only_old, shared = (asset["sha256"] for asset in farm.api.manifest(old.id))
    stray, uncommitted = blobs.put(b"left by a dead worker"), blobs.put(b"just written by a worker")
    for blob in (only_old, shared, stray):
        os.utime(blobs.backend.path(blob), (time.time() - 7200,) * 2)
    bench.ran()
    running = held_job(farm, bench)
    assert "still active" in farm.flowq("prune", running, status=2).stderr

    assert farm.api.prune(None, [old.id], dry_run=True).blobs == 2
    assert "Removed 1 job and 2 blobs" in farm.flowq("prune", old.id).stdout

    assert [blobs.backend.path(blob).exists() for blob in (only_old, stray, shared, uncommitted)] == [
        False,
        False,
        True,
        True,
    ]
    with pytest.raises(NotFound):
        farm.api.job(old.id)
    assert kept.id in farm.api.prune(0).jobs
    bench.gate.touch()
    assert (farm.wait(running).status, [job.id for job in farm.api.jobs()]) == ("completed", [running])
