"""Loop in the analysis and the kernel. `outcome` and `gives` also try each case in several orders and windows."""

import pytest

import flowq
from flowq.graph.analysis import analyze
from flowq.graph.builder import graph_of
from flowq.kernel.progress import progress
from flowq.sdk.registry import LocalDescriptors
from simulator import simulate
from small_nodes import CONTROL, echo, gives, outcome, pair, pieces, problems, unless, words

DRAW = "nodetool.image.TextToImage"


@flowq.node("loops.Add")
def add(a: int, b: int = 1, fails_at: int = -1) -> int:
    if a == fails_at:
        raise ValueError("it went boom")
    return a + b


@flowq.node("loops.Seed")
def seed_of(ctx: flowq.Context) -> int:
    return ctx.seed


@flowq.node("loops.Pad")
def pad(text: str) -> str:
    return text[1:] + "."


@flowq.stream_node("loops.Hold", inputs=["item"], outputs={"output": flowq.forward("item")})
async def hold(inputs, outputs):
    for envelope in [envelope async for envelope in inputs.envelopes("item")]:
        await outputs.forward("output", envelope)


@pytest.fixture
def flow():
    return flowq.Workflow()


def below(flow, value, limit):
    return flow.add("nodetool.boolean.Compare", a=value, b=limit, comparison="<")


def counting(flow, start, to, passes=10, **inputs):
    """Adds one in each pass, while the sum is below `to`."""
    loop = flow.loop(start, max_iterations=passes)
    total = flow.add(add, a=loop, **inputs)
    return loop.set(next=total, condition=below(flow, total, to))


def warnings(flow):
    return analyze(graph_of(flow), LocalDescriptors()).warnings


def test_each_key_loops_until_its_own_condition_is_false_and_at_least_once(flow):
    loop = counting(flow, flow.each([0, 2, 7]), 3)
    assert gives(flow, loop["done"]) == {(0,): 3, (1,): 3, (2,): 8}
    assert gives(flow, loop) == {(0, 0): 0, (0, 1): 1, (0, 2): 2, (1, 0): 2, (2, 0): 7}
    assert gives(flow, flow.collect(loop["index"])) == {(0,): [0, 1, 2], (1,): [0], (2,): [0]}


def test_keys_loop_in_parallel(flow):
    flow.output("done", counting(flow, flow.each([0] * 20), 5)["done"])
    assert simulate(flow).most_out >= 15


def test_without_a_condition_every_pass_is_run_and_nothing_is_warned_of(flow):
    loop = flow.loop(100, max_iterations=4)
    flow.output("sum", loop.set(next=flow.add(add, a=loop, b=loop["index"]))["done"])
    run = simulate(flow)
    assert run.results["sum"] == [((), 106)] and not [each for each in run.notices if each["type"] == "log_update"]


def test_the_limit_gives_the_last_pass_with_a_warning_for_its_key_and_a_count_at_the_end(flow):
    flow.output("done", counting(flow, flow.each([0, 7, 1]), 10, passes=3)["done"])
    run = simulate(flow)
    *each, total = [notice for notice in run.notices if notice["type"] == "log_update"]
    assert run.values("done") == [3, 10, 4] and not run.failures
    assert sorted(notice["key"] for notice in each) == [(0,), (2,)]
    assert all("max_iterations (3)" in notice["content"] and notice["severity"] == "warning" for notice in each)
    assert total["content"] == "2 of its 3 loops stopped at max_iterations."


def test_values_from_outside_serve_every_pass_of_nested_loops(flow):
    step = flow.each([1, 10])
    outer = flow.loop(flow.add(add, a=step, b=0), max_iterations=2)
    inner = flow.loop(outer, max_iterations=3)
    outer.set(next=inner.set(next=flow.add(add, a=inner, b=step))["done"])
    assert gives(flow, outer["done"]) == {(0,): 7, (1,): 70}
    assert gives(flow, inner)[1, 1, 2] == 60


def test_each_pass_has_a_seed_of_its_own_which_is_the_same_in_any_order(flow):
    loop = flow.loop(flow.each(["same", "same"]), max_iterations=3)
    flow.order(loop, seed := flow.add(seed_of))
    loop.set(next=seed)
    assert len(set(gives(flow, seed).values())) == 6


