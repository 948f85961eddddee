"""Nodes that read a parent's items in order: users' own, and the joins."""

import asyncio

import pytest

import flowq
from simulator import simulate
from small_nodes import CONTROL, echo, gives, outcome, pair, pieces, unless, words

PASSED = {"output": flowq.forward("item")}
FOLDED = {"output": flowq.aggregate("item")}


@pytest.fixture
def flow():
    return flowq.Workflow()


def late(flow, items):
    """Items that reach the next node in a shuffled order."""
    return flow.add(echo, value=items if hasattr(items, "handle") else flow.each(items))


@flowq.stream_node("streams.Join", inputs=["item"], outputs=FOLDED)
async def join(inputs, outputs, ctx: flowq.Context, glue: str = "+"):
    await outputs.emit("output", f"{ctx.key}: " + glue.join([item async for item in inputs.stream("item")]))


def test_a_stream_node_runs_once_for_each_parent_with_that_parents_settings(flow):
    line = flow.each(["a b c d", "", "e f"])
    glue = flow.add("nodetool.list.GetElement", values=["-", "?", "="], index=line["index"])
    node = flow.add(join, item=late(flow, flow.add(words, text=line)), glue=glue)
    assert gives(flow, node) == {(0,): "(0,): a-b-c-d", (1,): "(1,): ", (2,): "(2,): e=f"}


def test_a_dropped_parent_stays_dropped_and_a_failed_item_fails_only_its_parents_aggregate(flow):
    line = flow.add(unless, value=flow.each(["gone", "a boom", "b"]), unwanted="gone")
    lists = flow.collect(late(flow, flow.add(words, text=line)))
    assert outcome(flow, lists) == ({(2,): ["b"]}, [("echo", (1, 1))])


def test_an_aggregate_collapses_only_the_innermost_of_three_levels(flow):
    lists = flow.collect(flow.each(flow.each(flow.each([[[1, 2], []], [[3]]]))))
    assert gives(flow, lists) == {(0, 0): [1, 2], (0, 1): [], (1, 0): [3]}
    assert gives(flow, flow.collect(flow.collect(lists))) == {(): [[[1, 2], []], [[3]]]}


def test_collect_takes_chunks_in_key_order_and_then_chunk_order(flow):
    chunks = late(flow, flow.add(pieces, text=flow.each(["a,b", "", "c,d"])))
    assert gives(flow, flow.collect(chunks)) == {(): ["a", "b", "c", "d"]}


def test_a_lone_value_is_a_stream_of_one(flow):
    assert gives(flow, flow.collect(flow.add(echo, value=5))) == {(): [5]}


@flowq.stream_node("streams.Upper", inputs=["item"], outputs=PASSED)
async def upper(inputs, outputs):
    async for envelope in inputs.envelopes("item"):
        match envelope.value:
            case "drop":
                await outputs.drop("output", envelope)
            case "fail":
                await outputs.fail("output", envelope, "not this one")
            case "raise":
                raise RuntimeError("no more")
            case "ignore":
                pass
            case text:
                await outputs.forward("output", envelope, text.upper())


def test_what_a_filter_drops_or_ignores_is_dropped_at_a_later_join(flow):
    item = flow.each(["a", "drop", "ignore", "b"])
    both = flow.add(pair, a=item, b=flow.add(upper, item=late(flow, item)))
    assert gives(flow, flow.collect(both)) == {(): [["a", "A"], ["b", "B"]]}


def test_a_filter_passes_a_failed_key_through_and_can_fail_one_itself(flow):
    node = flow.add(upper, item=late(flow, ["boom", "a", "fail", "b"]))
    assert outcome(flow, node) == ({(1,): "A", (3,): "B"}, [("echo", (0,)), ("upper", (2,))])
    assert outcome(flow, flow.collect(node))[0] == {}


@pytest.mark.parametrize(("on_error", "lists"), [("continue", {}), ("skip", {(): ["A"]})])
def test_a_filter_that_raises_fails_once_and_settles_all_that_it_had_not(flow, on_error, lists):
    node = flow.add(upper, item=late(flow, ["a", "ignore", "raise", "b"]))
    assert outcome(flow, node, on_error=on_error) == ({(0,): "A"}, [("upper", ())])
    assert outcome(flow, flow.collect(node), on_error=on_error)[0] == lists


