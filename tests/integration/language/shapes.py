"""Workflows that are wired as NodeTool's examples are, with the placeholders that its editor saves."""

import json

_NO_FILE = {"uri": "", "asset_id": None, "data": None, "metadata": None}
_MODEL = {"model": {"type": "language_model"}, "max_tokens": 2048}
AGENT = "nodetool.agents.Agent", _MODEL | {
    "system": "You plan pictures.", "image": {"type": "image", **_NO_FILE}, "audio": {"type": "audio", **_NO_FILE},
    "history": [], "thread_id": "",
}  # fmt: skip
OLD_AGENT = "nodetool.agents.Agent", _MODEL | {"image": {}, "audio": {}, "voice": "none", "tools": [], "messages": []}
LIST = "nodetool.generators.ListGenerator", _MODEL | {"input_text": ""}
DRAW = "nodetool.image.TextToImage", {"model": {"type": "image_model"}, "width": 64, "height": 32, "seed": -1}
COLLECT = "nodetool.control.Collect", {"input_item": []}
RESULT = "nodetool.output.Output", {"name": "result"}
SUBJECT = "nodetool.input.StringInput", {"name": "subject", "value": "kites"}


def template(text):
    return "nodetool.text.FormatText", {"template": text}


def caption(font):
    return "lib.pillow.draw.RenderText", {"font": {"type": "font", "name": font}, "x": 2, "y": 2, "size": 12}


# By name: the nodes, the edges, and the size of each image in the result.
SHAPES = {
    "thumbnails, whose template is lost": (
        {"s": SUBJECT, "t": ("nodetool.text.FormatText", {}), "list": LIST, "each": ("nodetool.control.ForEach", {}),
         "draw": DRAW, "text": caption("DejaVuSans-Bold"), "all": COLLECT, "out": RESULT},
        "s>t.title t>list.prompt list.item>each.input_list each>draw.prompt draw>text.image s>text.text "
        "text>all.input_item all>out.value",
        [(64, 32)] * 2,
    ),
    "concept art": (
        {"s": SUBJECT, "plan": AGENT, "t": template("List: {{ plan }}"), "list": LIST, "draw": DRAW, "all": COLLECT,
         "grid": ("lib.grid.CombineImageGrid", {"tiles": [], "columns": 2}), "review": AGENT, "out": RESULT},
        "s>plan.prompt plan.text>t.plan t>list.prompt list.item>draw.prompt draw>all.input_item all>grid.tiles "
        "grid>out.value plan.text>review.prompt",
        [(128, 32)],
    ),
    "product mockups": (
        {"s": SUBJECT, "photo": ("nodetool.input.ImageInput", {"name": "photo", "value": "photo.png"}), "plan": AGENT,
         "list": LIST, "draw": DRAW, "out": RESULT,
         "place": ("nodetool.image.ImageToImage", {"model": {}, "target_width": 48, "target_height": 48})},
        "s>plan.prompt plan.text>list.prompt list.item>place.prompt list.item>draw.prompt photo>place.image "
        "place>out.value",
        [(48, 48)] * 2,
    ),
    "movie posters": (
        {"s": SUBJECT, "plan": OLD_AGENT, "ask": ("nodetool.constant.String", {"value": "List"}), "list": LIST,
         "draw": ("kie.image.NanoBanana", {"image_size": "1:1"}), "out": RESULT},
        "s>plan.prompt ask>list.prompt plan.text>list.input_text list.item>draw.prompt draw>out.value",
        [(512, 512)] * 2,
    ),
    "brand assets": (
        {"s": SUBJECT, "t": template("List {{ brand }}"), "list": LIST, "draw": DRAW, "text": caption("Arial"),
         "colour": ("nodetool.input.ColorInput", {"value": {"type": "color", "value": "#3498db"}}), "out": RESULT},
        "s>t.brand t>list.prompt list.item>draw.prompt draw>text.image s>text.text colour>text.color text>out.value",
        [(64, 32)] * 2,
    ),
}  # fmt: skip


def save(path, nodes, edges):
    """An edge is written `source.handle>target.handle`, where a source's handle is "output" unless it is named."""
    saved = [{"id": id, "type": kind, "data": data, "dynamic_outputs": {}} for id, (kind, data) in nodes.items()]
    ends = [[[*end.split("."), "output"][:2] for end in edge.split(">")] for edge in edges.split()]
    wires = [{"source": a, "sourceHandle": out, "target": b, "targetHandle": into} for (a, out), (b, into) in ends]
    path.write_text(json.dumps({"name": path.stem, "graph": {"nodes": saved, "edges": wires}}))
