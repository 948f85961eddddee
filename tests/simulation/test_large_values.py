"""The window bounds bytes as well as keys. The real core runs here in the simulator's farm, with no faults."""

import pytest

import flowq
from flowq.coordinator.core.instructions import Commit
from flowq.coordinator.core.lifecycle import reuse
from flowq.coordinator.evaluation import portions, wire
from flowq.coordinator.evaluation.steps import StepResult
from flowq.coordinator.shell import sql
from flowq.kernel.outbox import NodeEnded, Outbox, Ready, Result
from flowq.kernel.windows import LargeValues
from flowq.placement import queues, sizes
from flowq.protocol.values import unpack
from simulation.farm import Farm
from small_nodes import CONTROL

SIZE, ITEMS, FITTING = 10_000, 300, 20


@flowq.node("large.Make")
def make(number: int):
    return f"{number:0{SIZE}}"


@flowq.node("large.MakeMany")
def make_many(count: int):
    yield from map(make, range(count))


@flowq.node("large.Rewrite")
def rewrite(draft):
    return make(0)


@flowq.node("large.Count", cache=True)
def count_to(count: int, after: int):
    yield from range(count)


@flowq.node("large.Same")
def same(number: int):
    return number


@flowq.node("large.Read")
def read(text: str, other=None):
    return int(text[-9:])


@pytest.fixture
def farm(monkeypatch):
    """`peak` is the most large values that its kernels have held."""
    for module in (queues, sizes):
        monkeypatch.setattr(module, "TASK_BYTES", 4 * SIZE)
    farm, add = Farm(packs=("large.",)), LargeValues.add
    farm.window_bytes, farm.peak = FITTING * SIZE, 0

    def counting(self, *arguments):
        add(self, *arguments)
        farm.peak = max(farm.peak, sum(held.size >= SIZE for held in self.held.values()))

    monkeypatch.setattr(LargeValues, "add", counting)
    yield farm
    farm.close()


def numbers(flow):
    return flow.add(CONTROL + "RepeatCount", count=ITEMS)


def padded(flow, number):
    return flow.add("nodetool.text.Concat", a="0" * SIZE, b=number)


MAKERS = {
    "a worker node": lambda flow: flow.add(make, number=numbers(flow)),
    "a worker's generator": lambda flow: flow.add(make_many, count=ITEMS),
    "a built-in node": lambda flow: padded(flow, numbers(flow)),
    "a built-in node after a worker": lambda flow: padded(flow, flow.add(same, number=numbers(flow))),
}


@pytest.mark.parametrize("maker", ["a worker node", "a worker's generator", "a built-in node"])
def test_large_values_do_not_pile_up_before_a_pool_that_has_no_slots(farm, maker):
    flow = flowq.Workflow()
    flow.add(read, text=MAKERS[maker](flow)).configure(tags=["absent"])
    farm.submit("job", flow)
    farm.world.run(30)
    assert FITTING <= farm.peak <= 2 * FITTING


@pytest.mark.parametrize("maker", MAKERS)
def test_they_all_pass_in_the_end_and_again_on_a_resume(farm, maker):
    flow = flowq.Workflow()
    flow.output("read", flow.add(read, text=MAKERS[maker](flow)))
    farm.run("job", flow)
    farm.resume("job")
    farm.wait()
    assert [record["value"] for record in farm.api.outputs("job")] == list(range(ITEMS))
    assert not farm.audit.wasted_tasks


def looping(flow, count):
    loop = flow.loop(flow.each(range(count)), max_iterations=2)
    return loop.set(next=flow.add(rewrite, draft=loop))


def test_they_do_not_pile_up_in_passes_that_wait_for_a_node_that_watches_their_loop(farm):
    flow = flowq.Workflow()
    flow.add(same, number=looping(flow, ITEMS)).configure(tags=["absent"])
    farm.submit("job", flow)
    farm.world.run(10)
    assert FITTING <= sum(event["type"] == "generation_complete" for event in farm.events("job")) <= 4 * FITTING


def test_loops_that_make_them_all_end(farm):
    flow = flowq.Workflow()
    flow.output("read", flow.add(read, text=looping(flow, 5 * FITTING)["done"]))
    assert (farm.run("job", flow).status, len(list(farm.api.outputs("job")))) == ("completed", 5 * FITTING)
    assert farm.peak <= 3 * FITTING


