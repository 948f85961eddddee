"""Draining, idleness, the estimate, the timeline and costs, on the real core with simulated time."""

import pytest

import flowq
from flowq.coordinator.core import node_metrics
from flowq.coordinator.core.recording import usage
from flowq.farm.direct.timeline import timeline_of
from flowq.protocol.farm import OTHER, FarmView
from flowq.protocol.operating import Costs
from flowq.server.routes import metrics
from flowq.store import operating, timeline
from simulation import workloads
from simulation.farm import Farm
from simulation.test_usage import sketching


@pytest.fixture
def farm():
    farm = Farm()
    farm.node_seconds = [0.2]
    yield farm
    farm.close()


def view(farm):
    return FarmView.model_validate_json(farm.redis.view or '{"leader": ""}')


def slot(farm, name="slot-0"):
    return next((each for each in view(farm).slots if each.name == name), None)


def until(farm, condition, seconds=60):
    assert farm.world.run(seconds, condition)


def workers_of(farm, job_id):
    return {event["worker"] for event in farm.events(job_id) if event["type"] == "generation_complete"}


def drawing(models, numbers=(0, 2)):
    flow = flowq.Workflow()
    model, number = flow.cross(list(models), list(numbers))
    flow.add(workloads.draw, id="draw", number=number, model=model)
    return flow


def take_over(farm):
    farm.coordinators[0].kill()
    farm.start_coordinator()
    farm.redis.view = None
    until(farm, lambda: slot(farm))


def test_a_drained_slot_finishes_its_task_and_is_only_then_safe_to_switch_off(farm):
    farm.node_seconds = [5]
    farm.submit("job", sketching(6))
    until(farm, lambda: farm.slots["slot-0"].running)
    farm.drain("slot-0")
    until(farm, lambda: slot(farm) and slot(farm).drained_by)
    assert slot(farm).state == "draining"

    until(farm, lambda: slot(farm).state == "drained")
    made = [event["worker"] for event in farm.events("job") if event["type"] == "generation_complete"]
    assert made.count("slot-0") == 1
    farm.slots["slot-0"].alive = False
    farm.wait("job")
    assert not farm.api.job("job").slot_seconds_partial
    assert "slots_lost" not in view(farm).counters


@pytest.mark.parametrize("harm", [take_over, lambda farm: farm.redis.wipe(), lambda farm: farm.start_slot("slot-0")])
def test_a_drain_outlives_a_leader_the_data_of_redis_and_the_slots_process(farm, harm):
    farm.drain("slot-0")
    until(farm, lambda: slot(farm) and slot(farm).state == "drained")
    harm(farm)
    farm.run("job", sketching(20))
    assert workers_of(farm, "job") == {"slot-1"}

    farm.drain("slot-0", undo=True)
    farm.run("later", sketching(20))
    assert workers_of(farm, "later") == {"slot-0", "slot-1"}


def test_a_drain_whose_message_redis_has_lost_is_found(farm):
    until(farm, lambda: slot(farm))
    farm.drain("slot-0")
    farm.redis.wipe()
    until(farm, lambda: slot(farm) and slot(farm).state == "drained")


def test_a_hosts_drain_covers_a_worker_that_starts_later_and_a_job_says_that_it_waits_for_it():
    farm = Farm(slots=0)
    farm.drain("gpu1")
    farm.start_slot("gpu1-3fa2-0")
    farm.submit("job", sketching(2))
    until(farm, lambda: "`flowq drain gpu1 --undo`" in "".join(farm.api.job("job").progress.waiting_for))
    farm.start_slot("gpu10-3fa2-0")
    farm.wait("job")
    assert workers_of(farm, "job") == {"gpu10-3fa2-0"}
    farm.close()


