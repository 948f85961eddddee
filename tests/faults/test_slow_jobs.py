"""A job that is slow or stuck in the coordinator delays only itself. A standby is there to take any lapsed lease."""

import time
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
import psutil
import pytest

import flowq
from farms import url_of
from faults import harm
from faults.rig import LEASE, Job, Rig, doubling, has_ended
from flowq.kernel.windows import byte_limit
from flowq.protocol.job_defaults import WINDOW
from s3_server import point_at, s3_server
from servers import wait_for
from slow_line import SlowLine

pytestmark = pytest.mark.slow

PACK = Path(__file__).with_name("coordinator_nodes.py")
SLOW_TEMPLATE = "{% for a in range(200) %}{% for b in range(100) %}{% endfor %}{% endfor %}{{ number }}"


@pytest.fixture(scope="module")
def rig_options(postgres):
    return {"database": postgres.new_database(), "coordinators": 2, "more_packs": [PACK]}


@contextmanager
def under_one_leader(farm):
    wait_for(lambda: all("Standing by" in c.log.read_text() or harm.epoch(c) for c in farm.coordinators))
    epoch = harm.epoch(farm.leader())
    yield
    assert harm.epoch(farm.leader()) == epoch


def others_go_on(farm, slow, seconds=LEASE + 1):
    """For longer than a lease, in which the slow job does not end."""
    until = time.monotonic() + seconds
    while time.monotonic() < until:
        Job(farm, doubling(3)).ends_undisturbed(3)
        assert farm.api.job(slow.id).status == "running"


def stuck(farm, how, **policy):
    flow = flowq.Workflow()
    doubled = flow.add("fault.Double", id="double", number=flow.each(range(3)))
    flow.output("sum", flow.add("fault.Stuck", id="culprit", value=doubled, how=how).configure(**policy))
    return Job(farm, flow)


def process_of(job):
    file = job.farm.folder / f"{job.id}.pid"
    return psutil.Process(int(wait_for(lambda: file.exists() and file.read_text(), what=job.farm.logs)))


def is_cancelled(job):
    job.farm.api.stop(job.id, "cancel")
    return job.farm.wait(job.id, 10).status == "cancelled"


def test_a_blocked_stream_node_holds_up_its_own_job_alone_and_then_finishes(farm):
    with under_one_leader(farm):
        process_of(job := stuck(farm, "sleep"))
        others_go_on(farm, job)
        job.open_gate()
        assert (job.end().status, job.values(), job.repeated()) == ("completed", [6], {})


@pytest.mark.parametrize("how", ["spin", "hold the interpreter"])
def test_a_cancel_ends_a_stream_node_that_will_not_stop(farm, how):
    with under_one_leader(farm):
        process = process_of(job := stuck(farm, how))
        others_go_on(farm, job, 0.5)
        assert is_cancelled(job)
        wait_for(lambda: has_ended(process))


def test_a_cancel_lets_a_healthy_stream_node_clean_up(farm):
    flow = flowq.Workflow()
    flow.output("same", flow.add("fault.Unhurried", value=flow.each(range(1000)), seconds=0.03))
    job = Job(farm, flow)
    wait_for((farm.folder / f"{job.id}.pid").exists)
    assert is_cancelled(job)
    wait_for((farm.folder / f"{job.id}.cleaned").exists)


def test_thousands_of_items_that_share_one_large_value_delay_their_own_job_alone(farm):
    flow = flowq.Workflow()
    flow.add("fault.Unplaced", number=flow.each(range(16_000)), text="x" * 4_000_000)
    with under_one_leader(farm):
        job = Job(farm, flow)
        wait_for(lambda: farm.api.job(job.id).status == "running", what=farm.logs)
        others_go_on(farm, job)
        assert is_cancelled(job)


def test_large_values_fill_the_window_long_before_their_keys_would(farm):
    flow, size = flowq.Workflow(), 4 << 20
    text = flow.add("nodetool.text.Concat", id="large", a="x" * size, b=flow.each(range(100)))
    flow.add("fault.Unplaced", number=0, text=text)
    fitting = byte_limit(WINDOW) // size
    with under_one_leader(farm):
        job = Job(farm, flow)

        def made():
            return sum(node.done for node in farm.api.job(job.id).progress.nodes if node.node_id == "large")

        wait_for(lambda: made() >= fitting, what=farm.logs)
        others_go_on(farm, job, 1)
        assert made() <= 2 * fitting
        assert is_cancelled(job)


def test_a_cancel_behind_a_pause_takes_effect(farm):
    with under_one_leader(farm):
        (job := Job(farm, doubling(2, odd=0))).running(0)
        farm.api.stop(job.id, "pause")
        assert is_cancelled(job)


def test_a_pack_may_start_a_thread_when_it_is_imported(tmp_path):
    with closing(Rig(tmp_path, more_packs=[PACK.with_name("threaded_nodes.py")])) as farm:
        farm.mend()
        flow = flowq.Workflow()
        flow.output("sum", flow.add("fault.Pooled", value=flow.each(range(4))).configure(timeout=20))
        job = Job(farm, flow)
        assert (job.end().status, job.values()) == ("completed", [6])


