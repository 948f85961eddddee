import PIL.Image
import pytest

import flowq
from flowq import FlowqError
from flowq.graph.model import Graph
from flowq.graph.nodetool.substitute_types import IMAGE_TO_IMAGE, SUBSTITUTES, TEXT_TO_IMAGE, UPSCALE, substitute_for
from flowq.nodes.processors.flood_fill import subject_of
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.sdk import registry
from simulator import simulate

SD = "huggingface.image_to_image.StableDiffusionImg2Img"
NO_IMAGE = {"type": "image", "uri": "", "asset_id": None, "data": None}
CANVAS = {"id": "canvas", "type": "lib.pillow.draw.Background", "data": {"width": 32, "height": 16}}


def edge(source, target, handle, output="output"):
    return {"source": source, "sourceHandle": output, "target": target, "targetHandle": handle}


def prepared(type, data=None, fed=None, model=None, params=None, more=(), edges=()):
    nodes = [{"id": "it", "type": type, "data": data or {}}, *[CANVAS] * bool(fed), *more]
    document = {"nodes": nodes, "edges": [*[edge("canvas", "it", fed)] * bool(fed), *edges]}
    return prepare(Graph.from_document(document), params or {}, registry.LocalDescriptors(), LocalFiles(None), model)


def settings(graph):
    return graph.nodes[0].data | graph.nodes[0].pinned


@pytest.mark.parametrize("type", SUBSTITUTES)
def test_every_type_of_the_table_passes_with_a_model(type):
    fed = None if SUBSTITUTES[type].type == TEXT_TO_IMAGE else "image"
    _, plan = prepared(type, fed=fed, model="procedural")
    assert plan.warnings[0] == f'Node "it": {type} runs as {plan.steps["it"].descriptor.type}.'


def test_a_hosted_generator_needs_a_model_and_its_record_names_the_one_that_ran():
    with pytest.raises(FlowqError, match=r'"NanoBanana" is hosted by kie.*--model'):
        prepared("kie.image.NanoBanana")
    graph, _ = prepared("kie.image.NanoBanana", {"prompt": "a fox", "image_size": "21:9"}, model="procedural")
    [image] = simulate(graph).values("it")
    assert image.metadata["model"] == "procedural" and image.width / image.height == pytest.approx(21 / 9, rel=0.02)


@pytest.mark.parametrize(
    ("type", "saved", "expected"),
    [
        ("openai.image.CreateImage", {"size": "1536x1024"}, {"width": 1536, "height": 1024}),
        ("openai.image.EditImage", {"size": "1536x1024"}, {"target_width": 1536, "target_height": 1024}),
        ("kie.image.IdeogramV3TextToImage", {"image_size": "portrait_4_3"}, {"aspect_ratio": "3:4"}),
        ("kie.image.Seedream40TextToImage", {"image_size": "landscape_21_9"}, {"aspect_ratio": "21:9"}),
        ("fal.text_to_image.Any", {"image_size": {"width": 64, "height": 32}}, {"width": 64, "height": 32}),
        ("kie.image.NanoBanana", {"image_size": "auto"}, {"aspect_ratio": ""}),
        ("huggingface.text_to_image.QwenImage", {"true_cfg_scale": 4.0}, {"guidance_scale": 4.0}),
        ("kie.image.TopazImageUpscale", {"upscale_factor": "4"}, {"scale": 4}),
        ("fal.text_to_image.Any", {"seed": "7", "output_format": "jpeg"}, {"seed": 7, "format": "jpeg"}),
        (SD, {}, {"strength": 0.8}),
    ],
)
def test_saved_settings_become_flowqs(type, saved, expected):
    fed = None if substitute_for(type).type == TEXT_TO_IMAGE else "image"
    assert settings(prepared(type, saved, fed, "procedural")[0]).items() >= expected.items()


def test_an_older_generator_runs_its_own_model_and_each_idle_setting_is_named():
    lora = {"type": "hf.lora_sd_config", "lora": {"repo_id": "me/ink", "path": "ink.safetensors"}, "strength": 0.5}
    saved = {
        "model": {"type": "hf.stable_diffusion", "repo_id": "me/sd"},
        "loras": [lora],
        "scheduler": "DDIMScheduler",
    }
    saved |= {"ip_adapter_image": NO_IMAGE, "init_image": NO_IMAGE, "ip_adapter_scale": 0.5, "enable_tiling": False}
    shown = {"id": "shown", "type": "nodetool.output.Output"}
    graph, plan = prepared(SD, saved, "init_image", more=[shown], edges=[edge("it", "shown", "value", "image")])
    assert settings(graph)["model"]["repo_id"] == "me/sd" and settings(graph)["scheduler"] == "DDIMScheduler"
    assert settings(graph)["lora"] == [{"id": "me/ink/ink.safetensors", "weight": 0.5, "stamp": ""}]
    assert plan.warnings[0].endswith('no effect: "ip_adapter_scale", "enable_tiling".')
    graph, plan = prepared(SD, saved, "init_image", "procedural")
    assert '"scheduler"' in plan.warnings[0] and '"model"' in plan.warnings[0]
    [image] = simulate(graph).values("it")
    assert (image.metadata["model"], image.metadata["strength"], image.width) == ("procedural", 0.8, 32)


def test_of_two_settings_that_become_one_input_the_idle_one_is_named():
    saved = {"true_cfg_scale": 4, "guidance_scale": 1}
    graph, plan = prepared("huggingface.image_to_image.QwenImageEdit", saved, "image", "procedural")
    assert settings(graph)["guidance_scale"] == 4 and plan.warnings[0].endswith('no effect: "guidance_scale".')


