import json

import PIL.Image
import pytest

from flowq import FlowqError, Workflow
from flowq.graph.analysis import analyze
from flowq.graph.builder import graph_of
from flowq.graph.model import Graph
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.sdk.registry import LocalDescriptors
from simulator import simulate

NO_IMAGE = {"type": "image", "uri": "", "asset_id": None, "data": None, "metadata": None}


def node(id, type, data=None, *, bypassed=False, **fields):
    """With the fields that NodeTool's editor saves on every node."""
    shown = {"position": {"x": 0, "y": 0}, "zIndex": 0, "width": 280, "selectable": True, "bypassed": bypassed}
    usual = {"parent_id": None, "dynamic_properties": {}, "dynamic_outputs": {}, "sync_mode": "on_any"}
    type = type if type.startswith(("lib.", "nodetool.")) else f"nodetool.{type}"
    return {"id": id, "type": type, "data": data or {}, "ui_properties": shown, **usual, **fields}


def result(name):
    return node(name, "output.Output", {"name": name, "value": None, "description": ""})


def graph(nodes, *edges):
    """Each edge is written "source.handle target.handle"."""
    fields = ("source", "sourceHandle", "target", "targetHandle")
    saved = [dict(zip(fields, edge.replace(" ", ".").split("."), strict=True)) for edge in edges]
    return {"nodes": nodes, "edges": [edge | {"id": None, "ui_properties": None} for edge in saved]}


def warnings(workflow):
    parsed = graph_of(workflow) if isinstance(workflow, Workflow) else Graph.from_document(workflow)
    return analyze(parsed, LocalDescriptors()).warnings


GREETING = graph(
    [
        node("in", "input.StringInput", {"name": "animal", "value": "fox"}),
        node("say", "text.FormatText", {"template": "é {{ a }} {{ b }}"}, dynamic_properties={"a": None, "b": 2}),
        result("text"),
    ],
    "in.output say.a",
    "say.output text.value",
)


