"""Workflows inside a workflow file, in the forms in which NodeTool saves them."""

import json
import os

import PIL.Image
import pytest

import flowq
from flowq.farm.interface import workflow_id_of
from flowq.graph import subgraphs
from flowq.graph.builder import graph_of
from flowq.graph.rewriting import without_subgraphs
from flowq.output.names import file_name
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.provenance.call_log import CallRef
from flowq.sdk.registry import LocalDescriptors
from random_loops import LoopingGraph
from simulator import simulate
from small_nodes import CONTROL, echo, gives, outcome, pair, problems, unless, words

GRAPHS = int(os.environ.get("FLOWQ_TEST_GRAPHS", "400"))
SUBGRAPH, WORKFLOW = "nodetool.workflows.subgraph.Subgraph", "nodetool.workflows.workflow_node.Workflow"


@pytest.fixture
def flow():
    return flowq.Workflow()


def saved(workflow):
    """As a file has it, with its own subgraphs still in their nodes."""
    nodes = [node.model_dump(exclude_defaults=True) for node in workflow._nodes.values()]
    return {"nodes": nodes, "edges": [edge.model_dump(exclude_defaults=True) for edge in workflow._edges]}


def nest(flow, inner, id="sub", **inputs):
    return flow.add(SUBGRAPH, id=id, graph=saved(inner), **inputs)


def built(**outputs):
    """A workflow with those outputs, each made by a function of the workflow."""
    inner = flowq.Workflow()
    for name, build in outputs.items():
        inner.output(name, build(inner))
    return inner


def greeting():
    return built(text=lambda f: f.add(pair, a=f.input("word", "hello"), b=f.input("name", "you")))


def plan_of(flow, model=None, files=None):
    return prepare(graph_of(flow), {}, LocalDescriptors(), files or LocalFiles(None), model)[1]


def test_an_input_takes_its_edge_or_else_a_parameter_or_the_nodes_value_or_its_default(flow):
    flow.output("wired", nest(flow, greeting(), "a", word="saved", name=flow.each(["Ada", "Bo"]))["text"])
    flow.output("plain", nest(flow, greeting(), "b", word=None)["text"])
    run = simulate(flow)
    assert run.results == {
        "wired": [((0,), ["saved", "Ada"]), ((1,), ["saved", "Bo"])],
        "plain": [((), ["hello", "you"])],
    }
    assert simulate(flow, {"a/word": "hi"}).values("wired")[0] == ["hi", "Ada"]
    assert 'no input "word" (it has: a/word, b/name, b/word)' in problems(flow, {"word": "hi"})[0]


def test_outputs_that_nothing_reads_are_results_under_the_nodes_name(flow):
    nest(flow, greeting(), "one")
    two = nest(flow, built(x=lambda f: f.add(echo, value=1), y=lambda f: f.add(echo, value=2)), "two")
    flow.output("read", two["x"])
    assert simulate(flow).results == {"one": [((), ["hello", "you"])], "read": [((), 1)], "two.y": [((), 2)]}


def test_its_iterations_and_aggregates_stay_inside_each_outer_key(flow):
    inner = flowq.Workflow()
    word, mark = inner.cross(inner.add(words, text=inner.input("line", "")), ["!", "?"])
    inner.output("each", both := inner.add(pair, a=word, b=mark))
    inner.output("count", inner.add(CONTROL + "Count", input_item=both))
    sub = nest(flow, inner, line=flow.each(["a b", "", "c"]))
    assert gives(flow, sub["count"]) == {(0,): 4, (1,): 0, (2,): 2}
    assert gives(flow, sub["each"])[2, 1] == ["c", "?"]
    assert plan_of(flow).warnings == []


def test_a_stream_node_in_it_reads_an_input_as_a_stream_of_one_and_never_the_outer_items(flow):
    inner = flowq.Workflow()
    first = inner.add(CONTROL + "Take", input_item=inner.input("x", 0), n=1)
    inner.output("list", inner.collect(first))
    assert gives(flow, nest(flow, inner, x=flow.each([5, 6]))["list"]) == {(0,): [5], (1,): [6]}


