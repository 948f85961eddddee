"""The forms in which people have a workflow."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import PIL.Image
import PIL.PngImagePlugin
import pytest

import flowq
from comfyui_graphs import Sent, model_in, plain
from flowq.nodes.generation.comfyui.editor.servers import describe_with
from flowq.nodes.generation.models import resolve_model
from flowq.pinning.files import LocalFiles

TEXT = ["STRING", {"dynamicPrompts": True}]
KINDS = {
    "Load": {"ckpt_name": [["ink.safetensors"]]},
    "Lora": {"model": ["MODEL"], "clip": ["CLIP"], "lora_name": ["COMBO", {"options": []}]},
    "Encode": {"text": TEXT, "clip": ["CLIP"]},
    "Draw": {"model": ["MODEL"], "seed": ["INT", {}], "steps": ["INT", {}], "positive": ["CONDITIONING"]},
    "Resize": {
        "image": ["IMAGE"],
        "by": ["COMFY_DYNAMICCOMBO_V3", {"options": [{"key": "factor", "inputs": {"required": {"x": ["FLOAT"]}}}]}],
        "method": [["area", "bicubic"], {"default": "area"}],
    },
    "SaveImage": {"images": ["IMAGE"], "filename_prefix": ["STRING"]},
}
DESCRIBED = {kind: {"input": {"required": inputs}, "python_module": "nodes"} for kind, inputs in KINDS.items()}
DESCRIBED["Custom"] = {"input": {"required": KINDS["Lora"]}, "python_module": "custom_nodes.pack"}
OUTPUTS = {"Load": ["MODEL", "CLIP"], "Lora": ["MODEL", "CLIP"], "Custom": ["MODEL", "CLIP"]}


class Describing(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200 if self.path == "/object_info" else 404)
        self.end_headers()
        self.wfile.write(json.dumps(DESCRIBED).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def address():
    with HTTPServer(("127.0.0.1", 0), Describing) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def converted(tmp_path, address, monkeypatch):
    describe_with([])
    monkeypatch.setenv("FLOWQ_COMFYUI_URL", address)
    return lambda document: {name: each["inputs"] for name, each in model_in(tmp_path, document)["graph"].items()}


def saved(nodes, **rest):
    """As the editor saves it. `nodes` has by id a kind, its values, its wires by input, and perhaps other fields."""
    document = {"nodes": [], "links": [], **rest}
    for name, (kind, values, wires, *more) in nodes.items():
        inputs = []
        for socket, (source, output) in wires.items():
            document["links"].append([len(document["links"]) + 1, source, output, name, len(inputs), "*"])
            spec = KINDS.get(kind, KINDS["Lora"]).get(socket, ["*"])
            widget = {"widget": {"name": socket}} if spec[0] in ("STRING", "INT") else {}
            inputs.append({"name": socket, "type": spec[0], "link": len(document["links"]), **widget})
        outputs = [{"type": each} for each in OUTPUTS.get(kind, ["*"])]
        entry = {"id": name, "type": kind, "mode": 0, "inputs": inputs, "outputs": outputs, "widgets_values": values}
        document["nodes"].append(entry | dict(*more))
    return document


def nodes(others=()):
    return {
        1: ("Load", ["ink.safetensors"], {}),
        2: ("Lora", ["warm.safetensors"], {"model": (1, 0), "clip": (1, 1)}),
        3: ("Encode", ["a heron"], {"clip": (2, 1)}),
        4: ("Draw", [5, "randomize", 20], {"model": (2, 0), "positive": (3, 0)}),
        5: ("SaveImage", ["heron"], {"images": (4, 0)}),
        6: ("Note", ["Mind the gap."], {}),
    } | dict(others)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda graph: {"input": {"workflow": graph, "images": []}},
        lambda graph: {"input": {"workflow_json": json.dumps(graph)}},
        lambda graph: {"workflow": {"nodes": []}, "output": graph},
        lambda graph: graph | {"_comment": "mine", "tool": {"inputs": ["yes"]}},
    ],
)
def test_a_wrapper_is_read_as_its_graph(tmp_path, wrap):
    assert model_in(tmp_path, wrap(plain())) == model_in(tmp_path, plain())


def test_an_image_that_comfyui_made_is_read_as_its_graph(tmp_path):
    graph = plain()
    graph["load"]["is_changed"] = [float("nan")]
    chunks, exif, picture = PIL.PngImagePlugin.PngInfo(), PIL.Image.Exif(), PIL.Image.new("RGB", (8, 8))
    chunks.add_text("prompt", json.dumps(graph))
    exif[0x0110] = f"prompt:{json.dumps(graph)}"
    picture.save(tmp_path / "a#1.png", pnginfo=chunks)
    picture.save(tmp_path / "a.webp", exif=exif)
    picture.save(tmp_path / "bare.png")
    for name in ("a#1.png", "a#1.png#save", "a.webp"):
        assert resolve_model(f"comfyui:{name}", LocalFiles(tmp_path))["graph"] == plain()
    with pytest.raises(flowq.FlowqError, match=r"bare\.png.*holds no workflow"):
        resolve_model("comfyui:bare.png", LocalFiles(tmp_path))


def test_the_editors_values_get_their_names_and_the_graph_is_bound(converted, tmp_path):
    graph = converted(saved(nodes()))
    assert (graph["4"], list(graph)) == ({"seed": 5, "steps": 20, "model": ["2", 0], "positive": ["3", 0]}, [*"12345"])
    assert Sent(model_in(tmp_path, saved(nodes())))["3.text 4.seed"] == ["a fox", 7]


def test_a_bypassed_node_passes_each_wire_on_and_a_muted_one_is_gone(converted):
    off = {2: (*nodes()[2], {"mode": 4}), 7: (*nodes()[5], {"mode": 2})}
    graph = converted(saved(nodes(off)))
    assert (graph["4"]["model"], graph["3"]["clip"], list(graph)) == (["1", 0], ["1", 1], [*"1345"])


def test_reroutes_primitives_and_named_wires_are_followed(converted):
    wiring = {
        7: ("Reroute", [], {"": (1, 0)}),
        8: ("SetNode", ["weights"], {"": (7, 0)}),
        9: ("GetNode", ["weights"], {}),
        10: ("PrimitiveNode", [33, "fixed"], {}),
        4: ("Draw", [5, "fixed", 20], {"model": (9, 0), "positive": (3, 0), "steps": (10, 0)}),
    }
    assert converted(saved(nodes(wiring)))["4"] == {"seed": 5, "steps": 33, "model": ["1", 0], "positive": ["3", 0]}


def test_a_menu_brings_its_own_inputs_and_a_newer_input_gets_its_default(converted):
    more = {7: ("Resize", ["factor", 1.5], {"image": (4, 0)}), 5: ("SaveImage", ["x"], {"images": (7, 0)})}
    assert converted(saved(nodes(more)))["7"] == {"image": ["4", 0], "by": "factor", "by.x": 1.5, "method": "area"}


def test_a_text_loses_its_comments_as_in_the_editor(converted):
    assert (
        converted(saved(nodes({3: ("Encode", [r"a {heron} \{x\}// old"], {"clip": (2, 1)})})))["3"]["text"]
        == "a heron {x}"
    )


@pytest.mark.parametrize(
    ("values", "fields", "text"),
    [
        (["outer"], {}, "outer"),
        (["outer"], {"properties": {"proxyWidgets": [["-1", "words"]]}}, "outer"),
        ([], {"properties": {"proxyWidgets": [["1", "text"]]}}, "inner"),
    ],
)
def test_a_subgraph_is_unfolded_with_the_value_that_its_node_shows(converted, values, fields, text):
    inner = saved({1: ("Encode", ["inner"], {"clip": (-10, 0), "text": (-10, 1)})}, id="sub")
    inner["links"].append({"id": 3, "origin_id": 1, "origin_slot": 0, "target_id": -20, "target_slot": 0})
    inner["inputs"] = [
        {"name": "clip", "type": "CLIP", "linkIds": [1]},
        {"name": "words", "type": "STRING", "linkIds": [2]},
    ]
    inner["outputs"] = [{"name": "out", "linkIds": [3]}]
    graph = converted(saved(nodes({3: ("sub", values, {"clip": (2, 1)}, fields)}), definitions={"subgraphs": [inner]}))
    assert (graph["3:1"], graph["4"]["positive"]) == ({"clip": ["2", 1], "text": text}, ["3:1", 0])


@pytest.mark.parametrize(
    ("others", "reason"),
    [
        ({2: ("Absent", [], nodes()[2][2])}, "server does not have"),
        ({2: ("Custom", ["a.pt", {"on": True}], nodes()[2][2])}, "does not know of"),
        ({2: ("Custom", [], nodes()[2][2])}, 'no value for "lora_name"'),
        ({4: ("Draw", [5, 20], nodes()[4][2])}, 'what becomes of "seed"'),
        ({4: ("Draw", [5, "fixed", "euler"], nodes()[4][2])}, 'expects its "steps"'),
        ({3: (*nodes()[3], {"mode": 2})}, 'gets nothing for "positive"'),
        ({7: ("Anything Everywhere", [], {})}, "without wires"),
        ({2: ("Reroute", [], {"": (2, 0)})}, "circle"),
    ],
)
def test_what_cannot_be_converted_exactly_is_refused(converted, others, reason):
    with pytest.raises(flowq.FlowqError, match=rf"editor's format.*{reason}.*Export \(API\)"):
        converted(saved(nodes(others)))


def test_an_unknown_node_that_no_output_needs_does_no_harm(converted):
    assert list(converted(saved(nodes({7: ("Absent", [1], {"model": (1, 0)})})))) == [*"12345"]


def test_a_server_that_does_not_describe_its_nodes_is_named_without_its_password(converted, address, monkeypatch):
    monkeypatch.setenv("FLOWQ_COMFYUI_URL", f"{address}/elsewhere".replace("//", "//me:secret@"))
    with pytest.raises(flowq.FlowqError, match=f"ComfyUI at {address}/elsewhere did not describe its nodes"):
        converted(saved(nodes()))
