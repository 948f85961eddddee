"""What an operator is told where drains, servers, loops and unknown totals meet."""

import pytest

import flowq
from flowq.cli.reports.costs import show_costs
from flowq.protocol.operating import Costs
from flowq.sdk.engines import plugin as engines
from simulation import fronted, workloads
from simulation.farm import Farm
from simulation.test_operating import slot, take_over, until, view
from simulation.test_usage import sketching


@pytest.fixture
def farm(monkeypatch):
    farm = Farm()
    monkeypatch.setattr(engines, "_installed", [fronted.Plugin()])
    farm.node_seconds = [0.2]
    yield farm
    farm.close()


def reasons(farm):
    return " ".join(farm.api.job("job").progress.waiting_for)


def rendering(number, large=False):
    flow = flowq.Workflow()
    flow.output("render", flow.add(workloads.render, number=number, model=fronted.ENGINE, large=large))
    return flow


@pytest.mark.parametrize("flow", [rendering(1), rendering(12, large=True)], ids=["checkpoint", "card"])
def test_a_job_names_the_drained_slot_that_alone_could_run_it(farm, flow):
    farm.servers["slot-1"].missing_until = {fronted.CHECKPOINTS[1]: 1e9}
    until(farm, lambda: slot(farm))
    farm.submit("job", flow)
    farm.drain("slot-0")
    until(farm, lambda: "`flowq drain slot-0 --undo`" in reasons(farm), seconds=5)


def test_a_job_suggests_no_undo_that_would_not_help(farm):
    farm.servers["slot-0"].missing_until = {fronted.CHECKPOINTS[1]: 1e9}
    farm.servers["slot-1"].missing_until = {}
    for name in farm.slots:
        farm.drain(name)
    farm.submit("job", rendering(1))
    farm.world.run(3)
    assert "`flowq drain slot-1 --undo`" in reasons(farm)
    assert "slot-0" not in reasons(farm)


def test_a_job_does_not_pay_for_the_time_that_a_slot_was_drained(farm):
    farm.submit("job", sketching(12))
    until(farm, lambda: farm.api.job("job").assets > 2)
    for undo in (False, True):
        for name in farm.slots:
            farm.drain(name, undo)
        farm.world.run(10)
    job = farm.api.job("job")
    assert (job.status, job.slot_seconds < 2 * job.node_seconds) == ("completed", True)


@pytest.mark.parametrize("later", ["model", "no model", "branch not taken"])
def test_the_time_left_waits_only_for_the_total_of_a_model_that_will_run(farm, later):
    flow = flowq.Workflow()
    zeros = flow.add(workloads.double, number=flow.each([0] * 12))
    if later == "branch not taken":
        numbers = flow.each(flow.add("nodetool.control.If", condition=zeros, value=[0])["if_true"])
    else:
        numbers = flow.each(flow.collect(zeros))
    if later == "no model":
        flow.add(workloads.sketch, number=numbers)
    else:
        flow.add(workloads.draw, number=numbers, model="ink")
    farm.submit("job", flow)
    until(farm, lambda: (progress := farm.api.job("job").progress).rate and progress.nodes[1].done > 4)
    assert (farm.api.job("job").progress.seconds_left is None) == (later == "model")
    until(farm, lambda: farm.api.job("job").progress.seconds_left)
    assert not farm.api.job("job").failures


def test_a_slot_is_needed_through_a_servers_absence_and_a_takeover(farm):
    for each in farm.slots.values():
        each.exits_when_idle, farm.servers[each.name].away_until = True, farm.world.now + 12
    farm.submit("job", rendering(1))
    for harm in (lambda _: None, take_over):
        harm(farm)
        farm.world.run(3)
        assert [(each.state, each.idle_seconds) for each in view(farm).slots] == [("paused", 0)] * 2
    farm.wait("job")
    until(farm, lambda: slot(farm).idle_seconds > 1, seconds=3)


def test_a_nodes_cost_has_a_generator_that_ended_just_before_a_takeover(farm):
    for each in farm.slots.values():
        each.price_per_hour = 3600
    flow = flowq.Workflow()
    flow.add(workloads.pages, id="pages", count=flow.add("flowq.input.Stream", id="in"))
    farm.submit("job", flow)
    for count, seconds in ((1, 0.01), (2, 1)):
        farm.node_seconds = [seconds]
        farm.push("job", "in", [count])
        farm.world.run(5)
    take_over(farm)
    farm.push("job", "in", [], end=True)
    farm.wait("job")
    *_, ended = (each for each in farm.events("job") if each["type"] == "node_update" and each["node_id"] == "pages")
    assert 0.5 < ended["cost"] == pytest.approx(ended["seconds"])
    assert ended["cost"] <= farm.api.job("job").cost


def test_a_slot_is_needed_between_a_loops_passes(farm):
    for each in farm.slots.values():
        each.exits_when_idle = True
    flow = flowq.Workflow()
    loop = flow.loop(1, max_iterations=8)
    loop.set(next=flow.add(workloads.double, number=loop["value"]), condition=True)
    flow.add(workloads.sketch, number=loop["done"])
    farm.submit("job", flow)
    idle = set()
    until(farm, lambda: idle.update(each.idle_seconds for each in view(farm).slots) or farm.api.job("job").assets)
    assert idle - {None} == {0}


def test_a_slot_is_needed_while_a_control_event_may_yet_name_a_model_that_it_can_run(farm):
    farm.slots["slot-0"].exits_when_idle = True
    flow = flowq.Workflow()
    flow.control(flow.add("flowq.input.Stream", id="in"), flow.add(workloads.render, number=1, model="", large=False))
    farm.submit("job", flow)
    farm.push("job", "in", [{"event_type": "run", "properties": {"model": "for/a-gpu"}}])
    until(farm, lambda: "tagged gpu" in reasons(farm))
    farm.world.run(2)
    assert slot(farm).idle_seconds == 0


def test_a_total_with_a_job_that_was_not_timed_is_a_lower_bound(farm, capsys):
    job = farm.run("job", sketching(1))
    untimed = job.model_copy(update={"slot_seconds": None, "slot_seconds_partial": True, "models": []})
    show_costs(Costs.of([untimed]))
    assert "In all: the slot time is unknown." in capsys.readouterr().out
    show_costs(Costs.of([untimed, job]))
    assert "In all: at least " in capsys.readouterr().out
