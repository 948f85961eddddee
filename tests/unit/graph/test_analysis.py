"""Scopes as the analysis derives them, and every reason for which it refuses a workflow."""

from dataclasses import dataclass
from typing import Literal

import pytest

import flowq
from flowq.graph.analysis import analyze
from flowq.graph.builder import graph_of
from flowq.graph.compatibility import mismatches
from flowq.graph.model import Graph
from flowq.protocol.descriptors import Descriptor, InputSpec, OutputSpec
from flowq.sdk.registry import LocalDescriptors
from flowq.sdk.schemas import schema_of
from simulator import simulate
from small_nodes import CONTROL, echo, gather, pair, pieces, problems, words


@pytest.fixture
def flow():
    return flowq.Workflow()


def plan_of(flow):
    return analyze(graph_of(flow), LocalDescriptors())


def shape(flow, source):
    return str(plan_of(flow).steps[source.id].ports[source.handle].shape)


def test_each_kind_of_output_has_its_scope(flow):
    line = flow.add(CONTROL + "ForEach", id="lines")
    word = flow.add(words, text=line)
    chunk = flow.add(pieces, text=word)
    both = "[lines:items, words:w]"
    expected = [
        (line["index"], "[lines:items]"),
        (flow.add(pair, a=word, b=line), both),
        (chunk, f"{both} in chunks"),
        (chunk["whole"], both),
        (flow.add(echo, value=chunk), f"{both} in chunks"),
        (flow.add(CONTROL + "Take", input_item=chunk), f"{both} in chunks"),
        (flow.add(words, id="again", text=chunk), "[lines:items, words:w, again:w]"),
        (flow.add("flowq.control.CollectChunks", input_item=chunk), both),
        (flow.collect(chunk), "[lines:items]"),
        (flow.add(CONTROL + "Chunk", input_item=word), "[lines:items, chunk:batch]"),
        (flow.zip(word, flow.add(words, id="other", text=line))[0], "[lines:items, zip:zip]"),
        (flow.cross(word, [1])[1], "[cross:cross]"),
    ]
    assert [shape(flow, source) for source, _ in expected] == [text for _, text in expected]


def test_a_scope_passes_down_a_forward_chain_and_an_aggregate_removes_its_last_root(flow):
    word = flow.add(words, text=flow.each(["a"]))
    flow.collect(flow.add(CONTROL + "Reroute", input_value=flow.add(CONTROL + "Take", input_item=word)))
    roots = {name: list(map(str, step.ports["output"].shape.scope)) for name, step in plan_of(flow).steps.items()}
    assert roots["reroute"] == ["foreach:items", "words:w"]
    assert roots["collect"] == ["foreach:items"]


def test_sync_mode_and_saved_correlation_metadata_are_ignored_without_a_warning(flow):
    item = flow.each([1, 2])
    flow.add(pair, a=item, b=flow.add(echo, value=item))
    document = graph_of(flow).document()
    stale = {"output": {"kind": "aggregate", "source": "nothing", "collapse": "innermost"}}
    for node in document["nodes"]:
        node |= {"sync_mode": "on_any", "output_correlation": stale, "input_mode": "stream", "is_streaming_input": True}
    assert analyze(Graph.from_document(document), LocalDescriptors()).warnings == []
    assert simulate(document).values("pair") == [[1, 1], [2, 2]]


@flowq.node("analysis.Needs")
def needs(count: int) -> int:
    return count


@flowq.node("analysis.Relay", outputs={"output": flowq.forward("values")})
def relay(values: list[int]):
    return {"output": values}


@flowq.stream_node("analysis.Two", inputs=["a", "b"], outputs={"output": flowq.forward("b")})
async def two(inputs, outputs):
    pass


def chunks(flow, text="a"):
    return flow.add(pieces, text=text)


def nest(flow, depth):
    return flow.each(nest(flow, depth - 1) if depth else [])


def loop(flow):
    first = flow.add(echo, id="one")
    first.set(value=flow.add(echo, id="two", value=first))


def controlled(flow, node, times=1):
    for _ in range(times):
        flow.control(flow.each([]), node)