def test_a_branch_that_leads_away_ends_its_loop_with_no_done(flow):
    loop = flow.loop(flow.each([0, -9]), max_iterations=4)
    total = flow.add(add, a=loop)
    branch = flow.add(CONTROL + "If", condition=below(flow, total, 2), value=total)
    loop.set(next=branch["if_true"])
    assert gives(flow, branch["if_false"]) == {(0, 1): 2}
    assert gives(flow, loop["done"]) == {(1,): -5}
    assert gives(flow, flow.collect(loop)) == {(0,): [0, 1], (1,): [-9, -8, -7, -6]}


@pytest.mark.parametrize(
    ("name", "settings", "passes"),
    [
        ("Take", {"n": 2}, 3),
        ("Drop", {"n": 1}, 1),
        ("TakeWhile", {"predicate": "item < 3"}, 3),
        ("DropWhile", {"predicate": "item < 0"}, 5),
        ("FilterEqual", {"value": 2, "invert": True}, 2),
        ("FilterCode", {"predicate": "item < 4"}, 4),
        ("Distinct", {"key": "item % 2"}, 3),
        ("Tap", {}, 5),
    ],
)
def test_a_built_in_filter_in_the_body_reads_the_passes_as_they_come(flow, name, settings, passes):
    loop = flow.loop(0, max_iterations=5)
    loop.set(next=flow.add(CONTROL + name, input_item=flow.add(add, a=loop), **settings))
    assert gives(flow, flow.collect(loop)) == {(): list(range(passes))}


def test_a_failed_pass_fails_its_own_loop_and_any_list_of_its_passes(flow):
    loop = counting(flow, flow.each([0, 2]), 4, fails_at=1)
    patched = flow.add(CONTROL + "TryCatch", value=loop["done"], fallback="none")
    assert outcome(flow, patched) == ({(1,): 4}, [("add", (0, 1))])
    assert outcome(flow, flow.collect(loop))[0] == {(1,): [2, 3]}


def test_under_skip_a_failed_pass_only_drops_its_loop(flow):
    loop = counting(flow, flow.each([0, 2]), 4, fails_at=1)
    patched = flow.add(CONTROL + "TryCatch", value=loop["done"], fallback="none")
    assert outcome(flow, patched, on_error="skip") == ({(0,): "none", (1,): 4}, [("add", (0, 1))])
    assert outcome(flow, flow.collect(loop), on_error="skip")[0] == {(0,): [0, 1], (1,): [2, 3]}


def test_a_dropped_value_from_outside_ends_every_loop_below_it(flow):
    group = flow.each([1, 2])
    start = flow.add(CONTROL + "RepeatValue", value=group, count=3)
    loop = counting(flow, start, 5, b=flow.add(unless, value=group, unwanted=1))
    assert gives(flow, flow.collect(loop["done"])) == {(0,): [], (1,): [6, 6, 6]}


def test_a_condition_that_is_no_truth_value_fails_that_loop_by_name(flow):
    loop = flow.loop(flow.each(["maybe", "false", 0]))
    flow.output("done", loop.set(next=(same := flow.add(echo, value=loop)), condition=same)["done"])
    run = simulate(flow)
    [(node, key, error)] = run.failures
    assert (node, key) == ("loop", (0,)) and '"condition"' in error and "'maybe'" in error
    assert run.values("done") == ["false", 0]


def test_a_pass_may_iterate_and_gather_beside_the_way_back(flow):
    loop = flow.loop("a b c", max_iterations=2)
    loop.set(next=flow.add(pad, text=loop))
    assert gives(flow, flow.collect(flow.add(words, text=loop))) == {(0,): ["a", "b", "c"], (1,): ["b", "c."]}


def test_each_pass_can_be_joined_to_the_end_of_its_loop_in_any_window(flow):
    loop = counting(flow, flow.each([0, 1]), 3)
    joined = gives(flow, flow.add(pair, a=loop, b=loop["done"]))
    assert joined == {(0, 0): [0, 3], (0, 1): [1, 3], (0, 2): [2, 3], (1, 0): [1, 3], (1, 1): [2, 3]}


def test_an_included_loop_with_a_saved_start_runs_once_for_each_outer_key(flow):
    inner = flowq.Workflow()
    inner.output("done", counting(inner, 0, inner.input("to", type=int))["done"])
    assert gives(flow, flow.include(inner, to=flow.each([2, 4]))["done"]) == {(0,): 2, (1,): 4}


