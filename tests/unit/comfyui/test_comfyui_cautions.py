"""Graphs in which the obvious place for a setting gives a wrong image."""

import pytest

import flowq
from comfyui_graphs import model_in, node, plain, redrawing, sampler, saving
from flowq.graph.builder import graph_of
from flowq.nodes.generation.engines import engine_of
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.sdk.registry import definitions

PHOTO = {"type": "image", "sha256": "0" * 64, "size": 1, "format": "png", "width": 64, "height": 96}
LOADER = node("LoadImage", image="example.png")
WIDE = {"width": 1024, "height": 256}


def resize(side, source="@photo"):
    return node("ImageScale", image=source, width=side, height=side, crop="center")


def steered(picture="@photo", **others):
    net = node("ControlNetLoader", control_net_name="edges.safetensors")
    steer = node("ControlNetApply", conditioning="@yes", control_net="@net", image=picture)
    return plain(photo=LOADER, net=net, steer=steer, draw=sampler(positive="@steer"), **others)


def sized_by(width, height):
    return node("EmptyLatentImage", width=width, height=height, batch_size=1)


@pytest.mark.parametrize("source", ["@fit:1 @fit:2", "@measure @measure:1"])
def test_a_resize_that_gives_the_latent_its_size_gets_the_size_too(send, source):
    measure = node("GetImageSize", image="@fit")
    sent = send(steered("@fit", fit=resize(480), measure=measure, size=sized_by(*source.split())), **WIDE)
    assert sent["size.width size.height fit.width fit.height"] == [1024, 256, 1024, 256]


def test_a_size_that_is_worked_out_from_a_resize_is_refused(send):
    doubled = {name: node("Multiply", a=f"@fit:{output}", b=2) for name, output in (("w", 1), ("h", 2))}
    with pytest.raises(flowq.FlowqError, match=r"node fit .* would not follow.*--set fit\.width"):
        send(steered("@fit", fit=resize(480), size=sized_by("@w", "@h"), **doubled), **WIDE)


def test_an_earlier_resize_of_the_same_shape_keeps_that_shape(send):
    assert send(steered("@fit", fit=resize(256)), **WIDE)["fit.width fit.height"] == [512, 128]


def pasted(x, **others):
    graph = plain(second=sampler(latent_image="@part", seed=8), part=sized_by(512, 512), **saving("unused", "second"))
    del graph["unused"]
    graph["paste"] = node("ImageCompositeMasked", destination="@save_pixels", source="@unused_pixels", x=x, y=0)
    return graph | {"save": node("SaveImage", filename_prefix="both", images="@paste")} | others


@pytest.mark.parametrize(
    ("graph", "reason"),
    [(pasted(100), r"position that would not follow.*paste\.x"), (pasted(0, part=sized_by(64, 64)), "different sizes")],
)
def test_a_size_is_refused_for_an_image_that_is_put_together_in_pixels(send, graph, reason):
    assert send(graph)["size.width"] == 512
    assert send(pasted(0), **WIDE)["size.width part.width"] == [1024, 1024]
    with pytest.raises(flowq.FlowqError, match=reason):
        send(graph, **WIDE)


def test_a_face_or_a_style_is_not_cropped_to_the_items_size(send, tmp_path):
    face = node("ApplyFace", insightface="@net", control_net="@net", image="@fit", model="@load")
    graph = plain(photo=LOADER, fit=resize(512), net=node("FaceModels"), face=face, draw=sampler(model="@face"))
    sent = send(graph, image=PHOTO, **WIDE)
    assert (sent.bound.uploads[0].size, sent["size.width fit.width"]) == (None, [1024, 512])
    with pytest.raises(flowq.FlowqError, match='"control" has no place'):
        send(graph, control=PHOTO)
    inputs = {"model": model_in(tmp_path, graph), "prompt": "a", "image": PHOTO, "width": 512, "height": 512}
    assert engine_of(inputs["model"]).cached_as(inputs) != inputs


def test_two_files_for_one_loader_are_refused(send):
    assert len(send(steered(), image=PHOTO).bound.uploads) == 1
    with pytest.raises(flowq.FlowqError, match=r'"image" and "control" would both go to photo\.image'):
        send(steered(), image=PHOTO, control=PHOTO)


def test_strength_does_not_reach_a_pass_that_starts_from_nothing(send):
    graph = redrawing(blank=sized_by(512, 512), fresh=sampler(latent_image="@blank"), **saving("other", "fresh"))
    assert send(graph, image=PHOTO, strength=0.3)["draw.denoise fresh.denoise"] == [0.3, 1]


def test_a_seed_under_an_unknown_name_is_warned_of(tmp_path):
    save = node("SaveImage", filename_prefix="a", images="@draw")
    model = model_in(tmp_path, {"draw": node("Painter", prompt="a heron", random_seed=4), "save": save})
    (warning,) = engine_of(model).review({"model": model}, ["prompt"]).warnings
    assert "--set 'draw.random_seed={seed}'" in warning


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("negative_prompt", "rain", '"negative_prompt" has no place'),
        ("width", 64, "The size has no place"),
        ("guidance_scale", 2.0, '"guidance" has no place'),
        ("scheduler", "Euler", '"scheduler" has no place'),
    ],
)
def test_a_wired_setting_with_no_place_is_refused_before_the_job(tmp_path, name, value, reason):
    def submit(graph):
        workflow = flowq.Workflow()
        each = workflow.add("nodetool.control.ForEach", input_list=[value])
        workflow.add("nodetool.image.TextToImage", model=model_in(tmp_path, graph), prompt="a", **{name: each})
        prepare(graph_of(workflow), {}, {kind: it.descriptor for kind, it in definitions.items()}, LocalFiles())

    submit(plain())
    bare = sampler(negative="@yes", cfg=None, sampler_name=None, scheduler=None)
    with pytest.raises(flowq.FlowqError, match=reason):
        submit(plain(size=node("Preset Latent", dimensions="square", batch_size=1), draw=bare))