REFUSALS = [
    (lambda f: None, ["has no nodes"]),
    (
        lambda f: f.add(pair, a=f.each([]), b=f.each([])),
        ['Node "pair": inputs "a" and "b"', "independent iterations (foreach:items, foreach_2:items)", "Zip or Cross"],
    ),
    (
        lambda f: f.add(pair, a=f.add(words, text=(line := f.each([]))), b=f.add(words, text=line)),
        ["independent iterations (words:w, words_2:w)"],
    ),
    (lambda f: f.add(gather, values=[f.each([]), f.each([])]), ['the edges into "values"', "Zip or Cross"]),
    (lambda f: f.add(two, a=f.each([]), b=f.each([])), ['inputs "a" and "b"', "Zip or Cross"]),
    (lambda f: f.add(pair, a=chunks(f), b=f.each([])), ['input "a" carries chunks', "foreach:items", "CollectChunks"]),
    (lambda f: f.add(pair, a=chunks(f), b=chunks(f)), ['inputs "a" and "b" each carry chunks', "CollectChunks"]),
    (lambda f: f.add(gather, values=[chunks(f), f.add(echo)]), ['"values" has several edges and one', "Collect"]),
    (lambda f: f.zip(nest(f, 1), []), ['Node "zip"', '"left" is 2 deep', "Zip in stages"]),
    (lambda f: f.zip([], f.add(echo)), ['nothing to pair on "right"', "ForEach"]),
    (lambda f: f.cross([], chunks(f)), ['input "right" carries chunks', "CollectChunks"]),
    (lambda f: f.add(CONTROL + "Zip", left=f.each([])), ['input "right" reads a stream. Connect an edge']),
    (lambda f: f.add(CONTROL + "Collect"), ['Node "collect": input "input_item" reads a stream']),
    (
        lambda f: f.add(CONTROL + "Take", input_item=(item := f.each([])), n=item["index"]),
        ['input "n" is a setting, but it varies', "Collect it first"],
    ),
    (lambda f: f.add(two, a=f.each([])), ['output "output" forwards "b", which must be connected']),
    (lambda f: f.add(relay, values=[f.add(echo), f.add(echo)]), ['"values" is forwarded, so it takes one edge, not 2']),
    (lambda f: f.add(needs, count=[f.add(echo), f.add(echo)]), ['"count" has 2 edges but is not a list', "Keep one"]),
    (lambda f: f.add(needs), ['Node "needs": input "count" has no default', "Give it a value"]),
    (lambda f: f.add(needs, count="many"), ['Node "needs": Input "count"', "valid integer", "'many'"]),
    (lambda f: f.add(echo).set(valeu=f.add(echo)), ['has no input "valeu"', 'Did you mean "value"?']),
    (lambda f: f.add(echo, value=f.each([])["indx"]), ['starts at "indx"', 'Did you mean "index"?']),
    (lambda f: f.add(CONTROL + "Colect"), ['"nodetool.control.Colect" (node "colect")', "Collect", "--nodes"]),
    (loop, ["has a cycle", "one -> two", "Remove one of these edges"]),
    (lambda f: f.order(node := f.add(echo), node), ["has a cycle: echo -> echo"]),
    (lambda f: nest(f, 32), ["inside 32 nested iterations", "Collect the inner ones"]),
    (lambda f: controlled(f, f.collect(f.add(echo))), ["a control edge must end at", "buffered node"]),
    (lambda f: f.add(echo).set(__control__=f.add(echo)), ['Give the edge "edge_type": "control"']),
]


@pytest.mark.parametrize(("build", "phrases"), REFUSALS, ids=[phrases[0] for _, phrases in REFUSALS])
def test_a_refusal_is_one_problem_that_names_the_place_and_the_remedy(flow, build, phrases):
    build(flow)
    [problem] = problems(flow)
    assert [phrase for phrase in phrases if phrase not in problem] == [], problem


def test_two_control_edges_into_one_node_are_refused(flow):
    controlled(flow, flow.add(echo), times=2)
    assert 'Node "echo": 2 control edges end here' in problems(flow)[0]


