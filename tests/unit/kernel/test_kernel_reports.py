"""What the kernel tells its caller besides results: display events, progress, and invocations answered by hand."""

import flowq
from flowq.graph.analysis import analyze
from flowq.graph.builder import graph_of
from flowq.kernel.answers import Finished, Returned, Supplied, Yielded
from flowq.kernel.evaluation import Evaluation
from flowq.kernel.progress import progress
from flowq.protocol.jobs import JobOptions
from flowq.sdk import registry
from simulator import MemoryRuntime, simulate
from small_nodes import CONTROL, echo, pair, pieces, unless, words


def shown(flow, node, *fields):
    notices = [notice for notice in simulate(flow).notices if notice["node_id"] == node]
    assert all(notice["type"] == "output_update" for notice in notices)
    return [tuple(notice.get(field) for field in fields) for notice in notices]


def begin(flow, repeated=False, **options):
    plan = analyze(graph_of(flow), registry.LocalDescriptors())
    return Evaluation(plan, "job", JobOptions(**options), registry.definitions, MemoryRuntime(), repeated=repeated)


def settle(evaluation):
    while evaluation.advance():
        pass
    return evaluation.take()


def counts(evaluation):
    return {n.node_id: (n.done, n.failed, n.dropped, n.aborted, n.total) for n in progress(evaluation.actors)}


def test_a_whole_value_replaces_under_its_key_and_the_outputs_name():
    flow = flowq.Workflow()
    flow.output("picks", flow.each(["a", "b"]))
    assert shown(flow, "output_picks", "output_name", "key", "value", "disposition") == [
        ("picks", (0,), "a", "replace"),
        ("picks", (1,), "b", "replace"),
    ]


def test_chunks_append_in_order_and_end_with_done():
    flow = flowq.Workflow()
    flow.add(echo, id="shout", value=flow.add(pieces, text="a,b,c,d,e,f"))
    assert shown(flow, "shout", "value", "chunk", "disposition", "done") == [
        *((letter, number, "append", False) for number, letter in enumerate("abcdef")),
        (None, None, "append", True),
    ]


def test_an_output_with_a_data_edge_is_not_shown_but_its_unread_sibling_is():
    flow = flowq.Workflow()
    flow.add(echo, value=flow.add(pieces, text="a,b"))
    assert shown(flow, "pieces", "output_name", "value") == [("whole", "a,b")]


def test_an_order_edge_suppresses_nothing():
    flow = flowq.Workflow()
    flow.order(flow.add(echo, id="before", value=1), flow.add(echo))
    assert shown(flow, "before", "value") == [(1,)]


def test_inputs_constants_and_plumbing_are_not_shown():
    flow = flowq.Workflow()
    flow.input("unused", 3)
    flow.add("nodetool.constant.String", value="x")
    flow.add(echo, value=flow.each([1]))
    assert {notice["node_id"] for notice in simulate(flow).notices} == {"echo"}


def test_when_a_job_is_evaluated_again_the_first_chunk_replaces():
    flow = flowq.Workflow()
    flow.add(pieces, text="")
    evaluation = begin(flow, repeated=True)
    [call] = settle(evaluation).ready
    evaluation.answer([Yielded(call.node, call.trail, 0, {"output": "a"})])
    evaluation.answer([Yielded(call.node, call.trail, 1, {"output": "b"})])
    assert [notice["disposition"] for notice in settle(evaluation).notices] == ["replace", "append"]


def test_frames_flow_downstream_while_the_generator_still_runs():
    flow = flowq.Workflow()
    flow.add(echo, value=flow.add(words, text=""))
    evaluation = begin(flow)
    [generator] = settle(evaluation).ready
    evaluation.answer([Yielded(generator.node, generator.trail, 0, {"output": "early"})])
    assert [(call.trail, call.inputs) for call in settle(evaluation).ready] == [((0,), {"value": "early"})]


def test_silence_closes_nothing_and_an_ending_may_overtake_its_frames():
    flow = flowq.Workflow()
    flow.collect(flow.add(words, text=""))
    evaluation = begin(flow)
    [generator] = settle(evaluation).ready
    evaluation.answer([Yielded(generator.node, generator.trail, 0, {"output": "a"})])
    assert not settle(evaluation).results
    evaluation.answer([Finished(generator.node, generator.trail, 2)])
    assert (settle(evaluation).wanted, evaluation.finished) == ([(generator.node, generator.trail, 1, 2)], False)
    evaluation.answer([Supplied(generator.node, generator.trail, 1, [{"output": "b"}])])
    assert [result.value for result in settle(evaluation).results] == [["a", "b"]]
    assert evaluation.finished
    evaluation.close()


def test_only_the_first_ending_of_an_invocation_counts():
    flow = flowq.Workflow()
    flow.add(echo)
    evaluation = begin(flow)
    [call] = settle(evaluation).ready
    evaluation.answer([Returned(call.node, call.trail, {"output": "first"})])
    evaluation.answer([Returned(call.node, call.trail, {"output": "second"})])
    evaluation.answer([Finished(call.node, call.trail, 0, failed=True)])
    assert [result.value for result in settle(evaluation).results] == ["first"]
    assert counts(evaluation) == {"echo": (1, 0, 0, 0, 1)}


def test_each_node_starts_once_and_ends_once_even_if_it_never_ran():
    flow = flowq.Workflow()
    flow.add(echo, value=flow.add(CONTROL + "Reroute", input_value=flow.each([])))
    outbox = settle(begin(flow))
    assert outbox.started == ["foreach"]
    assert [ended.node for ended in outbox.ended] == ["foreach", "reroute", "echo"]


def test_a_total_is_known_through_a_cross_long_before_the_pairs_are_made():
    flow = flowq.Workflow()
    left, right = flow.cross(range(1000), range(50))
    flow.add(pair, a=left, b=right)
    evaluation = begin(flow, window=4)
    assert len(settle(evaluation).ready) == 4
    assert counts(evaluation)["pair"] == (0, 0, 0, 0, 50_000)


def test_a_total_below_a_generator_is_unknown_and_then_estimated_from_the_parents_so_far():
    flow = flowq.Workflow()
    flow.add(echo, value=flow.add(words, text=flow.each([""] * 10)))
    evaluation = begin(flow)
    first, *_ = settle(evaluation).ready
    assert counts(evaluation)["echo"][-1] is None
    for position in range(3):
        evaluation.answer([Yielded(first.node, first.trail, position, {"output": "word"})])
    evaluation.answer([Finished(first.node, first.trail, 3)])
    settle(evaluation)
    assert counts(evaluation)["echo"][-1] == 30


def test_at_the_end_every_key_is_counted_as_done_failed_dropped_or_aborted():
    flow = flowq.Workflow()
    kept = flow.add(unless, value=flow.each(["a", "boom", "x", "b"]), unwanted="x")
    flow.collect(flow.add(echo, id="after", value=flow.add(echo, id="risky", value=kept)))
    ended = counts(simulate(flow).evaluation)
    assert (ended["risky"], ended["after"], ended["collect"]) == ((2, 1, 1, 0, 4), (2, 0, 1, 1, 4), (0, 0, 0, 1, 1))
