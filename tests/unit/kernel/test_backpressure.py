"""What the kernel holds does not grow with the job, unless the workflow needs it to."""

import pytest

import flowq
from flowq.graph.analysis import analyze
from flowq.graph.builder import graph_of
from flowq.kernel.answers import Finished, Returned, Supplied
from flowq.kernel.evaluation import Evaluation
from flowq.protocol.jobs import JobOptions
from flowq.sdk import registry
from simulator import MemoryRuntime, simulate
from small_nodes import CONTROL, echo, pair

WINDOW, ITEMS = 8, 1500


@flowq.node("pressure.Count")
def count_on_a_worker(count, after=None):
    yield from range(count)


@flowq.node("pressure.Chunks", outputs={"output": flowq.chunk()})
def chunks(count):
    yield from ({"output": number} for number in range(count))


def numbers(flow, count=ITEMS):
    return flow.add(CONTROL + "RepeatCount", count=count)


def slow(flow, source):
    return flow.add(echo, value=source)


def paired(flow, sides):
    return flow.add(pair, a=sides[0], b=sides[1])


def most_held(flow, window=WINDOW):
    """Messages, frames, waiting keys and open invocations, at their peak."""
    peak = 0

    def watch(simulation):
        nonlocal peak
        state = simulation.evaluation._state
        held = len(state.queue) + state.kept_frames
        for actor in simulation.evaluation.actors.values():
            readers = [reader for each in getattr(actor, "open_readers", {}).values() for reader in each.values()]
            held += len(actor.matcher.cells) + actor.running + sum(len(reader.items) for reader in readers)
        peak = max(peak, held)

    simulation = simulate(flow, window=window, watch=watch)
    assert not simulation.failures
    return peak, simulation


