"""Building workflows in Python."""

import itertools
import json

import pytest

import flowq
from flowq.graph.builder import graph_of
from simulator import simulate
from small_nodes import echo, gather, gives, outcome, pair, unless, words


@pytest.fixture
def flow():
    return flowq.Workflow("demo")


@pytest.mark.parametrize("count", [2, 3, 12])
def test_any_number_of_lists_and_sources_can_be_zipped(flow, count):
    lists = [[side, -side] for side in range(count)]
    sides = flow.zip(flow.add(echo, value=flow.each(lists[0])), *lists[1:])
    assert gives(flow, flow.collect(flow.add(gather, values=sides)))[()] == [list(r) for r in zip(*lists, strict=True)]


@pytest.mark.parametrize("lists", [["ab", "cd"], ["ab", "c", "def", "gh"], ["ab", *"cdefghijk", "lm", "no"]])
def test_in_a_cross_of_any_number_the_last_varies_fastest(flow, lists):
    rows = flow.collect(flow.add(gather, values=flow.cross(*map(list, lists))))
    assert gives(flow, rows)[()] == [list(row) for row in itertools.product(*lists)]


def variations():
    inner = flowq.Workflow("vary")
    text, number = inner.cross(inner.add(words, text=inner.input("text", type=str)), [1, 2])
    inner.output("all", inner.collect(inner.add(pair, a=text, b=number)))
    inner.output("mark", inner.input("mark", "*"))
    return inner


def test_a_nested_workflow_keeps_its_cross_and_collect_inside_each_outer_key(flow):
    made = flow.include(variations(), text=flow.add(unless, value=flow.each(["a b", "x", "c"]), unwanted="x"))
    assert gives(flow, made["all"]) == {(0,): [["a", 1], ["a", 2], ["b", 1], ["b", 2]], (2,): [["c", 1], ["c", 2]]}


def test_a_failed_outer_key_runs_nothing_of_the_nested_workflow(flow):
    made = flow.include(variations(), text=flow.add(echo, value=flow.each(["boom", "a"])))
    assert outcome(flow, made["mark"]) == ({(1,): "*"}, [("echo", (0,))])


def test_a_workflow_nests_twice_unchanged_and_its_open_inputs_become_parameters(flow):
    inner = variations()
    before = graph_of(inner).document()
    flow.output("one", flow.include(inner, text="a", mark="!")["mark"])
    flow.output("two", flow.include(inner, id="second", text="b")["mark"])
    run = simulate(flow, {"second/mark": "?"})
    assert (run.values("one"), run.values("two")) == (["!"], ["?"])
    assert graph_of(inner).document() == before


def test_a_saved_workflow_loads_as_the_same_graph_and_can_be_extended(flow, tmp_path):
    node = flow.add(pair, a=flow.input("a", "é\n"), b=None).configure(tags="gpu", retries=0, on_error="skip")
    flow.control(flow.each([{"b": 2}]), node)
    flow.order(node, flow.add(echo, value={"deep": [1.5]}))
    flow.save(tmp_path / "w.json")
    saved = json.loads((tmp_path / "w.json").read_text())
    assert {"source": "a", "sourceHandle": "output", "target": "pair", "targetHandle": "a"} in saved["edges"]
    assert saved["nodes"][1]["flowq"] == {"tags": ["gpu"], "retries": 0, "on_error": "skip"}
    loaded = flowq.Workflow.load(tmp_path / "w.json")
    assert graph_of(loaded) == graph_of(flow)
    assert loaded.add(echo).id == "echo_2"
    assert simulate(loaded).values("echo") == [{"deep": [1.5]}]


def test_a_files_params_survive_loading_and_saving(flow, tmp_path):
    flow.output("n", flow.input("n", 1))
    (tmp_path / "a.json").write_text(json.dumps({"graph": graph_of(flow).document(), "params": {"n": 2}}))
    flowq.Workflow.load(tmp_path / "a.json").save(tmp_path / "b.json")
    assert simulate(flowq.Workflow.load(tmp_path / "b.json")).values("n") == [2]


def test_configure_adds_to_what_was_set_before(flow):
    flow.add(echo).configure(retries=5).configure(timeout=2)
    assert graph_of(flow).nodes[0].flowq.model_dump(exclude_defaults=True) == {"retries": 5, "timeout": 2}


MISUSES = {
    "is not a node. Decorate it": lambda f, _: f.add(len),
    'has no input "valeu". Did you mean "value"?': lambda f, _: f.add(echo, valeu=1),
    "The id is empty": lambda f, _: f.add(echo, id=""),
    'The id "x" is taken by a small.Echo node': lambda f, _: [f.add(echo, id="x"), f.add(echo, id="x")],
    "cannot be used": lambda f, _: f.add(echo, id="x" * 500),
    "belongs to another workflow": lambda f, _: f.add(echo, value=flowq.Workflow().add(echo)),
    'input "value": A set cannot travel': lambda f, _: f.add(echo, value={1}),
    "a node inside a dict or a nested list": lambda f, _: f.add(echo, value={"a": [f.add(echo)]}),
    "at least two sources": lambda f, _: f.cross([1]),
    "is one value, not a list of items": lambda f, _: f.cross("a cat", [1, 2]),
    'Node "echo": on_error': lambda f, _: f.add(echo).configure(on_error="ignore"),
    'has no input "txt". Did you mean "text"?': lambda f, _: f.include(variations(), txt="a"),
    'already nested as "v"': lambda f, _: [f.include(variations(), id="v") for _ in range(2)],
    "cannot be read: No such file": lambda f, folder: f.load(folder / "absent.json"),
    "holds bytes, which JSON cannot": lambda f, folder: [f.add(echo, value=b"x"), f.save(folder / "w.json")],
}


@pytest.mark.parametrize("message", MISUSES)
def test_a_misuse_is_named_where_it_is_written(flow, tmp_path, message):
    with pytest.raises(flowq.FlowqError) as error:
        MISUSES[message](flow, tmp_path)
    assert message in str(error.value)


def test_a_node_that_could_not_be_added_leaves_nothing_behind(flow):
    source = flow.add(echo)
    before = graph_of(flow).document()
    with pytest.raises(flowq.FlowqError):
        flow.add(pair, id="p", a=[source, 1], b={1})
    assert graph_of(flow).document() == before