def test_a_task_that_is_claimed_ahead_is_given_back_and_the_running_one_is_not(farm):
    farm.slots["slot-1"].alive = False
    farm.node_seconds = [2]
    farm.submit("job", sketching(20))
    claims, drained = farm.redis.claims, farm.slots["slot-0"]
    until(farm, lambda: drained.running and farm.redis.queues["slot-0"] and drained.running.id in claims)
    [ahead] = [task for task, (is_claimed, _) in claims.items() if not is_claimed]
    farm.redis.claim(ahead)
    drained._work = lambda *_: None  # The running task never ends.
    drained._made = lambda *_: None
    farm.drain("slot-0")
    until(farm, lambda: ahead not in claims, seconds=2)
    assert drained.running.id in claims


def test_a_higher_priority_takes_the_next_free_slots_and_a_paused_job_stays_paused(farm):
    for job in ("paused", "first", "second"):
        farm.submit(job, sketching(40))
    farm.stop("paused", "pause")
    until(farm, lambda: farm.api.job("second").assets > 2 and farm.api.job("paused").status == "paused")
    for job in ("paused", "second"):
        operating.set_priority(farm.database, job, 5)
    farm.wait("second")
    assert farm.api.job("first").assets < 25
    paused = farm.api.job("paused")
    assert (paused.status, paused.run, paused.options.priority) == ("paused", 1, 5)


@pytest.fixture
def exiting(farm):
    for each in farm.slots.values():
        each.exits_when_idle = True
    until(farm, lambda: slot(farm) and (slot(farm).idle_seconds or 0) > 3)
    return farm


def longest_idle(farm, seconds):
    seen = []
    farm.world.run(1)
    farm.world.run(seconds, lambda: seen.extend(each.idle_seconds or 0 for each in view(farm).slots))
    return max(seen)


def test_a_slot_is_not_idle_while_a_running_job_may_still_give_it_work(exiting):
    farm, flow = exiting, flowq.Workflow()
    flow.output("sketches", flow.add(workloads.sketch, number=flow.add("flowq.input.Stream", id="in")))
    farm.submit("job", flow)
    assert longest_idle(farm, 10) < 1

    farm.stop("job", "pause")
    assert longest_idle(farm, 10) > 8


def test_a_slot_is_idle_beside_work_that_it_could_not_do(exiting):
    farm, flow = exiting, flowq.Workflow()
    flow.add(workloads.sketch, number=1).configure(tags=["h100"])
    farm.submit("job", flow)
    assert longest_idle(farm, 5) > 8


def test_a_drained_slot_is_idle_though_work_waits(exiting):
    farm = exiting
    farm.drain("slot-0")
    farm.submit("job", sketching(200))
    until(farm, lambda: slot(farm).idle_seconds > 8 and slot(farm, "slot-1").idle_seconds < 1, seconds=10)


def test_idle_time_begins_anew_after_brief_work_or_a_takeover_and_is_unknown_without_sql(exiting):
    farm = exiting
    farm.node_seconds = [0.001]
    farm.run("job", sketching(1))
    [worker] = workers_of(farm, "job")
    until(farm, lambda: slot(farm, worker).idle_seconds < 1, seconds=1)
    farm.world.run(10)
    take_over(farm)
    assert (slot(farm).idle_seconds or 0) < 1
    farm.sql_down_until = farm.world.now + 10
    until(farm, lambda: slot(farm).idle_seconds is None, seconds=8)


def test_the_time_left_is_near_the_truth_and_unknown_once_the_job_stands_still_or_ends(farm):
    farm.submit("job", sketching(120))
    until(farm, lambda: farm.api.job("job").assets > 40)
    said, then = farm.api.job("job").progress, farm.world.now
    farm.wait("job")
    assert said.seconds_left == pytest.approx(farm.world.now - then, rel=0.2)
    assert said.rate == pytest.approx(80 / (farm.world.now - then), rel=0.2)
    assert farm.api.job("job").progress.seconds_left is None

    farm.submit("held", sketching(300))
    until(farm, lambda: farm.api.job("held").progress.seconds_left)
    for name in farm.slots:
        farm.drain(name)
    until(farm, lambda: farm.api.job("held").progress.seconds_left is None, seconds=10)