def test_repeated_ids_and_dangling_edges_are_refused():
    node = {"id": "a", "type": "small.Echo"}
    edge = {"source": "a", "sourceHandle": "output", "target": "b", "targetHandle": "value"}
    assert problems({"nodes": [node, node], "edges": [edge]}) == [
        '2 nodes have the id "a". Give each its own.',
        'Edge "a:output->b:value": there is no node "b". Remove the edge or add the node.',
    ]


def test_problems_of_every_kind_come_at_once_and_cause_no_others_below_them(flow):
    flow.input("size", type=int)
    flow.collect(flow.add(needs, id="below", count=flow.add("acme.Missing")))
    flow.collect(flow.add(pair, a=flow.each([]), b=flow.each([])))
    flow.add(needs, id="typed", count=flow.input("text", "x"))
    flow.add(needs, id="saved", count="many")
    flow.input("photo", "absent.png", type=flowq.Image)
    loop(flow)
    found = problems(flow, {"colour": 1})
    causes = ['"size" has no value', 'no input "colour"', "acme.Missing", "cycle", "independent", "actual str"]
    causes += ["'many'", "absent.png does not exist"]
    assert [sum(cause in problem for problem in found) for cause in causes] == [1] * len(found)


@pytest.mark.parametrize(
    ("mode", "output", "fault"),
    [
        ("buffered", {"kind": "aggregate", "source": "x", "collapse": "innermost"}, "a buffered node cannot have"),
        ("stream", {"kind": "aggregate", "source": "x"}, "must say what it collapses"),
        ("buffered", {"kind": "forward", "source": "__execution__"}, "must name an input as its source"),
        ("buffered", {"kind": "single", "source": "y"}, 'the source "y", which is not one of its inputs'),
    ],
)
def test_an_announced_descriptor_with_contradictory_metadata_is_refused(mode, output, fault):
    inputs, outputs = {"x": InputSpec(stream=mode == "stream")}, {"out": OutputSpec(**output)}
    descriptors = {"far.Away": Descriptor(type="far.Away", input_mode=mode, inputs=inputs, outputs=outputs)}
    with pytest.raises(flowq.FlowqError, match=f'Node type "far.Away": output "out" .*{fault}'):
        analyze(Graph.from_document({"nodes": [{"id": "n", "type": "far.Away"}]}), descriptors)


@dataclass
class Box:
    label: str
    sizes: list[int]


@dataclass
class Crate:
    label: int
    sizes: list[str]
    owner: str
    note: str = ""


@pytest.mark.parametrize(
    ("given", "wanted", "wrong"),
    [
        (int, float, []),
        (float, int, [("", "int", "float")]),
        (object, Box, []),
        (str | None, str, []),
        (str | int, str, [("", "str", "int")]),
        (str, int | None, [("", "int | None", "str")]),
        (dict, flowq.Image, [("", "Image", "dict")]),
        (Literal["a", "b"], Literal["b", "c"], []),
        (Literal["a", "b"], Literal["c", "d"], [("", "'c' | 'd'", "'a' | 'b'")]),
        (list[list[str]], list[list[flowq.Image]] | None, [("[][]", "Image", "str")]),
        (dict[str, str], dict[str, int], [("[*]", "int", "str")]),
        (Box, Crate, [(".label", "int", "str"), (".sizes[]", "str", "int"), (".owner", "str", "nothing")]),
    ],
)
def test_a_mismatch_has_a_path_and_the_expected_and_actual_types(given, wanted, wrong):
    assert mismatches(schema_of(given), schema_of(wanted)) == wrong


@flowq.node("analysis.Pack")
def pack() -> Box:
    return Box("a", [1])


@flowq.node("analysis.Unpack")
def unpack(crate: Crate | None = None) -> str:
    return "unpacked"


def test_each_mismatch_on_an_edge_is_a_problem_but_an_order_edge_is_not_checked(flow):
    flow.order(flow.add(pack), flow.add(unpack))
    assert simulate(flow).values("unpack") == ["unpacked"]
    flow.add(unpack, id="to", crate=flow.add(pack, id="from"))
    found = problems(flow)
    assert len(found) == 3
    assert 'Node "to": input "crate" cannot take "from".output: at crate.sizes[], expected str, actual int.' in found[1]
