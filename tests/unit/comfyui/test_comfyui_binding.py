"""Where each setting goes in each kind of workflow, and what the record says."""

import pytest

import flowq
from comfyui_graphs import (
    BLUE,
    advised,
    halves,
    node,
    plain,
    redrawing,
    sampler,
    switched,
    two_passes,
    uploaded,
)
from flowq.protocol.schedulers import comfyui_sampler


def test_each_setting_reaches_its_input_and_the_record(send):
    given = {"width": 64, "height": 128, "num_inference_steps": 9, "guidance_scale": 2.5, "negative_prompt": "rain"}
    sent = send(plain(), **given)
    assert sent["yes.text no.text draw.seed size.width size.height draw.steps draw.cfg"] == [
        "a fox", "rain", 7, 64, 128, 9, 2.5,
    ]  # fmt: skip
    assert sent.used == {
        "prompt": "a fox", "negative_prompt": "rain", "seed": 7, "width": 64, "height": 128, "steps": 9,
        "guidance": 2.5, "strength": None, "engine_inputs": {},
    }  # fmt: skip


def test_what_is_left_out_stays_as_the_file_has_it(send):
    sent = send(plain(), prompt="", seed=5)
    assert (sent.graph, sent.used["prompt"]) == (plain(), "a grey heron")


@pytest.mark.parametrize(("size", "later"), [((64, 128), [96, 192]), ((1000, 520), [1504, 784])])
def test_a_later_resize_keeps_its_ratio_to_the_first_size(send, size, later):
    assert send(two_passes(), width=size[0], height=size[1])["larger.width larger.height"] == later


def test_a_later_pass_keeps_what_it_had_of_its_own(send):
    sent = send(two_passes(), num_inference_steps=8, guidance_scale=3, scheduler="DPM++ 2M Karras")
    assert sent["draw.steps draw.cfg draw.sampler_name draw.scheduler"] == [8, 3, "dpmpp_2m", "karras"]
    assert sent["fix.steps fix.cfg fix.sampler_name fix.scheduler fix.seed"] == [12, 3, "heun", "normal", 7]


def test_a_later_crop_refuses_another_size_with_the_inputs_to_set(send):
    graph = plain(cut=node("ImageCrop", image="@save_pixels", width=256, height=256, x=0, y=0))
    graph["save"]["inputs"]["images"] = ["cut", 0]
    with pytest.raises(flowq.FlowqError, match="node cut") as error:
        send(graph, width=64, height=512)
    assert advised(error) == {"size.width": "64", "cut.width": "VALUE", "size.height": "512", "cut.height": "VALUE"}


def test_one_primitive_that_feeds_both_sides_gives_each_its_own_value(send):
    graph = plain(
        side=node("PrimitiveInt", value=512),
        size=node("EmptyLatentImage", width="@side", height="@side", batch_size=1),
        shift=node("ModelSamplingFlux", model="@load", width="@side", height="@side"),
        draw=sampler(model="@shift"),
    )
    assert send(graph, width=64, height=128)["size.width size.height shift.width shift.height"] == [64, 128, 64, 128]


def test_what_is_computed_from_a_primitive_follows_it(send):
    graph = two_passes(
        across=node("PrimitiveInt", value=512),
        twice=node("ComfyMathExpression", **{"expression": "a * 2", "values.a": "@across"}),
        size=node("EmptyLatentImage", width="@across", height=512, batch_size=1),
        larger=node("LatentUpscale", samples="@draw", width="@twice:1", height=1024),
    )
    sent = send(graph, width=64, height=128)
    assert sent["across.value larger.width larger.height"] == [64, ["twice", 1], 256]
    graph["size"]["inputs"]["height"] = ["across", 0]
    with pytest.raises(flowq.FlowqError, match=r"twice\.values\.a .* would not follow"):
        send(graph, width=64, height=128)


def test_values_behind_switches_are_read_and_set_and_the_other_branch_is_not_sent(send):
    assert (send(switched()).used["steps"], send(switched(turbo=True)).used["steps"]) == (30, 4)
    sent = send(switched(), num_inference_steps=2)
    assert (sent["draw.steps draw.model"], sent.used["steps"], "lora" in sent.graph) == ([2, ["load", 0]], 2, False)
    thrown = send(switched(), set={"Turbo.value": "true"})
    assert (thrown["draw.steps draw.model"], thrown.used["steps"]) == ([4, ["lora", 0]], 4)