def timeline_now(farm):
    return timeline_of(farm.api.ask(timeline.since, 0), 0, {each.name for each in view(farm).slots})


def test_the_timeline_has_each_jobs_time_and_a_slot_that_vanished_over_a_takeover(farm):
    farm.slots["slot-0"].price_per_hour = 3600
    first = farm.run("first", sketching(200))
    farm.slots["slot-1"].alive = False
    farm.world.run(25)
    take_over(farm)
    second = farm.run("second", sketching(100))
    farm.coordinators[-1].term.stop()
    farm.world.run(1)

    stayed, vanished = timeline_now(farm).slots
    assert (stayed.is_present, vanished.is_present, vanished.cost) == (True, False, None)
    assert stayed.jobs["first"] + vanished.jobs["first"] == pytest.approx(first.slot_seconds, rel=0.1)
    assert stayed.jobs["second"] == pytest.approx(second.slot_seconds, rel=0.1)
    assert vanished.spans[-1].end == pytest.approx(first.ended_at.timestamp(), abs=2)
    assert stayed.cost == pytest.approx(stayed.busy + stayed.loading + stayed.waiting, abs=0.1)
    assert all(one.end <= two.start + 0.02 for one, two in zip(stayed.spans, stayed.spans[1:], strict=False))
    between = first.ended_at.timestamp() + 12
    [idle] = [span for span in stayed.spans if span.start <= between < span.end]
    assert (idle.jobs, idle.busy) == ([], 0)


def test_a_jobs_cost_is_divided_by_model_over_a_takeover_and_cached_images_do_not_count(farm):
    for each in farm.slots.values():
        each.price_per_hour = 3600
    numbers = [7 * number for number in range(20)]
    farm.submit("job", drawing(["ink", "oil"], numbers))
    until(farm, lambda: farm.api.job("job").assets > 10)
    take_over(farm)
    farm.wait("job")
    job, again = farm.api.job("job"), farm.run("again", drawing(["ink"], [*numbers, 700]))

    assert {each.model: each.images for each in job.models if each.images} == {"ink": 20, "oil": 20}
    assert sum(each.cost for each in job.models) == pytest.approx(job.cost)
    assert job.cost_per_1000_images == pytest.approx(25 * job.cost)
    assert (again.assets, again.images) == (21, 1)
    costs = Costs.of([job, again])
    assert {each.model: each.images for each in costs.models if each.images} == {"ink": 21, "oil": 20}
    assert costs.cost == pytest.approx(job.cost + again.cost)


def test_no_cost_is_given_for_1000_images_when_some_slots_have_no_price(farm):
    farm.slots["slot-0"].price_per_hour = 1
    job = farm.run("job", sketching(20))
    assert (job.cost > 0, job.images, job.cost_per_1000_images) == (True, 20, None)


def test_hundreds_of_models_make_few_series_and_entries_and_lose_no_count(farm):
    farm.node_seconds, labels = [0.001], set()
    farm.submit("job", drawing([f"model {number}" for number in range(130)], [0, 3]), fail_fast=0, retries=0)

    def has_ended():
        families = list(metrics._backlog(seen := view(farm)))
        labels.update(sample.labels["model"] for sample in families[0].samples)
        assert sum(sample.value for sample in families[0].samples) == sum(each.items for each in seen.backlog)
        return farm.api.job("job").status == "failed"

    until(farm, has_ended, seconds=200)
    farm.world.run(1)
    job, work = farm.api.job("job"), view(farm).work
    assert OTHER in labels and len(labels) == 21
    assert len(work) == node_metrics.MOST_PAIRS + 1
    assert (sum(sum(each.runs) for each in work), sum(each.failures for each in work)) == (130, 130)
    assert (len(job.models), job.images) == (usage.MOST_MODELS + 1, 130)
    assert sum(each.slot_seconds for each in job.models) == pytest.approx(job.slot_seconds)
