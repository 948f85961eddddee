"""Buffered nodes: which keys fire, with which inputs, and what becomes of drops, failures and chunks."""

import pytest

import flowq
from simulator import simulate
from small_nodes import CONTROL, echo, gather, gives, maybe, outcome, pair, pieces, unless, words


@pytest.fixture
def flow():
    return flowq.Workflow()


def test_branches_of_different_lengths_meet_by_key(flow):
    item = flow.each(["a", "b", "c"])
    slow = flow.add(echo, value=flow.add(echo, value=flow.add(echo, value=item)))
    assert gives(flow, flow.add(pair, a=slow, b=item["index"])) == {(0,): ["a", 0], (1,): ["b", 1], (2,): ["c", 2]}


def test_each_parent_numbers_its_own_children_and_serves_them_all(flow):
    line = flow.each(["x y", "", "z"])
    word = flow.add(words, text=line)
    assert gives(flow, flow.add(pair, a=line, b=word["index"])) == {
        (0, 0): ["x y", 0],
        (0, 1): ["x y", 1],
        (2, 0): ["z", 0],
    }


def test_a_late_top_level_value_serves_every_key_from_one_invocation(flow):
    style = flow.add(echo, id="style", value=flow.add(echo, value="ink"))
    assert gives(flow, flow.add(pair, a=flow.each([1, 2]), b=style)) == {(0,): [1, "ink"], (1,): [2, "ink"]}
    assert [call for call in simulate(flow).calls if call[0] == "style"] == [("style", ())]


def test_keys_do_not_wait_for_one_another(flow):
    flow.add(echo, id="second", value=flow.add(echo, value=flow.each(range(30))))
    order = [trail for node, trail in simulate(flow).calls if node == "second"]
    assert order != sorted(order) == [(n,) for n in range(30)]


def test_none_is_a_value_and_not_a_drop(flow):
    nothing = flow.add(echo, value=flow.each([None]))
    assert gives(flow, flow.add(maybe, a=1, b=nothing)) == {(0,): [1, None]}


def test_a_dropped_required_input_drops_the_key_without_a_call(flow):
    item = flow.each([1, 2, 3])
    both = flow.add(pair, id="both", a=item, b=flow.add(unless, value=item, unwanted=2))
    assert gives(flow, both) == {(0,): [1, 1], (2,): [3, 3]}
    assert ("both", (1,)) not in simulate(flow).calls


def test_a_dropped_child_leaves_its_parent_and_a_dropped_parent_takes_its_children(flow):
    line = flow.add(unless, value=flow.each(["a b", "gone", "b"]), unwanted="gone")
    kept = flow.add(unless, value=flow.add(words, text=line), unwanted="b")
    assert gives(flow, flow.collect(kept)) == {(0,): ["a"], (2,): []}


def test_an_optional_input_is_awaited_and_defaults_only_for_the_dropped_key(flow):
    item = flow.each([1, 2])
    late = flow.add(unless, value=flow.add(echo, value=item), unwanted=1)
    assert gives(flow, flow.add(maybe, a=item, b=late)) == {(0,): [1, "default"], (1,): [2, 2]}


def test_a_dropped_optional_input_takes_the_value_saved_on_the_node(flow):
    node = flow.add(maybe, a=1, b="saved").set(b=flow.add(unless, value=0, unwanted=0))
    assert gives(flow, node) == {(): [1, "saved"]}


def test_a_dropped_optional_parent_defaults_for_all_its_children(flow):
    line = flow.each(["a b", "c"])
    node = flow.add(maybe, a=flow.add(words, text=line), b=flow.add(unless, value=line, unwanted="a b"))
    assert gives(flow, node) == {(0, 0): ["a", "default"], (0, 1): ["b", "default"], (1, 0): ["c", "c"]}


def test_a_parent_is_dropped_when_only_a_dropped_optional_input_could_give_it_children(flow):
    line = flow.each(["a", "b"])
    word = flow.add(words, text=flow.add(unless, value=line, unwanted="a"))
    assert gives(flow, flow.collect(flow.add(maybe, a=line, b=word))) == {(1,): [["b", "b"]]}