def test_a_failure_counts_before_the_point_where_take_stops_and_not_after(flow):
    first = flow.add(CONTROL + "Take", input_item=late(flow, flow.add(words, text=flow.each(["a boom", "boom b"]))))
    assert outcome(flow, first)[0] == {(0, 0): "a", (1, 1): "b"}
    assert outcome(flow, flow.collect(first))[0] == {(0,): ["a"]}


def test_a_join_is_cut_short_if_any_input_was_though_another_stopped_before_the_failure(flow):
    word = flow.add(words, text="a b !")
    first = flow.add(CONTROL + "Take", input_item=word)
    assert outcome(flow, flow.collect(first))[0] == {(): ["a"]}
    assert outcome(flow, flow.collect(flow.add(pair, a=flow.add(upper, item=late(flow, word)), b=first)))[0] == {}


def test_chunk_batches_what_succeeded_but_its_batches_make_no_list(flow):
    batches = flow.add(CONTROL + "Chunk", input_item=late(flow, ["a", "boom", "b", "c"]), size=2)
    assert outcome(flow, batches)[0] == {(0,): ["a", "b"], (1,): ["c"]}
    assert outcome(flow, flow.collect(batches))[0] == {}


@flowq.stream_node("streams.Statuses", inputs=["item"], outputs=FOLDED)
async def statuses(inputs, outputs):
    await outputs.emit("output", [(e.key, e.status) async for e in inputs.envelopes("item", gaps=True)])


def test_with_gaps_a_node_sees_drops_and_failures_and_still_gives_its_aggregate(flow):
    node = flow.add(statuses, item=flow.add(unless, value=late(flow, ["a", "boom", "x"]), unwanted="x"))
    assert outcome(flow, node)[0] == {(): [[[0], "value"], [[1], "failed"], [[2], "dropped"]]}


@flowq.stream_node("streams.Weave", inputs=["warp", "weft"], outputs={"output": flowq.aggregate("warp")})
async def weave(inputs, outputs):
    await outputs.emit("output", [f"{handle} {value}" async for handle, value in inputs.any()])


def test_any_yields_by_token_and_then_by_handle(flow):
    item = flow.each(["a", "b", "c"])
    node = flow.add(weave, weft=item, warp=flow.add(unless, value=item, unwanted="b"))
    assert gives(flow, node) == {(): ["warp a", "weft a", "weft b", "warp c", "weft c"]}


def test_a_stream_with_no_edge_is_empty(flow):
    assert gives(flow, flow.add(weave, weft=flow.each([1]))) == {(): ["weft 1"]}


SPLIT = {name: flowq.iteration("g") for name in ("low", "high", "index")}


@flowq.stream_node("streams.Split", inputs=["item"], outputs=SPLIT | {"log": flowq.chunk(), "n": flowq.single()})
async def split(inputs, outputs):
    seen = 0
    async for number in inputs.stream("item"):
        await asyncio.sleep(0.001)
        await outputs.emit_group("g", {"low" if number < 10 else "high": number})
        await outputs.emit("log", f"saw {number}")
        seen += 1
    await outputs.emit("n", seen)


def test_a_stream_node_makes_items_chunks_and_singles_and_may_use_asyncio(flow):
    node = flow.add(split, item=late(flow, [1, 20, 3]))
    assert gives(flow, flow.add(pair, a=node["index"], b=node["low"])) == {(0,): [0, 1], (2,): [2, 3]}
    assert gives(flow, flow.add(pair, a=node["log"], b=node["n"]))[(1,)] == ["saw 20", 3]


async def twice(call, *arguments):
    await call(*arguments)
    await call(*arguments)


MISUSES = {
    "emit_group() for a grouped one": lambda i, o, e: o.emit("low", 1),
    "Use forward() for a forwarded output": lambda i, o, e: o.emit("output", 1),
    'Did you mean "total"?': lambda i, o, e: o.emit("totl", 1),
    "already has one": lambda i, o, e: twice(o.emit, "total", 1),
    'leave "index" to flowq': lambda i, o, e: o.emit_group("g", {"low": 1, "index": 0}),
    "takes the name of an iteration group": lambda i, o, e: o.emit_group("low", {"low": 1}),
    "Only an output declared with flowq.forward()": lambda i, o, e: o.forward("total", e),
    "The item [0] is already settled": lambda i, o, e: twice(o.drop, "output", e),
    'has no stream "items". Did you mean "item"?': lambda i, o, e: anext(i.stream("items")),
    "A set cannot travel": lambda i, o, e: o.forward("output", e, {1}),
}