def test_none_of_it_runs_for_a_key_with_a_dropped_or_a_failed_input(flow):
    inner = built(constant=lambda f: f.add(echo, id="work", value=1), same=lambda f: f.input("x", ""))
    kept = flow.add(unless, value=flow.add(echo, value=flow.each(["a", "skip", "boom"])), unwanted="skip")
    patched = flow.add(CONTROL + "TryCatch", value=nest(flow, inner, x=kept)["constant"], fallback=0)
    assert outcome(flow, patched) == ({(0,): 1, (1,): 0}, [("echo", (2,))])
    assert [trail for node, trail in simulate(flow).calls if node == "sub/work"] == [(0,)]


def test_several_edges_into_a_list_input_make_a_list_without_the_dropped(flow):
    inner = built(all=lambda f: f.add("nodetool.input.StringListInput", name="texts"))
    item = flow.each(["a", "b"])
    sub = nest(flow, inner, texts=[flow.add(unless, value=item, unwanted="b"), flow.add(echo, value="z")])
    assert gives(flow, sub["all"]) == {(0,): ["a", "z"], (1,): ["z"]}


def test_an_output_may_hold_a_value_or_feed_on(flow):
    inner = flowq.Workflow()
    constant = inner.add("nodetool.output.StringOutput", name=" fixed ", value="v")
    inner.output("later", inner.add(pair, a=constant))
    sub = nest(flow, inner)
    assert gives(flow, flow.add(pair, a=sub["fixed"], b=sub["later"])) == {(): ["v", ["v", None]]}


def test_order_and_control_edges_pass_its_border(flow):
    events = nest(flow, built(event=lambda f: f.each([{"value": 1}, {"value": "boom"}])), "events")
    flow.control(events["__control__"], fired := flow.add(echo))
    flow.order(fired, sub := nest(flow, greeting()))
    flow.order(sub[""], after := flow.add(echo, id="after", value="then"))
    assert outcome(flow, after) == ({(0,): "then"}, [("echo", (1,))])


def doubling(times):
    inner = flowq.Workflow()
    loop = inner.loop("x", max_iterations=times)
    inner.output("out", loop.set(next=inner.add(pair, a=loop, b=inner.input("with", "")))["done"])
    return inner


def test_a_loop_in_a_subgraph_runs_for_each_key_and_a_subgraph_in_a_loop_for_each_pass(flow):
    loop = flow.loop(flow.each(["a", "b"]), max_iterations=2)
    text = flow.add("nodetool.text.Prompt", prompt="p{n}", n=loop["index"])
    loop.set(next=nest(flow, doubling(2)).set(**{"with": text})["out"])
    assert gives(flow, loop["done"]) == {(key,): [["x", "p1"], "p1"] for key in (0, 1)}
    assert {trail for node, trail in simulate(flow).calls if node == "sub/pair"} == {
        (key, outer, inner) for key in (0, 1) for outer in (0, 1) for inner in (0, 1)
    }


def nested(levels):
    workflow = greeting()
    for _ in range(levels):
        workflow = built(text=lambda f, inner=workflow: nest(f, inner, "in", name=f.input("name", "you"))["text"])
    return workflow


def test_subgraphs_nest_and_a_failure_names_the_path_of_its_node(flow):
    assert simulate(nested(subgraphs.MOST_LEVELS), {"name": "me"}).values("text") == [["hello", "me"]]
    failing = built(out=lambda f: f.add(echo, value="boom"))
    nest(flow, built(out=lambda f: nest(f, failing, "inner")["out"]), "outer")
    assert [node for node, _, _ in simulate(flow).failures] == ["outer/inner/echo"]