def test_a_failed_optional_input_fails_the_key(flow):
    item = flow.each(["boom", "fine"])
    node = flow.add(maybe, a=item, b=flow.add(echo, value=item))
    assert outcome(flow, node) == ({(1,): ["fine", "fine"]}, [("echo", (0,))])


def test_at_one_level_a_failure_outranks_a_drop(flow):
    item = flow.each(["boom"])
    node = flow.add(pair, a=flow.add(unless, value=item, unwanted="boom"), b=flow.add(echo, value=item))
    assert outcome(flow, flow.collect(node)) == ({}, [("echo", (0,))])


def test_an_outer_drop_outranks_an_inner_failure(flow):
    line = flow.each(["boom"])
    inner = flow.add(echo, value=flow.add(words, text=line))
    node = flow.add(pair, a=flow.add(unless, value=line, unwanted="boom"), b=inner)
    assert outcome(flow, flow.collect(flow.collect(node))) == ({(): []}, [("echo", (0, 0))])


def test_an_if_with_a_condition_for_each_item_forwards_a_constant_under_each_key(flow):
    branch = flow.add(CONTROL + "If", condition=flow.each([True, False, True]), value=flow.add(echo, value="k"))
    assert gives(flow, branch["if_true"]) == {(0,): "k", (2,): "k"}
    assert gives(flow, branch["if_false"]) == {(1,): "k"}


def test_a_list_input_keeps_edge_order_and_leaves_out_what_was_dropped(flow):
    line = flow.each(["a b", "c"])
    edges = [flow.add(unless, value=flow.add(words, text=line), unwanted="b"), "fixed"]
    edges.append(flow.add(unless, value=line, unwanted="c"))
    assert gives(flow, flow.add(gather, values=edges)) == {
        (0, 0): ["a", "fixed", "a b"],
        (0, 1): ["fixed", "a b"],
        (1, 0): ["c", "fixed"],
    }


def test_a_list_input_whose_edges_are_all_dropped_drops_the_key(flow):
    item = flow.each([1, 2])
    edges = [flow.add(unless, value=item, unwanted=1) for _ in range(2)]
    assert gives(flow, flow.add(gather, values=edges)) == {(1,): [2, 2]}


def test_a_list_inputs_only_edge_gives_its_list_or_wraps_its_value(flow):
    assert gives(flow, flow.add(gather, values=flow.each([[1, 2], 3]))) == {(0,): [1, 2], (1,): [3]}


@flowq.node("matching.Strings")
def strings(values: list[str]) -> list[str]:
    return values


def test_edges_that_carry_lists_of_the_elements_type_are_joined_end_to_end(flow):
    edges = [flow.add(strings, values=["a", "b"]), flow.input("one", "c"), flow.add(strings, values=["d"])]
    assert gives(flow, flow.add(strings, values=edges)) == {(): ["a", "b", "c", "d"]}


GROUP = {"a": flowq.iteration("g"), "b": flowq.iteration("g"), "index": flowq.iteration("g")}


@flowq.node("matching.Frames", outputs=GROUP | {"apart": flowq.iteration(), "end": flowq.single()})
def frames(given):
    yield from given


@flowq.node("matching.Frame", outputs=GROUP)
def frame(given):
    return given


def test_a_group_shares_tokens_and_a_missing_sibling_is_dropped_for_that_token(flow):
    node = flow.add(frames, given=[{"a": 1, "b": 2}, {"apart": 0}, {"b": 3}, {"a": 4, "apart": 5}])
    assert gives(flow, flow.add(maybe, a=node["index"], b=node["a"])) == {
        (0,): [0, 1],
        (1,): [1, "default"],
        (2,): [2, 4],
    }
    assert gives(flow, node["apart"]) == {(0,): 0, (1,): 5}