SOURCES = {
    "alone": (numbers, ITEMS),
    "a diamond": (lambda f: paired(f, [n := numbers(f), slow(f, n)]), ITEMS),
    "a late constant": (lambda f: paired(f, [numbers(f), slow(f, slow(f, 1))]), ITEMS),
    "Chunk": (lambda f: f.add(CONTROL + "Chunk", input_item=numbers(f), size=3), ITEMS // 3),
    "Chunk above the window": (lambda f: f.add(CONTROL + "Chunk", input_item=slow(f, numbers(f)), size=50), 30),
    "Zip with a slow side": (lambda f: paired(f, f.zip(numbers(f), slow(f, numbers(f)))), ITEMS),
    "Cross": (lambda f: paired(f, f.cross(numbers(f), slow(f, numbers(f, 2)))), 2 * ITEMS),
    "a filter": (lambda f: f.add(CONTROL + "FilterCode", input_item=numbers(f), predicate="item % 2"), ITEMS // 2),
    "Take": (lambda f: f.add(CONTROL + "Take", input_item=slow(f, numbers(f)), n=700), 700),
    "nested sources": (lambda f: f.add(CONTROL + "RepeatValue", value=numbers(f), count=2), 2 * ITEMS),
    "nested generators": (lambda f: f.add(count_on_a_worker, after=numbers(f), count=2), 2 * ITEMS),
    "a list for each": (lambda f: f.collect(slow(f, f.add(count_on_a_worker, after=numbers(f), count=2))), ITEMS),
    "Count": (lambda f: f.add(CONTROL + "Count", input_item=slow(f, numbers(f))), 1),
}


@pytest.mark.parametrize("shape", SOURCES)
def test_a_fast_source_before_a_slow_node_holds_a_few_windows(shape):
    flow, (build, results) = flowq.Workflow(), SOURCES[shape]
    flow.output("out", slow(flow, build(flow)))
    held, simulation = most_held(flow)
    assert len(simulation.results["out"]) == results
    # Items that finished ahead of a straggler wait outside the window, which is what needs this much margin.
    assert held <= 16 * WINDOW
    assert simulation.most_out <= 4 * WINDOW


@pytest.mark.parametrize("generator", [count_on_a_worker, chunks])
def test_a_worker_generators_frames_are_fetched_back_as_the_window_allows(generator):
    flow = flowq.Workflow()
    flow.output("out", slow(flow, flow.add(generator, count=ITEMS)))
    held, simulation = most_held(flow)
    assert simulation.values("out") == list(range(ITEMS))
    assert held <= 256 + 4 * WINDOW
    assert simulation.most_out <= 2 * WINDOW


def test_the_window_is_used_in_full():
    flow = flowq.Workflow()
    slow(flow, numbers(flow, 500))
    assert simulate(flow, window=100).most_out == 100


def test_zips_unmatched_limit_slows_the_fast_side_and_fails_nothing():
    flow = flowq.Workflow()
    left, right = numbers(flow), flow.add(CONTROL + "RepeatCount", count=slow(flow, slow(flow, ITEMS)))
    flow.output("out", flow.add(CONTROL + "Zip", left=left, right=right, max_unmatched_pairs=10)["left"])
    held, simulation = most_held(flow, window=10 * ITEMS)
    assert simulation.values("out") == list(range(ITEMS))
    assert held < ITEMS / 5


def with_own_total(count):
    flow = flowq.Workflow()
    item = numbers(flow, count)
    flow.output("out", flow.add(pair, id="share", a=item, b=flow.add(CONTROL + "Count", input_item=item)))
    return flow


def test_a_graph_that_must_hold_everything_finishes():
    assert simulate(with_own_total(500), window=1).values("out") == [[n, 500] for n in range(500)]


def test_too_many_waiting_keys_end_the_job_naming_the_node_and_the_remedy():
    assert len(simulate(with_own_total(100), window=4, max_pending_keys=100).values("out")) == 100
    with pytest.raises(flowq.FlowqError, match=r'Node "share" holds more than 100 items.*raise max_pending_keys'):
        simulate(with_own_total(102), window=4, max_pending_keys=100)


def test_too_many_items_under_one_key_end_the_job_naming_the_node_and_the_remedy():
    flow = flowq.Workflow()
    flow.cross([1], numbers(flow, 101))
    with pytest.raises(flowq.FlowqError, match=r'Node "cross" holds more than 100.*raise max_pending_messages_per_key'):
        simulate(flow, max_pending_messages_per_key=100)


def test_the_limits_do_not_count_items_that_have_passed():
    flow = flowq.Workflow()
    item = numbers(flow)
    flow.output("out", flow.add(CONTROL + "Count", input_item=paired(flow, [item, slow(flow, item)])))
    limits = {"max_pending_keys": 200, "max_pending_messages_per_key": 200}
    assert simulate(flow, window=WINDOW, **limits).values("out") == [ITEMS]


def test_a_narrowed_evaluation_uses_that_part_of_its_window():
    flow = flowq.Workflow()
    slow(flow, numbers(flow))
    plan = analyze(graph_of(flow), registry.LocalDescriptors())
    evaluation = Evaluation(plan, "job", JobOptions(window=64), registry.definitions, MemoryRuntime())
    evaluation.narrow(16)
    evaluation.advance()
    assert len(evaluation.take().ready) == 4


def test_many_generators_do_not_all_fetch_their_frames_back_at_once():
    flow, parents, frames, window = flowq.Workflow(), 64, 100, 128
    slow(flow, flow.add(count_on_a_worker, after=numbers(flow, parents), count=frames))
    plan = analyze(graph_of(flow), registry.LocalDescriptors())
    evaluation = Evaluation(plan, "job", JobOptions(window=window), registry.definitions, MemoryRuntime())
    evaluation.advance()
    evaluation.answer(Finished(node, trail, frames) for node, trail, *_ in evaluation.take().ready)
    most_kept = calls = 0
    while not evaluation.finished:
        evaluation.advance()
        outbox = evaluation.take()
        for node, trail, start, stop in outbox.wanted:
            evaluation.answer([Supplied(node, trail, start, [{"output": n} for n in range(start, stop)])])
        evaluation.answer(Returned(node, trail, {"output": 0}) for node, trail, *_ in outbox.ready)
        most_kept, calls = max(most_kept, evaluation._state.kept_frames), calls + len(outbox.ready)
    assert (calls, evaluation.leftovers()) == (parents * frames, [])
    assert most_kept <= 2 * window + frames


def test_frames_of_unknown_or_great_size_are_fetched_back_a_few_at_a_time():
    flow, parents, size, fitting = flowq.Workflow(), 500, 10_000, 64
    slow(flow, flow.add(count_on_a_worker, after=numbers(flow, parents), count=4))
    plan = analyze(graph_of(flow), registry.LocalDescriptors())
    evaluation = Evaluation(
        plan, "job", JobOptions(), registry.definitions, MemoryRuntime(), window_bytes=fitting * size
    )
    evaluation.advance()
    evaluation.answer(Finished(node, trail, 4) for node, trail, *_ in evaluation.take().ready)
    for _ in range(10):
        evaluation.advance()
        for node, trail, start, stop in evaluation.take().wanted:
            evaluation.answer([Supplied(node, trail, start, [{"output": f"{n:{size}}"} for n in range(start, stop)])])
        assert evaluation._state.kept_frames <= 2 * fitting
    assert len(evaluation._state.large.held) >= fitting