def test_paths_are_stable_and_safe_in_file_names_and_call_ids(flow, tmp_path):
    for name in ("a b", "../A@B"):
        nest(flow, built(out=lambda f: f.add(echo, id="..")), name)
    ids = [step.id for step in plan_of(flow).steps.values() if step.node.type == "small.Echo"]
    assets = [{"node": each, "handle": "", "key": [0], "position": 0, "metadata": {}, "format": "png"} for each in ids]
    names = [file_name(asset).removeprefix("images/").removesuffix(".png") for asset in assets]
    assert ids == ["a b/..", "../A@B/.."] and len(set(names)) == 2 and not set("/. @") & set("".join(names))
    assert CallRef(ids[1], (0,)).id == "..%2FA%40B%2F..@0"
    flow.save(tmp_path / "flow.json")
    assert SUBGRAPH in (tmp_path / "flow.json").read_text()
    flat = [without_subgraphs(graph_of(each), ()) for each in (flow, flowq.Workflow.load(tmp_path / "flow.json"))]
    assert workflow_id_of(flat[0]) == workflow_id_of(flat[1])


def test_the_editors_own_form_and_an_embedded_library_workflow_are_read(flow):
    graph = {
        "nodes": [
            {"id": 1, "type": "nodetool.input.StringInput", "data": {"properties": {"name": "who", "value": "x"}}},
            {
                "id": 2,
                "type": "nodetool.text.Prompt",
                "data": {"properties": {"prompt": "{hi} {who}"}, "dynamic_properties": {"hi": "hey"}, "title": "T"},
            },
            {"id": 3, "type": "small.Pair", "data": {"properties": {}, "bypassed": True}},
            {"id": 4, "type": "nodetool.output.Output", "data": {"properties": {"name": "said"}}},
            {"id": 5, "type": "nodetool.workflows.base_node.Comment", "data": {"comment": "A note."}},
        ],
        "edges": [
            {"id": "e", "source": 1, "sourceHandle": "output", "target": 2, "targetHandle": "who", "type": "default"},
            {"source": 2, "sourceHandle": "output", "target": 3, "targetHandle": "a"},
            {"source": 3, "sourceHandle": "output", "target": 4, "targetHandle": "value"},
        ],
    }
    node = flow.add(WORKFLOW, workflow_id="abc", workflow_json={"name": "W", "graph": graph}, who=flow.each(["Al"]))
    assert gives(flow, node["said"]) == {(0,): "hey Al"} and plan_of(flow).warnings == []


def test_a_bypassed_subgraph_is_not_opened(flow):
    node = flow.add(WORKFLOW, workflow_id="elsewhere", text=flow.each(["a"]))
    flow._nodes[node.id].ui_properties["bypassed"] = True
    assert gives(flow, node["text"]) == {(0,): "a"}


def test_a_saved_value_for_no_input_is_warned_of(flow):
    nest(flow, greeting(), nmae="Ada", title="Greeting", stale="")
    assert plan_of(flow).warnings == [
        'Node "sub": "nmae" is ignored, since no Input node in this subgraph has that name.'
    ]


def test_the_model_and_the_files_of_a_job_reach_inside(flow, tmp_path):
    PIL.Image.new("RGB", (16, 16), "teal").save(tmp_path / "photo.png")
    inner = flowq.Workflow()
    model = inner.add("nodetool.input.ImageModelInput", name="model", value={"type": "image_model"})
    photo = inner.input("photo", "unset.png", type=flowq.Image)
    inner.output("out", inner.add("nodetool.image.ImageToImage", id="draw", image=photo, model=model, prompt="a fox"))
    flow.order(flow.each([1, 2]), nest(flow, inner, photo="photo.png"))
    steps = plan_of(flow, "procedural", LocalFiles(tmp_path)).steps
    assert steps["sub/draw"].settings["model"] == "procedural"
    assert steps["sub/photo"].settings["value"]["width"] == 16
    (root := tmp_path / "root").mkdir()
    flow._nodes["sub"].data["photo"] = str(tmp_path / "photo.png")
    with pytest.raises(flowq.FlowqError, match=r'Node "sub/photo": --param sub/photo: .*FLOWQ_ROOTS'):
        plan_of(flow, "procedural", LocalFiles(roots=[root]))