def test_a_single_output_that_no_frame_held_is_dropped(flow):
    node = flow.add(frames, given=flow.each([[{"a": 1}], [{"end": "done"}, {"a": 1}]]))
    assert gives(flow, flow.collect(node["end"])) == {(): ["done"]}


def test_a_plain_function_makes_at_most_one_item_of_a_group(flow):
    node = flow.add(frame, given=flow.each([{"a": 7}, {}, None]))
    assert gives(flow, flow.collect(node["a"])) == {(0,): [7], (1,): [], (2,): []}


def test_an_empty_iteration_closes_through_every_node_below_it(flow):
    word = flow.add(words, text=flow.each([""]))
    deep = flow.add(words, text=flow.add(pair, a=flow.add(echo, value=word), b=word["index"]))
    assert gives(flow, flow.collect(flow.collect(deep))) == {(0,): []}


def test_chunks_drive_one_call_each_and_wait_for_a_side_input(flow):
    node = flow.add(pieces, text=flow.each(["a,b", "c"]))
    driven = flow.add(pair, a=node, b=flow.add(echo, value=node["whole"]))
    assert gives(flow, driven) == {(0, 0): ["a", "a,b"], (0, 1): ["b", "a,b"], (1, 0): ["c", "c"]}


def test_a_dropped_side_input_drops_the_keys_chunks_or_defaults_if_it_is_optional(flow):
    text = flow.each(["a,b", "c"])
    chunks, side = flow.add(pieces, text=text), flow.add(unless, value=text, unwanted="c")
    assert list(gives(flow, flow.add(pair, a=chunks, b=side))) == [(0, 0), (0, 1)]
    assert gives(flow, flow.add(maybe, a=chunks, b=side))[1, 0] == ["c", "default"]


def test_no_chunks_is_empty_and_top_level_chunks_keep_their_order(flow):
    chunks = flow.add(echo, value=flow.add(pieces, text=flow.each(["", "a"])))
    assert gives(flow, flow.add("flowq.control.CollectChunks", input_item=chunks)) == {(0,): [], (1,): ["a"]}
    top = flow.add(echo, value=flow.add(pieces, text="q,r,s,t"))
    assert gives(flow, flow.collect(top)) == {(): ["q", "r", "s", "t"]}


def test_under_a_chunk_driver_numbering_runs_on_in_chunk_order(flow):
    word = flow.add(words, text=flow.add(pieces, text=flow.each(["a b, ,c", "d"])))
    assert gives(flow, flow.add(pair, a=word, b=word["index"])) == {
        (0, 0): ["a", 0],
        (0, 1): ["b", 1],
        (0, 2): ["c", 2],
        (1, 0): ["d", 0],
    }


def test_a_failure_under_a_chunk_driver_spares_later_chunks_but_fails_the_scope(flow):
    word = flow.add(words, text=flow.add(pieces, text="a ! b,c"))
    assert outcome(flow, word) == ({(0,): "a", (1,): "c"}, [("words", (0,))])
    assert outcome(flow, flow.collect(word))[0] == {}


def test_a_failure_aborts_only_what_depends_on_it_and_is_recorded_once(flow):
    last = flow.add(echo, id="last", value=flow.add(echo, id="first", value=flow.each(["a", "boom", "c"])))
    assert outcome(flow, last) == ({(0,): "a", (2,): "c"}, [("first", (1,))])
    assert simulate(flow).failures[0][2] == "ValueError: it went boom"


@pytest.mark.parametrize(
    ("job", "node", "lists"),
    [("continue", None, {}), ("skip", None, {(): ["a"]}), ("continue", "skip", {(): ["a"]}), ("skip", "continue", {})],
)
def test_a_skipped_failure_is_recorded_but_counts_as_a_drop_and_the_nodes_policy_wins(flow, job, node, lists):
    risky = flow.add(echo, value=flow.each(["a", "boom"])).configure(on_error=node)
    assert outcome(flow, flow.collect(risky), on_error=job) == (lists, [("echo", (1,))])