def test_the_frames_of_cached_generators_are_recorded_a_few_hits_at_a_time(farm, monkeypatch):
    flow, hits, frames = flowq.Workflow(), 4, 64
    counted = flow.add(count_to, count=frames, after=flow.each(range(hits)))
    flow.output("counts", flow.add(CONTROL + "Count", input_item=counted))
    farm.run("first", flow)
    committed, write = [], sql.write

    def counting(lease, instruction):
        committed.append(len(instruction.changes.frames) if isinstance(instruction, Commit) else 0)
        return write(lease, instruction)

    monkeypatch.setattr(sql, "write", counting)
    monkeypatch.setattr(reuse, "_FRAMES_PER_TURN", frames)
    farm.run("second", flow)
    assert [record["value"] for record in farm.api.outputs("second")] == [frames] * hits
    assert {event["worker"] for event in farm.events("second") if event["type"] == "generation_complete"} == {None}
    assert max(committed) == frames


@pytest.mark.parametrize(("most_bytes", "is_reused"), [(10_000, True), (100, False)])
def test_a_cached_generator_that_is_too_large_to_hold_runs_again(farm, monkeypatch, most_bytes, is_reused):
    monkeypatch.setattr("flowq.store.reuse._MOST_CACHED_BYTES", most_bytes)
    flow = flowq.Workflow()
    flow.output("count", flow.add(CONTROL + "Count", input_item=flow.add(count_to, count=64, after=0)))
    farm.run("first", flow)
    farm.run("second", flow)
    [worker] = [event["worker"] for event in farm.events("second") if event["type"] == "generation_complete"]
    assert ([record["value"] for record in farm.api.outputs("second")], worker is None) == ([64], is_reused)


def test_a_job_that_must_hold_them_all_finishes(farm):
    flow = flowq.Workflow()
    text = MAKERS["a worker node"](flow)
    flow.output("read", flow.add(read, text=text, other=flow.add(CONTROL + "Count", input_item=text)))
    assert (farm.run("job", flow).status, farm.peak) == ("completed", ITEMS)


def test_a_large_value_that_every_item_shares_counts_once(farm):
    flow = flowq.Workflow()
    flow.add(read, text=flow.add(make, number=1), other=numbers(flow)).configure(tags=["absent"])
    farm.submit("job", flow)
    farm.world.run(3)
    assert f'"items":{ITEMS}' in farm.redis.view


def test_a_shared_value_is_held_once_after_it_has_come_from_an_evaluators_process():
    graph = {"nodes": list(range(1000))}
    outbox = Outbox(ready=[Ready("node", (number,), {"model": graph, "seed": number}) for number in range(100)])
    data = wire.encode_result(StepResult(outbox, False, None, False, [], None))
    ready = wire.decode_result(data, unpack).outbox.ready
    assert (ready, len({id(each.inputs["model"]) for each in ready})) == (outbox.ready, 1)
    assert [list(each.inputs) for each in ready] == [["model", "seed"]] * 100


@pytest.mark.parametrize("size", [2_000, 1_100_000, 20_000_000])
def test_a_value_that_many_steps_share_is_held_once(size):
    shared, value = wire.SharedValues(), "x" * size
    outboxes = (Outbox([Ready("node", (n,), {"shared": value, "own": f"{n:2000}"})]) for n in range(6))
    steps = (wire.encode_result(StepResult(outbox, True, None, False, [], None)) for outbox in outboxes)
    held = [wire.decode_result(step, shared).outbox.ready[0].inputs["shared"] for step in steps]
    assert len(set(map(id, held))) == 1


@pytest.mark.parametrize("value", ["x" * 1_100_000, {"graph": ["x" * 1_100_000]}])
def test_the_core_is_given_a_shared_value_a_few_items_at_a_time_and_the_endings_last(value):
    ready, results = (
        [Ready("a", (n,), {"v": value}) for n in range(3)],
        [Result("b", (n,), "v", value) for n in range(3)],
    )
    rest, given = Outbox(ready[:], results=results[:], ended=[NodeEnded("b", 3, 0, 0, 0, {})]), []
    while rest:
        portion, rest = portions.split(rest)
        given.append((portion.results + portion.ready, len(portion.ended)))
    assert given == [(results[:2], 0), (results[2:] + ready[:1], 0), (ready[1:], 1)]