@pytest.mark.parametrize("seed", [1, 2**64 - 1])
@pytest.mark.parametrize(
    "source",
    [
        node("ComfySwitchNode", switch=True, on_true="@number", on_false="@number"),
        node("Seed (rgthree)", seed=-1),
        node("RandomInt", low=0, high=9),
    ],
)
def test_a_seed_reaches_the_sampler_whatever_fed_it(send, source, seed):
    sent = send(plain(number=node("PrimitiveInt", value=5), source=source, draw=sampler(seed="@source")), seed=seed)
    reaching = sent["source.seed"] if sent["draw.seed"] == ["source", 0] else sent["draw.seed"]
    assert (reaching, sent.used["seed"]) == (seed, seed)


def test_a_refiner_takes_over_at_the_same_share_also_behind_primitives(send):
    shared = {"kind": "KSamplerAdvanced", "denoise": None, "steps": "@total"}
    graph = plain(
        total=node("PrimitiveInt", value=20),
        split=node("PrimitiveInt", value=15),
        other=node("CheckpointLoaderSimple", ckpt_name="refiner.safetensors"),
        again=node("CLIPTextEncode", text="a grey heron", clip="@other:1"),
        base=sampler(**shared, start_at_step=0, end_at_step="@split"),
        draw=sampler(
            **shared, model="@other", positive="@again", latent_image="@base", start_at_step="@split", end_at_step=10000
        ),
    )
    sent = send(graph, num_inference_steps=8)
    assert sent["base.end_at_step draw.start_at_step draw.end_at_step draw.steps"] == [6, 6, 10000, 8]
    assert (sent["again.text"], sent.bound.outputs[0].model) == ("a fox", "ink.safetensors")


def test_a_distilled_models_guidance_and_size_reach_its_guider_and_scheduler(send):
    graph = plain(
        unet=node("LoaderGGUF", gguf_name="flux.gguf"),
        push=node("FluxGuidance", guidance=3.5, conditioning="@yes"),
        guide=node("BasicGuider", model="@unet", conditioning="@push"),
        noise=node("RandomNoise", noise_seed=1),
        pick=node("KSamplerSelect", sampler_name="euler"),
        sigmas=node("Flux2Scheduler", steps=20, width=512, height=512),
        draw=node(
            "SamplerCustomAdvanced",
            noise="@noise",
            guider="@guide",
            sampler="@pick",
            sigmas="@sigmas",
            latent_image="@size",
        ),
    )
    sent = send(graph, width=64, height=128, guidance_scale=2, num_inference_steps=4, scheduler="Euler a")
    assert sent["yes.text noise.noise_seed push.guidance pick.sampler_name"] == ["a fox", 7, 2, "euler_ancestral"]
    assert sent["sigmas.steps sigmas.width sigmas.height"] == [4, 64, 128]
    assert (sent.bound.outputs[0].model, sent.used["negative_prompt"]) == ("flux.gguf", None)
    for setting, cause in (({"negative_prompt": "rain"}, "negative_prompt"), ({"scheduler": "Euler Karras"}, "karras")):
        with pytest.raises(flowq.FlowqError, match=rf'no place.*"{cause}"|"{cause}" has no place'):
            send(graph, **setting)


def test_guidance_is_the_positive_sides_and_strength_the_first_passes(send):
    graph = redrawing(
        weak=node("FluxGuidance", guidance=1.5, conditioning="@no"),
        strong=node("FluxGuidance", guidance=3.5, conditioning="@yes"),
        first=node(
            "KSampler",
            negative="@weak",
            positive="@strong",
            model="@load",
            latent_image="@size",
            seed=1,
            steps=4,
            denoise=0.6,
        ),
        draw=sampler(latent_image="@first", denoise=0.6),
    )
    sent = send(graph, image=halves(BLUE, BLUE), guidance_scale=2, strength=0.9)
    assert sent["strong.guidance weak.guidance first.denoise draw.denoise"] == [2, 1.5, 0.9, 0.6]


@pytest.mark.parametrize("odd", [float("nan"), 10**400, 0, "%width%", None])
def test_a_value_that_is_no_size_is_replaced_without_a_crash(send, odd):
    graph = plain(size=node("EmptyLatentImage", width=odd, height=odd) | {"_meta": 3})
    assert send(graph, width=64, height=128)["size.width size.height"] == [64, 128]


def test_a_loader_that_holds_texts_and_size_is_bound(send):
    loader = node(
        "Efficient Loader", ckpt_name="xl.safetensors", lora_name="None", positive="a heron", negative="smudges",
        empty_latent_width=768, empty_latent_height=768, batch_size=4,
    )  # fmt: skip
    graph = plain(load=loader, draw=sampler(positive="@load:1", negative="@load:2", latent_image="@load:3"))
    sent = send(graph, negative_prompt="rain", width=64, height=128)
    assert sent["load.positive load.negative load.empty_latent_width load.empty_latent_height load.batch_size"] == [
        "a fox", "rain", 64, 128, 1,
    ]  # fmt: skip