def test_a_pause_does_not_wait_for_a_blocked_stream_node(farm):
    process_of(job := stuck(farm, "sleep"))
    farm.api.stop(job.id, "pause")
    assert farm.wait(job.id, 10).status == "paused"
    job.open_gate()
    farm.api.resume(job.id)
    assert (job.end().status, job.values(), job.repeated()) == ("completed", [6], {})


@pytest.mark.parametrize("how", ["sleep", "hold the interpreter", "await", "yield", "timer"])
def test_a_stream_node_that_never_returns_fails_its_job_by_name(farm, how):
    with under_one_leader(farm):
        ended = stuck(farm, how, timeout=0.5).end()
    assert ended.status == "failed"
    assert ended.error.startswith('Node "culprit" (fault.Stuck) ran in the coordinator for 0.5 s without')


def test_the_limit_is_for_each_item_and_not_for_the_whole_stream(farm):
    flow = flowq.Workflow()
    flow.output("same", flow.add("fault.Unhurried", value=flow.each(range(25)), seconds=0.1).configure(timeout=2))
    job = Job(farm, flow)
    assert (job.end().status, job.values()) == ("completed", list(range(25)))


@pytest.mark.parametrize(("how", "cause"), [("die", "Segmentation fault"), ("exit", "exit status 3")])
def test_a_stream_node_that_kills_its_process_fails_its_job_by_name_and_no_leader(farm, how, cause):
    with under_one_leader(farm):
        job = stuck(farm, how)
        ended = job.end()
    assert (ended.status, job.repeated()) == ("failed", {})
    assert f'died in node "culprit" (fault.Stuck) ({cause}). That has happened 3 times' in ended.error


def test_an_evaluator_that_is_killed_from_outside_costs_nothing(farm):
    process_of(job := stuck(farm, "sleep")).kill()
    job.open_gate()
    assert (job.end().status, job.values(), job.repeated()) == ("completed", [6], {})


def test_a_slow_template_delays_its_own_job_alone(farm):
    flow = flowq.Workflow()
    flow.add("nodetool.text.FormatText", template=SLOW_TEMPLATE, number=flow.each(range(10_000)))
    with under_one_leader(farm):
        job = Job(farm, flow)
        wait_for(lambda: job.values(), what=farm.logs)
        others_go_on(farm, job)
        assert is_cancelled(job)


def test_a_template_that_never_returns_fails_its_job_by_name(farm):
    flow = flowq.Workflow()
    flow.add("nodetool.text.FormatText", id="caption", template="wedge").configure(timeout=0.5)
    with under_one_leader(farm):
        assert Job(farm, flow).end().error.startswith('Node "caption" (nodetool.text.FormatText) ran in the')


def test_a_killed_coordinator_leaves_no_evaluator_behind(farm):
    process, leader = process_of(job := stuck(farm, "hold the interpreter")), farm.leader()
    family = harm.family(leader)
    assert process in family
    leader.kill()
    leader.wait()
    wait_for(lambda: all(map(has_ended, family)))
    farm.api.stop(job.id, "cancel")
    assert job.end().status == "cancelled"


def test_a_wedged_leader_fails_its_probe_and_the_next_fails_the_job_that_did_it(postgres, tmp_path):
    farm = Rig(tmp_path, postgres.new_database(), workers=1, coordinators=0, more_packs=[PACK])
    try:
        first = farm.coordinator("--port", 0)
        wait_for(lambda: harm.epoch(first))
        second = farm.coordinator("--port", 0)
        farm.mend()

        def probes():
            return [httpx.get(f"{url_of(c)}/healthz", trust_env=False, timeout=60).status_code for c in (first, second)]

        assert probes() == [200, 200]
        innocent = Job(farm, doubling(4, odd=0))
        innocent.running(0)
        flow = flowq.Workflow()
        flow.add("nodetool.text.Replace", id="culprit", text="wedge").configure(timeout=0.5)

        ended = Job(farm, flow).end()

        assert ended.error.startswith('Node "culprit" (nodetool.text.Replace) ran in the coordinator')
        wait_for(lambda: probes() == [503, 200])
        innocent.ends_undisturbed(4)
        assert (innocent.repeated(), harm.epoch(first), harm.epoch(second)) == ({}, 1, 2)
    finally:
        farm.close()


def test_cache_hits_against_a_distant_store_delay_their_own_job_alone(postgres, tmp_path, monkeypatch):
    flow, line = flowq.Workflow(), SlowLine()
    flow.add("fault.Cached", id="cached", number=flow.each(range(200)))
    with s3_server("farm") as endpoint:
        point_at(line.url(endpoint), monkeypatch)
        farm = Rig(tmp_path, postgres.new_database(), coordinators=2, FLOWQ_STORAGE_URL="s3://farm/blobs")
        try:
            assert Job(farm.mend(), flow).end().status == "completed"
            line.rtt = 2
            with under_one_leader(farm):
                again, unwanted = Job(farm, flow), Job(farm, flow)
                wait_for(lambda: farm.api.job(again.id).status == "running")
                others_go_on(farm, again)
                assert is_cancelled(unwanted)
                line.rtt = 0
                assert (again.end().assets, {event["worker"] for event in again.generations("cached")}) == (200, {None})
        finally:
            farm.close()
            line.close()