@pytest.mark.parametrize(
    ("document", "text"),
    [
        (GREETING, "é fox 2"),
        ({"graph": GREETING, "params": {"animal": "owl"}}, "é owl 2"),
        ({"id": "", "name": None, "tags": None, "settings": {}, "input_schema": None, "graph": GREETING}, "é fox 2"),
    ],
)
def test_each_of_the_three_wrappers_loads(document, text):
    assert simulate(document).values("text") == [text]
    assert simulate(document, {"animal": "cat"}).values("text") == ["é cat 2"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_workflow_file_may_be_in_any_unicode_encoding(tmp_path, encoding):
    text = json.dumps(GREETING, ensure_ascii=False, indent=2).replace("\n", "\r\n")
    (tmp_path / "saved.json").write_bytes(text.encode(encoding))
    assert simulate(Workflow.load(tmp_path / "saved.json")).values("text") == ["é fox 2"]


def test_properties_replace_data_and_dynamic_properties_override_both():
    saved = node("say", "text.Prompt", {"prompt": "stale", "c": 0}, dynamic_properties={"b": 3})
    saved["properties"] = {"prompt": "{a} {b} {c}", "a": 1, "b": 2}
    assert simulate(graph([saved])).values("say") == ["1 3 {c}"]


def test_a_stale_key_is_ignored_with_a_warning_unless_it_is_empty():
    document = graph([node("n", "control.RepeatCount", {"count": 2, "counts": 5, "old": None, "older": ""})])
    assert simulate(document).values("n.output") == [0, 1]
    assert warnings(document) == ['Node "n": "counts" is not one of its inputs and is ignored. Did you mean "count"?']


@pytest.mark.parametrize(
    ("saver", "settings", "ignored"),
    [
        ("SaveImage", {"folder": {"type": "folder", "uri": "", "asset_id": None}}, []),
        ("SaveImage", {"folder": {"type": "folder", "asset_id": "a1"}}, ["folder"]),
        ("SaveImageFile", {"folder": "", "overwrite": False}, []),
        ("SaveImageFile", {"folder": "/posters", "overwrite": True}, ["folder", "overwrite"]),
    ],
)
def test_a_saving_node_warns_of_a_folder_that_it_will_not_write_to(saver, settings, ignored):
    flow = Workflow()
    flow.add(f"nodetool.image.{saver}", image=flow.add("lib.pillow.draw.Background"), **settings)
    assert [warning.split('"')[3] for warning in warnings(flow) if "has no effect" in warning] == ignored


def test_comments_and_groups_vanish_and_a_preview_is_a_result():
    nodes = [
        node("note", "workflows.base_node.Comment", {"headline": "Hi", "comment": {"root": {"children": []}}}),
        node("box", "workflows.base_node.Group"),
        node("n", "constant.Integer", {"value": 7}, parent_id="box"),
        node("look", "workflows.base_node.Preview", {"name": "seven", "value": None}),
    ]
    assert simulate(graph(nodes, "n.output look.value")).results == {"seven": [((), 7)]}


def test_edges_pass_around_a_chain_of_bypassed_nodes_by_type():
    nodes = [
        node("size", "constant.Integer", {"value": 4}),
        node("blank", "lib.pillow.draw.Background", {"width": 16, "height": 8}),
        node("small", "image.Resize", {"image": NO_IMAGE}, bypassed=True),
        node("hosted", "image.SomethingHosted", bypassed=True),
        result("image"),
    ]
    edges = ["size.output small.width", "blank.output small.image", "small.output hosted.image"]
    [image] = simulate(graph(nodes, *edges, "hosted.output image.value")).values("image")
    assert (image.width, image.height) == (16, 8)


@pytest.mark.parametrize(
    ("settings", "size"),
    [
        ({"width": 64, "height": 32, "guidance_scale": 7.5, "seed": -1, "safety_check": True}, (64, 32)),
        ({"aspect_ratio": "5:4", "resolution": "1K", "entities": [], "timeout_seconds": 0}, (1280, 1024)),
    ],
)
def test_both_generations_of_text_to_image_load_without_a_warning(settings, size):
    model = {"type": "image_model", "provider": "", "id": "procedural", "path": None, "supported_tasks": []}
    document = graph([node("draw", "image.TextToImage", {"model": model, "prompt": "a fox", **settings})])
    [image] = simulate(document).values("draw")
    assert ((image.width, image.height), warnings(document)) == (size, [])


def test_unknown_types_come_in_one_list_with_no_far_fetched_guess():
    nodes = [node("a", "video.Trim"), node("b", "video.Trim"), node("c", "image.Resise"), result("out")]
    with pytest.raises(FlowqError) as refusal:
        simulate(graph(nodes, "a.text out.value"))
    [problem] = refusal.value.problems
    assert problem.splitlines()[:3] == [
        "The workflow has 2 unknown node types:",
        '  "nodetool.video.Trim" (node "a" and 1 more).',
        '  "nodetool.image.Resise" (node "c"). Did you mean "nodetool.image.Resize"?',
    ]


def test_a_nested_collect_is_warned_of_and_the_advice_gives_nodetools_flat_list():
    workflow = Workflow()
    inner = workflow.collect(workflow.each(workflow.each([[1, 2], [3]])))
    workflow.output("flat", workflow.add("nodetool.list.Flatten", values=workflow.collect(inner)))
    [warning] = warnings(workflow)
    assert warning.startswith('Node "collect": it gives one list for each item of foreach:items, where NodeTool')
    assert simulate(workflow).values("flat") == [[1, 2, 3]]


@pytest.mark.parametrize(("name", "count"), [("Take", 1), ("Count", 1), ("FilterCode", 0)])
def test_other_stream_nodes_are_warned_of_only_where_nesting_changes_their_result(name, count):
    workflow = Workflow()
    outer = workflow.each([[1]])
    workflow.add(f"nodetool.control.{name}", input_item=outer)
    workflow.add(f"nodetool.control.{name}", input_item=workflow.each(outer))
    assert len(warnings(workflow)) == count


def test_a_prompts_variables_are_also_its_outputs_under_its_keys():
    nodes = [
        node("animals", "control.ForEach", {"input_list": ["fox", "owl"]}),
        node("say", "text.Prompt", {"prompt": "{animal} in {style}"}, dynamic_properties={"style": "ink"}),
        node("again", "text.Prompt"),
        *map(result, ["text", "animal", "style"]),
    ]
    edges = ["say.output text.value", "say.animal again.pet", "again.pet animal.value", "say.style style.value"]
    job = simulate(graph(nodes, "animals.output say.animal", *edges))
    assert job.values("text") == ["fox in ink", "owl in ink"]
    assert (job.values("animal"), job.results["style"]) == (["fox", "owl"], [((0,), "ink"), ((1,), "ink")])


def test_a_folder_also_gives_all_its_images_as_one_list(tmp_path):
    for name, width in (("b.png", 2), ("a.png", 1)):
        PIL.Image.new("RGB", (width, 1)).save(tmp_path / name)
    nodes = [node("load", "image.LoadImageFolder", {"folder": str(tmp_path)}), result("all")]
    [images] = simulate(graph(nodes, "load.images all.value")).values("all")
    assert [image.width for image in images] == [1, 2]


@pytest.mark.parametrize("family", ["lib.pillow", "lib.image", "nodetool.lib.pillow"])
def test_the_pillow_nodes_load_under_each_name_that_they_have_had(family):
    nodes = [node("blank", f"{family}.draw.Background", {"color": "white"})]
    nodes += [node("dark", f"{family}.enhance.Brightness", {"factor": 0})]
    assert simulate(graph(nodes, "blank.output dark.image")).values("dark")[0].to_pil().getpixel((0, 0)) == (0, 0, 0)


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (b"", "empty or cut off"),
        (b'{"nodes": [', "empty or cut off"),
        (b'{"nodes": [],\n}', "Remove the comma"),
        (b'// mine\n{"nodes": []}', "no comments"),
        (b'```json\n{"nodes": []}\n```', "Remove the ``` lines"),
        (rb'{"folder": "C:\photos"}', "each backslash twice"),
        ('{\n"name": "café"}'.encode("cp1252"), "line 2, is not valid UTF-8. Save it as UTF-8"),
        (b"PK\3\4...", "an archive"),
        (b"[" * 100_000, "nests too deeply"),
        (b"9" * 5000, "too long a number"),
        (b'{"3": {"class_type": "KSampler", "inputs": {}}}', "--model comfyui:FILE"),
        (b'{"nodes": [{"id": "a"}]}', r"nodes\[0\]\.type"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_not_a_workflow_is_refused_with_the_cause(content, fault):
    with pytest.raises(FlowqError, match=f"^saved.json.*{fault}"):
        Graph.parse(content, "saved.json")


@pytest.mark.parametrize("model", [{"type": "image_model"}, {"type": "image_model", "provider": "fal_ai", "id": "x/y"}])
def test_a_photo_workflow_runs_as_saved_given_only_a_folder_and_a_model(tmp_path, model):
    for name, level in (("b.PNG", 40), ("a.png", 100)):
        PIL.Image.new("RGB", (24, 16), (level,) * 3).save(tmp_path / name, "png")
    redraw = {"model": model, "image": NO_IMAGE, "strength": 0, "target_width": 8, "target_height": 8, "scheduler": ""}
    nodes = [
        result("photos"),
        node("gather", "control.Collect", {"input_item": []}),
        node("redraw", "image.ImageToImage", redraw),
        node("light", "lib.pillow.enhance.Brightness", {"image": NO_IMAGE, "factor": 1.0}),
        node("load", "image.LoadImageFolder", {"folder": "", "extensions": [".png"], "pattern": ""}),
        node("where", "input.FolderPathInput", {"name": "folder", "value": "./elsewhere"}),
        node("gain", "input.FloatInput", {"name": "gain", "value": 1.5, "min": 0.5, "max": 2}),
    ]
    edges = ["where.output load.folder", "load.image light.image", "gain.output light.factor"]
    edges += ["light.output redraw.image", "redraw.output gather.input_item", "gather.output photos.value"]
    saved, params = Graph.from_document(graph(nodes, *edges)), {"folder": str(tmp_path)}
    with pytest.raises(FlowqError, match="--model"):
        simulate(saved, params)
    _, plan = prepare(saved, params, LocalDescriptors(), LocalFiles(), "procedural")
    assert plan.warnings == []
    saved.nodes[2].data["model"] = plan.steps["redraw"].settings["model"]
    [photos] = simulate(saved, params).values("photos")
    assert [photo.to_pil().getcolors() for photo in photos] == [[(64, (150,) * 3)], [(64, (60,) * 3)]]
