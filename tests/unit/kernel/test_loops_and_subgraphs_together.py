"""Where Loops and subgraphs meet each other, a workflow's inputs and a user's packs."""

import json

import PIL.Image
import pytest

import flowq
from flowq.graph.builder import graph_of
from flowq.graph.model import Graph
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.sdk.registry import LocalDescriptors
from small_nodes import echo, gives, pieces, problems

SUBGRAPH, WORKFLOW = "nodetool.workflows.subgraph.Subgraph", "nodetool.workflows.workflow_node.Workflow"
DRAW = "nodetool.image.TextToImage"


def plan_of(flow, params=None, descriptors=None):
    return prepare(graph_of(flow), params or {}, descriptors or LocalDescriptors(), LocalFiles(None), "procedural")[1]


def warns_of_one_image(flow, **params):
    return any("and so is its image" in warning for warning in plan_of(flow, params).warnings)


def drawing():
    inner = flowq.Workflow()
    inner.output("image", inner.add(DRAW, prompt=inner.input("prompt", "a fox"), seed=inner.input("seed", -1)))
    return graph_of(inner).document()


@pytest.mark.parametrize(("seed", "is_warned"), [(-1, False), (7, True)])
def test_a_seed_from_an_input_is_warned_of_only_if_it_fixes_the_image(seed, is_warned):
    flow = flowq.Workflow()
    flow.order(loop := flow.loop(None), image := flow.add(DRAW, prompt="a fox", seed=flow.input("seed", 0)))
    flow.output("final", loop.set(next=image)["done"])
    assert warns_of_one_image(flow, seed=seed) == is_warned


@pytest.mark.parametrize(
    ("inputs", "is_warned"),
    [
        (lambda flow, loop: {}, False),
        (lambda flow, loop: {"seed": 7}, True),
        (lambda flow, loop: {"seed": flow.input("outer", 7)}, True),
        (lambda flow, loop: {"seed": flow.input("outer", -1)}, False),
        (lambda flow, loop: {"seed": loop["index"]}, False),
        (lambda flow, loop: {"seed": 7, "prompt": flow.add(echo, value=loop["index"])}, False),
    ],
)
def test_a_subgraph_that_draws_the_same_image_in_each_pass_is_warned_of(inputs, is_warned):
    flow = flowq.Workflow()
    loop = flow.loop(None)
    flow.order(loop, draw := flow.add(SUBGRAPH, graph=drawing(), **inputs(flow, loop)))
    flow.output("final", loop.set(next=draw["image"])["done"])
    assert warns_of_one_image(flow) == is_warned


@pytest.mark.parametrize("node_type", [SUBGRAPH, WORKFLOW])
def test_a_pack_that_defines_a_subgraphs_type_keeps_it(node_type):
    known = dict(LocalDescriptors())
    known[node_type] = known["small.Echo"].model_copy(update={"type": node_type})
    flow = flowq.Workflow()
    flow.add(node_type, id="own", value=1)
    assert [step.node.type for step in plan_of(flow, descriptors=known).steps.values()] == [node_type]


def test_a_packs_agent_is_not_given_the_outputs_that_the_file_declares():
    known, agent = dict(LocalDescriptors()), "nodetool.agents.Agent"
    known[agent] = known["small.Echo"].model_copy(update={"type": agent})
    saved = {"id": "own", "type": agent, "data": {"value": 1}, "dynamic_outputs": {"title": {"type": "str"}}}
    graph, plan = prepare(Graph.from_document({"nodes": [saved], "edges": []}), {}, known, LocalFiles(None))
    assert (graph.nodes[0].data, plan.warnings) == ({"value": 1}, [])


def test_chunks_must_be_gathered_before_a_subgraph():
    inner, flow = flowq.Workflow(), flowq.Workflow()
    inner.output("out", inner.add(echo, value=inner.input("text", "")))
    flow.add(SUBGRAPH, id="sub", graph=graph_of(inner).document(), text=flow.add(pieces, text="x,y"))
    [problem] = problems(flow)
    assert problem.startswith('Node "sub": input "text" carries chunks') and "CollectChunks" in problem


def stored_workflow(folder, path):
    """As a job keeps it, with its photo and its folder's listing pinned."""
    inner = flowq.Workflow()
    inner.output("photo", inner.input("photo", "old/a.png", type=flowq.Image))
    inner.output(
        "all", inner.add("nodetool.image.LoadImageFolder", id="load", folder=inner.input("folder", "old"))["image"]
    )
    graph, _ = prepare(graph_of(inner), {}, LocalDescriptors(), LocalFiles(folder))
    path.write_text(json.dumps(graph.document()))
    return flowq.Workflow.load(path)


@pytest.mark.parametrize("nesting", ["subgraph", "include"])
@pytest.mark.parametrize("given", ["saved", "wired"])
def test_a_value_for_a_nested_workflow_replaces_the_files_that_it_has_pinned(tmp_path, nesting, given):
    for name, width in [("old", 8), ("new", 16)]:
        (tmp_path / name).mkdir()
        PIL.Image.new("RGB", (width, 8)).save(tmp_path / name / "a.png")
    inner, flow = stored_workflow(tmp_path, tmp_path / "inner.json"), flowq.Workflow()
    values = {"photo": str(tmp_path / "new/a.png"), "folder": str(tmp_path / "new")}
    if given == "wired":
        values = {
            "photo": flow.input("p", values["photo"], type=flowq.Image),
            "folder": flow.input("f", values["folder"]),
        }
    if nesting == "include":
        outputs = flow.include(inner, **values)
    else:
        outputs = flow.add(SUBGRAPH, graph=graph_of(inner).document(), **values)
    for name in ("photo", "all"):
        assert [image["width"] for image in gives(flow, outputs[name]).values()] == [16]
