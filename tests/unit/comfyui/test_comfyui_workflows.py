import json

import pytest

import flowq
from comfyui_stand_in import node, text_to_image
from flowq.nodes.generation.engines import engine_of, engine_tags
from flowq.nodes.generation.models import resolve_model
from flowq.pinning.files import LocalFiles
from flowq.protocol.models import model_name


@pytest.fixture
def read(tmp_path):
    def resolved(document):
        (tmp_path / "flow.json").write_text(
            document if isinstance(document, str) else json.dumps(document), "utf-8-sig"
        )
        return resolve_model("comfyui:flow.json", LocalFiles(tmp_path))

    return resolved


def bound(model):
    return {name: sorted(".".join(place) for place in places) for name, places in model["bindings"].items()}


def linked(graph, node_id, **inputs):
    graph[node_id]["inputs"] |= inputs
    return graph


@pytest.mark.parametrize("wrap", [lambda graph: graph, lambda graph: {"prompt": graph, "client_id": "x"}])
def test_settings_are_found_by_following_the_sampler(read, wrap):
    model = read(wrap(text_to_image()))
    assert (model_name(model), engine_tags(model), model["output"]) == ("ink.safetensors", ("comfyui",), "save")
    assert bound(model) == {
        "prompt": ["wanted.text"],
        "negative_prompt": ["unwanted.text"],
        "seed": ["sample.seed"],
        "width": ["size.width"],
        "height": ["size.height"],
        "steps": ["sample.steps"],
        "guidance": ["sample.cfg"],
        "scheduler": ["sample.sampler_name"],
    }
    assert resolve_model(model, None) == model


def test_the_sides_stay_apart_through_a_controlnet(read):
    graph = text_to_image() | {
        "control": node("ControlNetApplyAdvanced", positive=["wanted", 0], negative=["unwanted", 0])
    }
    found = bound(read(linked(graph, "sample", positive=["control", 0], negative=["control", 1])))
    assert (found["prompt"], found["negative_prompt"]) == (["wanted.text"], ["unwanted.text"])


def test_a_second_pass_shares_prompt_and_seed_and_keeps_its_own_steps(read):
    links = {
        "model": ["other", 0],
        "positive": ["again", 0],
        "negative": ["unwanted", 0],
        "latent_image": ["sample", 0],
    }
    graph = text_to_image() | {
        "other": node("CheckpointLoaderSimple", ckpt_name="refiner.safetensors"),
        "again": node("CLIPTextEncodeSDXL", text_g="a heron", text_l="a heron", width=4096, clip=["other", 1]),
        "fix": node("KSampler", seed=9, steps=12, cfg=6, denoise=0.4, **links),
        "finished": node("VAEDecode", samples=["fix", 0], vae=["other", 2]),
        "keep": node("SaveImage", filename_prefix="x", images=["finished", 0]),
    }
    found = bound(model := read(graph))
    assert (model["id"], model["output"]) == ("ink.safetensors", "keep")
    assert found["prompt"] == ["again.text_g", "again.text_l", "wanted.text"]
    assert (found["seed"], found["steps"], found["width"]) == (
        ["fix.seed", "sample.seed"],
        ["sample.steps"],
        ["size.width"],
    )


def test_a_flux_graph_is_followed_through_its_guider_and_primitives(read):
    model = read({
        "unet": node("UNETLoader", unet_name="flux.safetensors"),
        "words": node("PrimitiveStringMultiline", value="a heron"),
        "text": node("CLIPTextEncode", text=["words", 0]),
        "push": node("FluxGuidance", guidance=3.5, conditioning=["text", 0]),
        "guide": node("BasicGuider", model=["unet", 0], conditioning=["push", 0]),
        "noise": node("RandomNoise", noise_seed=1),
        "size": node("EmptySD3LatentImage", width=1024, height=1024),
        "sample": node("SamplerCustomAdvanced", noise=["noise", 0], guider=["guide", 0], latent_image=["size", 0]),
        "save": node("SaveImage", filename_prefix="x", images=["sample", 0]),
    })  # fmt: skip
    found = bound(model)
    assert (model["id"], found["prompt"], found["seed"]) == ("flux.safetensors", ["words.value"], ["noise.noise_seed"])
    assert found["guidance"] == ["push.guidance"]


def test_a_negative_made_from_the_prompt_does_not_overwrite_it(read):
    graph = text_to_image() | {"unwanted": node("ConditioningZeroOut", conditioning=["wanted", 0])}
    assert "negative_prompt" not in bound(read(graph))


def test_two_different_prompts_need_an_explicit_binding(read):
    graph = text_to_image() | {
        "sky": node("CLIPTextEncode", text="a red sky"),
        "both": node("ConditioningCombine", conditioning_1=["wanted", 0], conditioning_2=["sky", 0]),
    }
    linked(graph, "sample", positive=["both", 0])
    with pytest.raises(flowq.FlowqError, match=r"several different.*--set 'sky\.text=\{prompt\}'"):
        engine_of(model := read(graph)).review({"model": model, "prompt": "a fox"}, [])
    found = bound(read({"graph": graph, "bindings": {"prompt": "sky.text", "seed": []}}))
    assert (found["prompt"], "seed" in found, found["steps"]) == (["sky.text"], False, ["sample.steps"])


@pytest.mark.parametrize(
    ("document", "reason"),
    [
        ({"nodes": [], "links": [], "version": 0.4}, r"editor's format.*Export \(API\)"),
        ("{not json", "cannot be read"),
        ([1], "not a graph"),
        ({"1": {"inputs": {}}}, "custom nodes"),
        ({"1": node("KSampler")}, "saves no image"),
        ({"graph": text_to_image(), "bindings": {"promt": "wanted.text"}}, 'Did you mean "prompt"'),
        ({"graph": text_to_image(), "bindings": {"prompt": "wanted.txt"}}, "no node has that input"),
        ({"graph": text_to_image(), "bindings": {"output": "99"}}, "does not have"),
    ],
)
def test_a_file_that_cannot_run_is_refused_by_name(read, document, reason):
    with pytest.raises(flowq.FlowqError, match=rf"flow\.json.*{reason}"):
        read(document)