def test_a_failed_generators_children_stand_but_make_no_list(flow):
    word = flow.add(words, text=flow.each(["a b ! c", "d"]))
    assert outcome(flow, word) == ({(0, 0): "a", (0, 1): "b", (1, 0): "d"}, [("words", (0,))])
    assert outcome(flow, flow.collect(word))[0] == {(1,): ["d"]}


def test_under_skip_a_failed_generator_closes_normally_or_is_dropped_if_it_gave_nothing(flow):
    lists = flow.collect(flow.add(words, text=flow.each(["a ! b", "! c"])))
    assert outcome(flow, lists, on_error="skip") == ({(0,): ["a"]}, [("words", (0,)), ("words", (1,))])


@flowq.node("matching.AllOrNothing", atomic=True)
def all_or_nothing(text):
    yield from (frame["output"] for frame in words(text))


def test_an_atomic_generator_that_fails_leaves_no_children(flow):
    assert outcome(flow, flow.add(all_or_nothing, text=flow.each(["a !", "b"])))[0] == {(1, 0): "b"}


def test_an_order_edge_makes_each_key_wait_and_fails_it_if_the_source_failed(flow):
    item = flow.each(["a", "boom", "c"])
    first, second = flow.add(echo, id="first", value=item), flow.add(pair, id="second", a=item)
    flow.order(first, second)
    assert outcome(flow, second) == ({(0,): ["a", None], (2,): ["c", None]}, [("first", (1,))])
    calls = simulate(flow).calls
    assert all(calls.index(("first", key)) < calls.index(("second", key)) for key in [(0,), (2,)])


def test_an_order_edge_gives_its_keys_to_the_target_and_a_dropped_one_holds_nothing_back(flow):
    after = flow.add(echo, value="ran")
    flow.order(flow.add(unless, value=flow.each([1, 2]), unwanted=1), after)
    assert gives(flow, after) == {(0,): "ran", (1,): "ran"}


def test_an_order_edge_from_chunks_waits_for_the_whole_stream(flow):
    after = flow.add(echo, value="ran")
    flow.order(flow.add(pieces, text=flow.each(["a,b", "c,?"])), after)
    assert outcome(flow, after) == ({(0,): "ran"}, [("pieces", (1,))])


def test_run_events_fire_a_controlled_node_under_their_keys_until_a_stop(flow):
    run, stop = {"event_type": "run"}, {"event_type": "stop"}
    events = flow.add(echo, value=flow.each([run | {"properties": {"a": 1}}, run, {"b": 2}, "junk", stop, run]))
    node = flow.add(pair, a="saved", b=flow.add(echo, value="wired"))
    flow.control(events, node)
    assert outcome(flow, node) == (
        {(0,): [1, "wired"], (1,): ["saved", "wired"], (2,): ["saved", 2]},
        [("pair:control", (3,))],
    )


def test_a_node_with_no_outgoing_edge_is_a_result_under_its_id_and_handle(flow):
    text = flow.add(echo, value="a,b")
    flow.add(pieces, id="cut", text=text)
    flow.add(echo, id="copy", value=text)
    flow.output("named", text)
    assert simulate(flow).results == {
        "cut.output": [((0,), "a"), ((1,), "b")],
        "cut.whole": [((), "a,b")],
        "copy": [((), "a,b")],
        "named": [((), "a,b")],
    }


@pytest.mark.slow
def test_a_chain_of_5000_nodes_needs_no_recursion(flow):
    node = flow.add(unless, value=flow.each([1, 2]), unwanted=1)
    for _ in range(5000):
        node = flow.add(CONTROL + "Reroute", input_value=node)
    flow.output("end", flow.collect(node))
    assert simulate(flow).values("end") == [[2]]


@pytest.mark.slow
def test_5000_branches_meet_in_one_list(flow):
    item = flow.each(["x", "y"])
    flow.output("all", flow.add(gather, values=[flow.add(pair, a=item, b=n) for n in range(5000)]))
    assert simulate(flow).values("all") == [[[letter, n] for n in range(5000)] for letter in "xy"]