def test_the_body_of_a_bypassed_loop_runs_once(flow):
    loop = counting(flow, flow.each([0, 5]), 3)
    flow._nodes[loop.id].ui_properties["bypassed"] = True
    assert gives(flow, loop["done"]) == {(0,): 1, (1,): 6}


def test_a_final_image_and_those_made_from_it_say_how_its_loop_ended(flow):
    loop = flow.loop(wanted := flow.each([0, 5]), max_iterations=2)
    flow.order(loop, image := flow.add(DRAW, model="procedural", prompt="a fox", width=16, height=16))
    final = loop.set(next=image, condition=below(flow, loop["index"], wanted))["done"]
    flow.output("final", final)
    flow.output("small", flow.add("nodetool.image.Resize", image=final, width=8, height=8))
    run = simulate(flow)
    for name in ("final", "small"):
        notes = [(image.metadata["passes"], image.metadata["limit_reached"]) for image in run.values(name)]
        assert notes == [(1, False), (2, True)]


def test_what_reads_done_comes_after_the_body_and_the_back_edges_are_apart(flow):
    loop = flow.loop(0)
    flow.output("done", loop["done"])
    loop.set(next=flow.add(add, a=flow.add(add, a=loop)))
    steps = analyze(graph_of(flow), LocalDescriptors()).steps
    assert [(node, step.stage) for node, step in steps.items()] == [
        ("loop", 0),
        ("add", 1),
        ("add_2", 2),
        ("output_done", 3),
    ]
    assert not steps["loop"].links and [link.source.node for link in steps["loop"].feedback] == ["add_2"]


def closed(flow, **inputs):
    loop = flow.loop(0)
    return loop.set(**{"next": flow.add(add, a=loop)} | inputs)


def fed_by(node, handle="output", input="value", **inputs):
    def build(flow):
        loop = flow.loop(0)
        loop.set(next=flow.add(node, id="body", **{input: loop}, **inputs)[handle])

    return build


def gathered_in_a_pass(flow):
    loop = flow.loop("a b")
    loop.set(next=flow.collect(flow.add(words, text=loop)))


def waits_for_a_filter(flow):
    loop = flow.loop(0)
    flow.order(flow.add(CONTROL + "Tap", input_item=loop)["__done__"], body := flow.add(add, a=loop))
    loop.set(next=body)


def reads_its_own_end(flow):
    loop = flow.loop(0)
    loop.set(next=flow.add(add, a=loop, b=loop["done"]))


def read_each_others_ends(flow):
    one, other = flow.loop(0), flow.loop(0)
    one.set(next=flow.add(add, a=one, b=other["done"]))
    other.set(next=flow.add(add, a=other, b=one["done"]))


def starts_itself(flow):
    loop = flow.loop()
    loop.set(initial=(body := flow.add(add, a=loop)), next=body)


def reads_items_that_did_not_start_it(flow):
    loop = flow.loop(0)
    loop.set(next=flow.add(add, a=loop, b=flow.each([1])))


REFUSALS = [
    (lambda f: f.loop(0), ['nothing is wired to "next"']),
    (lambda f: (loop := f.loop(0)).set(next=loop), ['"value" is wired straight to its own "next"']),
    (lambda f: (loop := closed(f)).set(condition=loop["done"]), ['"done" is wired straight to its own "condition"']),
    (lambda f: closed(f, max_iterations=0), ['"max_iterations" is 0', "from 1 to 1,000"]),
    (lambda f: closed(f, max_iterations=1001), ['"max_iterations" is 1001']),
    (lambda f: closed(f, max_iterations=2.5), ['"max_iterations" is 2.5']),
    (lambda f: closed(f, max_iterations=True), ['"max_iterations" is True']),
    (lambda f: closed(f, max_iterations=f.input("n", 3)), ['"max_iterations" cannot be wired']),
    (lambda f: f.control(f.each([{}]), closed(f)), ["a control edge cannot fire a Loop"]),
    (lambda f: closed(f, initial=f.add(pieces, text="a")), ['"initial" carries chunks', "CollectChunks"]),
    (lambda f: closed(f, condition=f.input("go", True)), ['"condition" takes one', '"go" is outside', "order edge"]),
    (lambda f: (loop := closed(f)).set(condition=f.add(add, a=loop)), ["expected bool, actual int"]),
    (lambda f: (loop := closed(f)).set(next=f.add(add, a=loop)), ['"next" has 2 edges']),
    (fed_by(pieces, input="text"), ['"body" gives chunks']),
    (fed_by(words, input="text"), ['"body" gives one for each item of body:w']),
    (fed_by(CONTROL + "Collect", input="input_item"), ['Node "body"', 'body of the Loop "loop"', "an aggregate"]),
    (gathered_in_a_pass, ['Node "collect"', "an aggregate"]),
    (fed_by(CONTROL + "Chunk", input="input_item"), ['Node "body"', "reads its passes as a stream"]),
    (fed_by(hold, input="item"), ["reads its passes as a stream", "If or a built-in filter"]),
    (waits_for_a_filter, ['waits for "tap" to have read every pass']),
    (reads_its_own_end, ["has a cycle", 'the end of the Loop "loop"']),
    (read_each_others_ends, ["has a cycle", 'the Loop "loop"', 'the Loop "loop_2"']),
    (starts_itself, ["has a cycle", '"next" or "condition" may lead back']),
    (reads_items_that_did_not_start_it, ["independent iterations", 'wire the item to "initial" of "loop"']),
]