def test_a_pipe_is_followed_and_a_sampler_that_saves_is_the_output(send):
    own = {"kind": "ttN pipeKSampler", "model": None, "positive": None, "negative": None, "latent_image": None}
    graph = {
        "yes": node("ttN text", text="a heron"),
        "no": node("ttN text", text="smudges"),
        "pipe": node(
            "ttN pipeLoader", ckpt_name="xl.safetensors", positive="@yes", negative="@no",
            positive_token_normalization="none", empty_latent_width=768, empty_latent_height=768, batch_size=1,
        ),
        "first": sampler(**own, pipe="@pipe", image_output="Hide"),
        "last": sampler(**own, pipe="@first", image_output="Save", denoise=0.3),
    }  # fmt: skip
    sent = send(graph, negative_prompt="rain", width=64, height=64)
    assert (sent["yes.text no.text pipe.empty_latent_width"], sent.outputs) == (["a fox", "rain", 64], ["last"])


def test_a_size_from_a_menu_is_refused_and_recorded_as_empty(send):
    graph = plain(size=node("Preset Latent", dimensions="1024 x 1024", batch_size=1))
    assert send(graph).used["width"] is None
    with pytest.raises(flowq.FlowqError, match=r"--set size\.dimensions=VALUE \(now '1024 x 1024'\)"):
        send(graph, width=64, height=64)


def test_settings_that_a_node_gathers_are_set_there_so_that_a_saver_notes_them(send):
    graph = plain(
        config=node("KSampler Config (rgthree)", steps_total=20, cfg=6, sampler_name="euler", scheduler="normal"),
        draw=sampler(steps="@config", cfg="@config:2", sampler_name="@config:3", scheduler="@config:4"),
        save=node("Image Saver", images="@save_pixels", filename="%time", steps="@config", seed_value=0, cfg=7.0),
    )
    sent = send(graph, num_inference_steps=3, scheduler="DDIM")
    assert sent["config.steps_total config.sampler_name save.steps save.seed_value"] == [3, "ddim", ["config", 0], 7]
    assert (sent.outputs, sent.used["guidance"]) == (["save"], 6)


def test_wildcards_get_the_prompt_in_both_of_their_texts(send):
    cards = node("ImpactWildcardProcessor", wildcard_text="a __bird__", populated_text="a heron", mode="fixed", seed=1)
    sent = send(plain(cards=cards, yes=node("CLIPTextEncode", text="@cards", clip="@load:1")))
    assert sent["cards.wildcard_text cards.populated_text cards.seed"] == ["a fox", "a fox", 7]


def test_a_face_pass_keeps_its_own_text_but_a_variant_of_the_prompt_is_refused(send):
    def detailed(text):
        return plain(
            face=node("CLIPTextEncode", text=text, clip="@load:1"),
            touch=sampler(kind="FaceDetailer", positive="@face", latent_image=None, image="@save_pixels", denoise=0.4),
            save=node("SaveImage", filename_prefix="x", images="@touch"),
        )

    assert send(detailed("sharp eyes"))["yes.text face.text"] == ["a fox", "sharp eyes"]
    with pytest.raises(flowq.FlowqError, match="later pass touch has another text"):
        send(detailed("a grey heron, sharp eyes"))


def test_the_sides_stay_apart_through_a_node_that_gives_the_model_first(send):
    face = node("ApplyInstantID", model="@load", control_net="@load", positive="@yes", negative="@no")
    graph = plain(face=face, draw=sampler(model="@face", positive="@face:1", negative="@face:2"))
    assert send(graph, negative_prompt="rain")["yes.text no.text"] == ["a fox", "rain"]


def test_a_sampler_that_only_estimates_depth_takes_no_setting(send):
    graph = plain(
        blank=node("LotusConditioning"),
        lotus=node("UNETLoader", unet_name="depth.safetensors"),
        photo=node("LoadImage", image="example.png"),
        encoded=node("VAEEncode", pixels="@photo"),
        depth=sampler(model="@lotus", positive="@blank", negative="@blank", latent_image="@encoded", steps=1),
        apply=node("ControlNetApply", conditioning="@yes", control_net="@load", image="@depth"),
        draw=sampler(positive="@apply"),
    )
    sent = send(graph, num_inference_steps=8, width=64, height=64)
    assert (sent["draw.steps depth.steps size.width"], sent.bound.outputs[0].model) == ([8, 1, 64], "ink.safetensors")