def test_a_controlnet_that_carries_over_keeps_its_scale():
    saved = {"controlnet": {"repo_id": "me/edges"}, "controlnet_conditioning_scale": 0.5}
    graph, _ = prepared("huggingface.image_to_image.StableDiffusionControlNet", saved, "control_image", "me/sd")
    assert settings(graph)["engine_inputs"] == {"pipeline.controlnet_conditioning_scale": 0.5}


def test_an_edge_into_an_idle_input_is_named_and_still_says_how_often_the_node_runs():
    each = {"id": "each", "type": "nodetool.control.ForEach", "data": {"input_list": ["low", "high"]}}
    edges = [edge("each", "it", "quality")]
    graph, plan = prepared("openai.image.CreateImage", {"size": "16x16"}, model="procedural", more=[each], edges=edges)
    assert plan.warnings[0].endswith('no effect: "quality".') and len(simulate(graph).values("it")) == 2


def test_real_esrgan_runs_its_own_file_at_its_own_scale():
    model = {"type": "hf.real_esrgan", "repo_id": "me/esrgan", "path": "x4.pth"}
    graph, _ = prepared("huggingface.image_to_image.RealESRGAN", {"model": model}, "image", "procedural")
    assert graph.nodes[0].type == UPSCALE and settings(graph) == {"model": "me/esrgan/x4.pth", "scale": None}


def test_relight_redraws_its_image():
    assert prepared("nodetool.image.Relight", fed="image", model="procedural")[0].nodes[0].type == IMAGE_TO_IMAGE


def test_a_comfy_graph_is_refused_with_the_way_to_run_it():
    with pytest.raises(FlowqError, match="--model comfyui:FILE"):
        prepared("comfy.KSampler")


@pytest.mark.parametrize("type", ["kie.image.NanoBanana", UPSCALE])
def test_a_pack_that_defines_a_type_keeps_it(type, monkeypatch):
    monkeypatch.setitem(registry.definitions, type, builtin := registry.definitions.get(type))
    flowq.node(type)(lambda: "mine")
    if builtin:
        registry.register(builtin)
    assert simulate(prepared(type)[0]).values("it") == ["mine"]


HOSTED = {"type": "image_model", "provider": "fal_ai", "id": "fal-ai/clarity"}


@pytest.mark.parametrize("model", [HOSTED, {"type": "image_model"}])
def test_an_upscaler_that_cannot_run_becomes_a_resampling_that_is_named_as_one(model):
    graph, plan = prepared(UPSCALE, {"model": model, "scale": 3, "prompt": "crisp"}, "image")
    assert '"prompt" has no effect' in plan.warnings[0]
    assert "plain Lanczos resampling" in plan.warnings[1] and "--param upscaler=" in plan.warnings[1]
    [image] = simulate(graph).values("it")
    assert (image.width, image.height, image.metadata["upscaler"]) == (96, 48, "lanczos")
    assert "no model" in image.metadata["notes"][0] and "clarity" not in str(image.metadata)


def test_a_job_names_the_model_for_processors_that_have_none(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "x4.pth").touch()
    by_param, of_diffusers = {"params": {"upscaler": "x4.pth"}}, HOSTED | {"provider": "huggingface"}
    for saved, given in ((HOSTED, by_param), (HOSTED, {"model": "x4.pth"}), (of_diffusers, by_param)):
        graph, plan = prepared(UPSCALE, {"model": saved}, "image", **given)
        assert settings(graph)["model"] == str(tmp_path / "x4.pth") and plan.warnings == []
    graph, plan = prepared(UPSCALE, {"model": "lanczos"}, "image", params={"upscaler": "x4.pth"})
    assert settings(graph)["model"] == "lanczos" and '"upscaler" is not used' in plan.warnings[0]
    for wrong, message in (("x2.pth", 'Did you mean "x4.pth"'), ("me/esrgan", "owner/name/RealESRGAN")):
        with pytest.raises(FlowqError, match=message):
            prepared(UPSCALE, {}, "image", params={"upscaler": wrong})


def test_an_input_named_upscaler_keeps_its_parameter():
    own = {"id": "own", "type": "nodetool.input.StringInput", "data": {"name": "upscaler"}}
    graph, _ = prepared(UPSCALE, {}, "image", params={"upscaler": "a word"}, more=[own])
    assert simulate(graph).values("upscaler") == ["a word"]


def test_background_removal_without_a_model_is_refused_except_in_a_trial():
    with pytest.raises(FlowqError, match=r"hosted by fal_ai.*--param background_remover="):
        prepared("nodetool.image.RemoveBackground", {"model": HOSTED}, "image")
    graph, plan = prepared("nodetool.image.RemoveBackground", {"model": HOSTED}, "image", "procedural")
    assert "flood fill" in plan.warnings[0]
    [image] = simulate(graph).values("it")
    assert image.metadata["background_remover"] == "flood-fill" and "No subject" in image.metadata["notes"][1]


def test_a_flood_fill_keeps_what_the_subject_encloses():
    photo, expected = PIL.Image.new("RGB", (600, 300), (250, 252, 249)), PIL.Image.new("L", (600, 300))
    photo.paste("navy", (101, 53, 333, 251))
    photo.paste("white", (150, 100, 250, 200))
    expected.paste(255, (101, 53, 333, 251))
    assert subject_of(photo).tobytes() == expected.tobytes()