@flowq.stream_node("streams.Misuse", inputs=["item"], outputs=PASSED | SPLIT | {"total": flowq.aggregate("item")})
async def misuse(inputs, outputs, how):
    await MISUSES[how](inputs, outputs, await anext(inputs.envelopes("item")))


@pytest.mark.parametrize("remedy", MISUSES)
def test_a_misuse_fails_the_parent_with_the_remedy_and_hangs_nothing(flow, remedy):
    flow.add(misuse, item=late(flow, [1, 2, 3]), how=remedy)
    [(node, trail, error)] = simulate(flow).failures
    assert (node, trail) == ("misuse", ())
    assert remedy in error


def test_zip_pairs_by_token_and_a_drop_on_either_side_drops_the_pair(flow):
    left, right = flow.zip(flow.add(unless, value=flow.each(["a", "b", "c"]), unwanted="a"), late(flow, [1, 2, 3]))
    assert gives(flow, flow.add(pair, a=left, b=right)) == {(1,): ["b", 2], (2,): ["c", 3]}
    assert gives(flow, left["index"]) == {(1,): 1, (2,): 2}


def test_in_a_zip_a_failure_outranks_a_drop(flow):
    left, _ = flow.zip(flow.add(unless, value=flow.each(["a"]), unwanted="a"), late(flow, ["boom"]))
    assert outcome(flow, flow.collect(left)) == ({}, [("echo", (0,))])


def test_zip_names_each_value_with_no_partner_but_not_a_dropped_one(flow):
    left, _ = flow.zip(flow.add(unless, value=flow.each(["a", "b", "c"]), unwanted="c"), [1])
    assert outcome(flow, left) == ({(0,): "a"}, [("zip", (1,))])
    assert simulate(flow).failures[0][2] == 'Item 1 has no partner: "right" ended after 1. Give Zip equal sides.'


def test_zip_does_not_blame_itself_for_a_side_that_failed_early(flow):
    left, _ = flow.zip([1, 2, 3], flow.add(words, text="a !"))
    assert outcome(flow, left) == ({(0,): 1}, [("words", ())])


def test_zip_and_cross_work_within_their_common_parent(flow):
    row = flow.each([[1, 2], [3]])
    a, b = flow.each(row), late(flow, flow.each(row))
    assert gives(flow, flow.collect(flow.zip(a, b)[1])) == {(0,): [1, 2], (1,): [3]}
    left, right = flow.cross(a, b)
    assert gives(flow, flow.collect(flow.add(pair, a=left, b=right))) == {
        (0,): [[1, 1], [1, 2], [2, 1], [2, 2]],
        (1,): [[3, 3]],
    }


def test_cross_numbers_pairs_left_major_among_the_items_not_dropped(flow):
    left, right = flow.cross(*(flow.add(unless, value=flow.each(side), unwanted=0) for side in ([0, 1, 2], [3, 0, 4])))
    assert gives(flow, flow.add(pair, a=left, b=right)) == {(0,): [1, 3], (1,): [1, 4], (2,): [2, 3], (3,): [2, 4]}


def test_a_failed_item_keeps_its_numbers_in_a_cross(flow):
    left, _ = flow.cross(late(flow, ["boom", "a"]), [1, 2])
    assert outcome(flow, left) == ({(2,): "a", (3,): "a"}, [("echo", (0,))])


def test_an_iteration_can_be_crossed_with_itself_and_with_an_empty_one(flow):
    item = flow.each([1, 2])
    assert gives(flow, flow.collect(flow.cross(item, item)[1])) == {(): [1, 2, 1, 2]}
    assert gives(flow, flow.collect(flow.cross(item, [])[0])) == {(): []}


def test_cross_flattens_a_deeper_side(flow):
    left, _ = flow.cross(flow.add(words, text=flow.each(["a b", "c"])), [0])
    assert gives(flow, left) == {(0,): "a", (1,): "b", (2,): "c"}


def test_cross_stops_at_its_cap_and_names_the_remedy(flow):
    node = flow.add(CONTROL + "Cross", left=flow.each([1, 2, 3]), right=flow.each([1, 2]), max_output_count=5)
    assert outcome(flow, node["left"]) == ({(0,): 1, (1,): 1, (2,): 2, (3,): 2}, [("cross", ())])
    assert "more than 5 pairs. Raise its max_output_count" in simulate(flow).failures[0][2]
    assert outcome(flow, flow.collect(node["left"]))[0] == {}