def test_a_video_made_from_the_still_follows_its_size(send):
    graph = plain(
        frames=node("ImageToVideo", image="@save_pixels", width=256, height=256, length=9),
        move=sampler(latent_image="@frames"),
        film=node("SaveWEBM", images="@move", filename_prefix="v"),
    )
    sent = send(graph, width=128, height=256)
    assert (sent["frames.width frames.height"], sent.outputs) == ([64, 128], ["save", "film"])


def test_an_image_that_two_loaders_could_take_is_refused_until_one_is_named(send):
    both = node("ImageCompositeMasked", destination="@ground", source="@photo")
    graph = redrawing(ground=node("LoadImage", image="g.png"), both=both, size=node("VAEEncode", pixels="@both"))
    with pytest.raises(flowq.FlowqError, match="several loaders") as error:
        send(graph, image=halves(BLUE, BLUE))
    assert advised(error) == {"photo.image": "{image}", "ground.image": "{image}"}
    sent = send(graph, image=halves(BLUE, BLUE), set={"photo.image": "{image}"})
    assert (uploaded(sent, "photo")[0], sent["ground.image"]) == (BLUE[:3], "g.png")


AMBIGUOUS = {
    "regions": plain(
        sky=node("CLIPTextEncode", text="a red sky", clip="@load:1"),
        both=node("ConditioningCombine", conditioning_1="@yes", conditioning_2="@sky"),
        draw=sampler(positive="@both"),
    ),
    "joined": plain(
        join=node("StringConcatenate", string_a="ink style", string_b="a heron", delimiter=", "),
        yes=node("CLIPTextEncode", text="@join", clip="@load:1"),
    ),
    "captioned": redrawing(
        ask=node("Captioner", image="@photo", prompt="Describe it."),
        yes=node("CLIPTextEncode", text="@ask", clip="@load:1"),
    ),
}


@pytest.mark.parametrize("graph", AMBIGUOUS.values(), ids=AMBIGUOUS)
def test_a_prompt_in_doubt_is_refused_with_a_set_that_places_it(send, review, graph):
    with pytest.raises(flowq.FlowqError, match='"prompt" has no place') as error:
        review(graph)
    place, value = advised(error).popitem()
    sent = send(graph, set={place: f"{value}, at dusk"})
    assert (sent[place], sent.used["prompt"]) == ("a fox, at dusk", "a fox")
    assert f"prompt -> {place}" in review(graph, engine_inputs={place: value}).uses


def test_an_upscaler_records_no_steps_and_refuses_them(send, review):
    graph = {
        "photo": node("LoadImage", image="example.png"),
        "weights": node("UpscaleModelLoader", model_name="4x.pth"),
        "up": node("ImageUpscaleWithModel", upscale_model="@weights", image="@photo"),
        "save": node("SaveImage", filename_prefix="x", images="@up"),
    }
    used = send(graph, image=halves(BLUE, BLUE)).used
    assert {name for name, value in used.items() if value is not None} == {"width", "height", "engine_inputs"}
    assert review(graph).warnings == ['flow.json: "prompt" has no effect, since no node takes one.']
    with pytest.raises(flowq.FlowqError, match='"steps" has no place'):
        review(graph, num_inference_steps=4)


@pytest.mark.parametrize(
    ("name", "saved", "meant"),
    [
        ("Euler a", "karras", ("euler_ancestral", "")),
        ("DPM++ 2M Karras", "", ("dpmpp_2m", "karras")),
        ("DPM++ 2M", "karras", ("dpmpp_2m", "normal")),
        ("DPM++ 2M", "simple", ("dpmpp_2m", "")),
        ("dpmpp_2m", "karras", ("dpmpp_2m", "")),
        ("DPM++ 3M SDE Exponential", "", ("dpmpp_3m_sde", "exponential")),
        ("DPM++ 2S a Karras", "", ("dpmpp_2s_ancestral", "karras")),
        ("DPM2 a", "", ("dpm_2_ancestral", "")),
        ("UniPC", "", ("uni_pc", "")),
        ("Euler SGM Uniform", "", ("euler", "sgm_uniform")),
        ("ddim_uniform", "", ("", "ddim_uniform")),
        ("euler simple", "", ("euler", "simple")),
        ("karras", "", ("", "karras")),
        ("res_2s bong_tangent", "", ("res_2s", "bong_tangent")),
    ],
)
def test_a_schedulers_name_is_translated(name, saved, meant):
    assert comfyui_sampler(name, saved) == meant


def test_a_scheduler_that_comfyui_lacks_is_refused_or_warned_of(review):
    with pytest.raises(flowq.FlowqError, match='no sampler "PNDM"'):
        review(plain(), scheduler="PNDM")
    assert 'Did you mean "euler"' in review(plain(), scheduler="eulr").warnings[0]
