"""A job's time, cost and bytes, against what the model slots really did."""

import pytest

import flowq
from flowq.cli.reports.usage import time_taken, usage_line
from flowq.coordinator.core.monitoring.view import _recent_shares
from flowq.output.manifest import manifest_line
from flowq.protocol.tasks import SlotSeconds
from simulation import workloads
from simulation.farm import Farm
from simulation.slots import Slot


@pytest.fixture
def farm():
    farm = Farm(packs=("simulated.", "usage."))
    farm.node_seconds = [0.2]
    yield farm
    farm.close()


@pytest.fixture
def endings(monkeypatch):
    """The last report of every task."""
    seen, send = [], Slot._send

    def noting(slot, report):
        seen.extend([report] if report.ending else [])
        send(slot, report)

    monkeypatch.setattr(Slot, "_send", noting)
    return seen


def drawing(numbers):
    flow = flowq.Workflow()
    flow.add(workloads.draw, id="draw", number=flow.each(list(numbers)), model="model")
    return flow


def sketching(count):
    flow = flowq.Workflow()
    flow.output("sketches", flow.add(workloads.sketch, number=flow.each(list(range(count)))))
    return flow


def generations(farm, job_id):
    return [event for event in farm.events(job_id) if event["type"] == "generation_complete"]


def paid_for(endings):
    """Of one run that had the farm to itself: all but each slot's wait for its first task."""
    first = {report.slot: report for report in reversed(endings)}
    return sum(each.slot_seconds + each.waited for each in endings) - sum(each.waited for each in first.values())


def test_an_invocation_has_its_start_and_time_unless_the_cache_answered_it(farm):
    job = farm.run("first", drawing([0, 1]))
    for event, asset in zip(generations(farm, "first"), farm.api.assets("first"), strict=True):
        assert job.started_at.timestamp() < event["started"] <= event["time"] - event["seconds"]
        assert manifest_line(asset)["seconds"] == event["seconds"] > 0
    again = farm.run("again", drawing([0, 1]))
    assert [(event["started"], event["seconds"]) for event in generations(farm, "again")] == [(None, None)] * 2
    assert (again.slot_seconds, again.stored_bytes, usage_line(again)) == (0, 0, "")


def test_slot_time_has_failed_work_and_the_gaps_within_the_run_but_not_the_wait_before_it(farm, endings):
    for slot in farm.slots.values():
        slot.price_per_hour = 3600
    farm.run("earlier", sketching(4))
    farm.world.run(30)
    endings.clear()
    job = farm.run("job", drawing(range(8)))
    assert (job.failures, job.slot_seconds_partial, job.unpriced_seconds) == (1, False, 0)
    assert job.slot_seconds == pytest.approx(paid_for(endings)) == job.cost
    assert job.slot_seconds > sum(report.slot_seconds for report in endings)
    assert job.node_seconds == pytest.approx(sum(report.node_seconds for report in endings))
    assert job.stored_bytes == sum(asset["size"] for asset in farm.api.assets("job"))


def test_a_last_report_that_comes_after_the_results_is_counted(farm, endings):
    farm.world.latency = lambda kind: 0.3 if kind == "report late" else 0.001
    job = farm.run("job", sketching(1))
    assert (job.slot_seconds, job.slot_seconds_partial) == (pytest.approx(paid_for(endings)), False)


def test_a_cost_is_null_without_prices_and_says_what_it_lacks_with_some(farm):
    assert farm.run("free", sketching(6)).cost is None
    farm.slots["slot-0"].price_per_hour = 3600
    farm.world.run(1)
    job = farm.run("mixed", sketching(12))
    assert 0 < job.cost == pytest.approx(job.slot_seconds - job.unpriced_seconds)
    assert "on slots that have no price" in usage_line(job)


def test_a_resume_adds_to_the_totals(farm):
    first = farm.run("job", drawing(range(4)))
    farm.world.run(30)
    farm.resume("job")
    farm.wait("job")
    job = farm.api.job("job")
    updates = [event for event in farm.events("job") if event["type"] == "job_update"]
    durations = [event["duration"] for event in updates if "duration" in event]
    assert durations[1] == pytest.approx((job.ended_at - job.started_at).total_seconds(), abs=1e-3)
    assert job.run_seconds == pytest.approx(sum(durations))
    assert first.slot_seconds < job.slot_seconds < first.slot_seconds + 30
    assert job.stored_bytes == first.stored_bytes
    assert time_taken(job).endswith("over 2 runs")


def test_a_takeover_keeps_the_totals(farm, endings):
    farm.submit("job", sketching(60))
    assert farm.world.run(30, lambda: farm.api.job("job").slot_seconds > 3)
    farm.coordinators[0].kill()
    farm.start_coordinator()
    farm.wait("job")
    job = farm.api.job("job")
    assert job.stored_bytes == sum(asset["size"] for asset in farm.api.assets("job"))
    assert job.node_seconds == pytest.approx(sum(report.node_seconds for report in endings))


def test_a_cancelled_task_counts_if_it_reports_in_time(farm, endings):
    farm.submit("job", sketching(60))
    assert farm.world.run(30, lambda: farm.api.job("job").assets > 4)
    farm.stop("job", "cancel")
    farm.wait("job")
    job = farm.api.job("job")
    assert (job.slot_seconds, job.slot_seconds_partial) == (pytest.approx(paid_for(endings)), False)


def test_work_that_was_never_reported_is_unknown_and_later_a_lower_bound(farm):
    farm.node_seconds = [20]
    farm.submit("job", sketching(1))
    assert farm.world.run(30, lambda: any(slot.running for slot in farm.slots.values()))
    farm.stop("job", "cancel")
    farm.wait("job")
    assert usage_line(farm.api.job("job")).startswith("Slot time: unknown.")
    farm.world.run(40)
    farm.resume("job")
    farm.wait("job")
    assert usage_line(farm.api.job("job")).startswith("Slot time: at least")


@flowq.node("usage.PassOn")
def pass_on(image: flowq.Image):
    return [image, image]


def test_a_blob_counts_once_though_it_is_passed_on_or_is_a_generators_last_frame(farm):
    flow = flowq.Workflow()
    flow.output("same", flow.add(pass_on, image=flow.add(workloads.pages, id="pages", count=3)))
    job = farm.run("job", flow)
    assert job.status == "completed"
    assert job.stored_bytes == sum(asset["size"] for asset in farm.api.assets("job") if asset["node"] == "pages")


def test_a_slots_shares_are_of_its_last_minute():
    samples = []
    assert _recent_shares(samples, SlotSeconds()) == (0, 0, 0, 0)
    assert _recent_shares(samples, SlotSeconds(loading=30, waiting=10)) == SlotSeconds(loading=0.75, waiting=0.25)
    for second in range(1, 200):
        shares = _recent_shares(samples, SlotSeconds(busy=0.9 * second, loading=30, line=0.1 * second, waiting=10))
    assert shares == SlotSeconds(busy=0.9, line=0.1)
    assert len(samples) < 65


def test_a_new_leader_does_not_take_a_slots_whole_life_for_its_last_minute():
    samples = []
    assert _recent_shares(samples, SlotSeconds(busy=900, waiting=100)).busy == 0.9
    assert _recent_shares(samples, SlotSeconds(busy=900, waiting=101)) == SlotSeconds(waiting=1)