@pytest.mark.parametrize(("build", "phrases"), REFUSALS, ids=[phrases[0] for _, phrases in REFUSALS])
def test_a_loop_that_could_not_run_is_one_problem_that_names_the_place_and_the_remedy(flow, build, phrases):
    build(flow)
    [problem] = problems(flow)
    assert [phrase for phrase in phrases if phrase not in problem] == [], problem


def test_settings_that_make_a_loop_pointless_are_warned_of(flow):
    loop = flow.loop().set(condition=False)
    flow.order(loop, image := flow.add(DRAW, model="procedural", prompt="a fox", seed=7))
    loop.set(next=image)
    assert [warning.partition(". ")[0] for warning in warnings(flow)] == [
        'Node "loop": its saved "condition" has no effect',
        'Node "texttoimage": its seed and all its other inputs are the same in each pass of "loop", '
        "and so is its image",
        "The workflow has no result",
    ]
    flow.output("image", loop.set(condition=True)["done"])
    image.set(seed=-1)
    assert warnings(flow) == []


def peak(flow, measure, **options):
    most = 0

    def watch(simulation):
        nonlocal most
        most = max(most, measure(simulation.evaluation))

    return simulate(flow, watch=watch, **options), most


def keys_held(evaluation):
    actors = evaluation.actors.values()
    return sum(actor.running + sum(len(matcher.cells) for matcher in actor.matchers) for actor in actors)


def test_what_is_held_does_not_grow_with_the_number_of_loops(flow):
    flow.output("done", counting(flow, flow.add(CONTROL + "RepeatValue", value=0, count=600), 3)["done"])
    run, most = peak(flow, keys_held, window=8)
    assert run.values("done") == [3] * 600 and most < 60


def test_passes_wait_for_a_slow_node_that_watches_them(flow):
    loop = flow.loop(0, max_iterations=1000)
    loop.set(next=flow.add(CONTROL + "Reroute", input_value=loop))
    flow.output("seen", flow.add(echo, value=loop))
    run, most = peak(flow, keys_held, window=8)
    assert len(run.values("seen")) == 1000 and most < 30


def test_large_values_that_go_round_do_not_make_the_window_grow(flow):
    text = flow.add(echo, value=flow.add(CONTROL + "RepeatValue", value="x" * 5000, count=300))
    loop = flow.loop(text, max_iterations=3)
    flow.output("count", flow.add(CONTROL + "Count", input_item=loop.set(next=flow.add(pad, text=loop))["done"]))
    run, most = peak(flow, lambda evaluation: evaluation.actors["loop"].running, window=16, window_bytes=50_000)
    assert run.values("count") == [300] and most <= 16


def test_progress_knows_the_passes_of_a_loop_with_no_condition_and_estimates_the_others(flow):
    rows = flow.each([0, 1, 2, 3] * 100)
    fixed = flow.loop(rows, max_iterations=5)
    fixed.set(next=flow.add(add, id="fixed", a=fixed))
    counting(flow, rows, 4)
    totals = []

    def watch(simulation):
        totals.append({node.node_id: node for node in progress(simulation.evaluation.actors)})

    simulate(flow, watch=watch, window=100)
    assert {each["fixed"].total for each in totals if each["fixed"].done} == {2000}
    assert all(900 <= each["add"].total <= 1100 for each in totals if each["add"].done > 300)
    assert (totals[-1]["add"].done, totals[-1]["add"].total, totals[-1]["loop_2"].total) == (1000, 1000, 400)