def twice(node_type, **inputs):
    inner = flowq.Workflow()
    inner.add(node_type, **inputs)
    inner.add(node_type, **inputs)
    return inner


REFUSALS = [
    (lambda f: f.add(WORKFLOW, workflow_id="w1"), ['names a workflow "w1"', 'in this node\'s "workflow_json"']),
    (lambda f: f.add(SUBGRAPH), ['its "graph" holds no workflow']),
    (lambda f: f.add(SUBGRAPH, graph=json.dumps(saved(greeting()))), ['Node "subgraph"', '"nodes" and "edges"']),
    (lambda f: f.add(SUBGRAPH, graph={"nodes": [{"id": "a"}]}), ["its workflow: nodes[0].type: Field required"]),
    (lambda f: f.add(SUBGRAPH, graph={"nodes": 7}), ["its workflow: nodes: Input should be a valid list"]),
    (lambda f: nest(f, greeting(), nmae=f.each([])), ['ends at "nmae"', "it has: word, name", 'mean "name"']),
    (lambda f: f.output("o", nest(f, greeting())), ['starts at "output"', "no Output node", "it has: text"]),
    (lambda f: nest(f, greeting(), name=f.input("n", 1)), ['Node "sub/name"', "expected str, actual int"]),
    (lambda f: nest(f, greeting(), name=f.each([]), word=f.each([])), ['Node "sub": inputs', "independent"]),
    (lambda f: nest(f, built(o=lambda g: g.input("x", type=int))), ['"sub/x" has no value', "--param sub/x="]),
    (lambda f: nest(f, built(o=lambda g: g.add("acme.Missing"))), ['"acme.Missing" (node "sub/missing")']),
    (lambda f: nest(f, twice("nodetool.output.Output", name="o")), ['several of its outputs are named "o"']),
    (lambda f: nest(f, built(o=lambda g: g.add("flowq.input.Stream"))), ['"sub/stream": a client cannot push']),
    (lambda f: f.control(f.each([]), nest(f, greeting())), ["a control edge cannot fire a subgraph"]),
    (lambda f: nest(f, greeting()).configure(retries=1), ['takes no "flowq" entry']),
    (lambda f: (nest(f, greeting()), f.add(echo, id="sub/x")), ['ids that start with "sub/"']),
    (lambda f: nest(f, greeting(), "s" * 399), ["over 400 characters"]),
    (lambda f: nest(f, nested(subgraphs.MOST_LEVELS)), ["nest 8 deep at most", '"sub/in/in/in/in/in/in/in/in"']),
    (lambda f: f.add(SUBGRAPH, graph={"nodes": [{}] * 10_001}), ["more than 10,000 nodes"]),
    (lambda f: (sub := nest(f, greeting())).set(name=f.add(echo, value=sub["text"])), ["has a cycle", "sub/pair"]),
]


@pytest.mark.parametrize(("build", "phrases"), REFUSALS, ids=[phrases[0] for _, phrases in REFUSALS])
def test_a_subgraph_that_could_not_run_is_one_problem_that_names_the_path_and_the_remedy(flow, build, phrases):
    build(flow)
    [problem] = problems(flow)
    assert [phrase for phrase in phrases if phrase not in problem] == [], problem


@pytest.mark.parametrize("seed", range(GRAPHS // 50))
def test_any_workflow_gives_under_each_outer_key_what_it_gives_alone(flow, seed):
    alone = LoopingGraph(range(10 * seed, 10 * seed + 10), "continue")
    flow.order(flow.each(["a", "b"]), nest(flow, alone.workflow))
    run = simulate(flow, shuffle=seed, window=2)
    for name, values in alone.results.items():
        expected = [((key, *trail), value) for key in (0, 1) for trail, value in values]
        assert run.results[f"sub.{name}" if len(alone.results) > 1 else "sub"] == expected
    failures = [(f"sub/{node}", (key, *trail)) for key in (0, 1) for node, trail in alone.reference.failures]
    assert [failure[:2] for failure in run.failures] == sorted(failures)
