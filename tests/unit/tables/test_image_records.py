"""Other tools' records, each written here as that tool's source or documentation shows it."""

import json

import PIL.Image
import pytest
from PIL.PngImagePlugin import PngInfo

from flowq import FlowqError
from flowq.nodes.generation.saving import png as chunks
from flowq.protocol.schedulers import scheduler_named
from flowq.tables.other_tools.image_records import ignored_note, read_image_record
from photo_files import saved

PICTURE = PIL.Image.new("RGB", (8, 8))
PROMPT = "a heron in réeds, 葦"
INFOTEXT = f"{PROMPT}\nNegative prompt: blurry\nSteps: 12, Sampler: Euler a, CFG scale: 5, Seed: 9, Size: 768x512"
SETTINGS = {"negative_prompt": "blurry", "steps": 12, "guidance": 5, "seed": 9, "width": 768, "height": 512}
COMFYUI = json.dumps({"3": {"class_type": "KSampler", "inputs": {}}})


def png(**texts):
    info = PngInfo()
    for name, text in texts.items():
        info.add_text(name, text if isinstance(text, str | bytes) else json.dumps(text))
    return saved(PICTURE, "png", pnginfo=info)


def commented(comment, format="jpeg", directory=0x8769):
    exif = PIL.Image.Exif()
    (exif.get_ifd(directory) if directory else exif)[0x9286] = comment
    return saved(PICTURE, format, exif=exif.tobytes())


def after_the_pixels(file):
    header, text, pixels, end = chunks.read_chunks(file, "it")
    return chunks.write_chunks([header, pixels, text, end])


def understood(file):
    record = read_image_record(file)
    settings = dict(record.settings)
    return (
        record.tool,
        record.prompt,
        scheduler_named(settings.pop("scheduler")),
        settings,
        record.model,
        record.ignored,
    )


A1111 = {
    "png": png(parameters=INFOTEXT),
    "png with UTF-8 for Latin-1": png(parameters=INFOTEXT.encode()),
    "png with Windows' line ends": png(parameters=INFOTEXT.replace("\n", "\r\n")),
    "png with a byte-order mark": png(parameters=INFOTEXT.encode("utf-8-sig")),
    "png with its text last": after_the_pixels(png(parameters=INFOTEXT)),
    **{kind: commented(b"UNICODE\0" + INFOTEXT.encode("utf-16-be"), kind) for kind in ("jpeg", "webp", "avif")},
    "little-endian": commented(b"UNICODE\0" + INFOTEXT.encode("utf-16-le")),
    "with a byte-order mark": commented(b"UNICODE\0" + INFOTEXT.encode("utf-16")),
    "UTF-8 called ASCII": commented(b"ASCII\0\0\0" + INFOTEXT.encode()),
    "with no label": commented(INFOTEXT.encode()),
}


@pytest.mark.parametrize("kind", A1111)
def test_an_infotext_is_read_from_every_container(kind):
    assert understood(A1111[kind]) == ("A1111", PROMPT, "Euler a", SETTINGS, "", {})


def test_what_cannot_be_honoured_is_said_and_bookkeeping_is_not():
    more = (
        ", Model hash: 6ce0161689, Model: v1-5, Denoising strength: 0.4, Clip skip: 2, Hires upscale: 2, "
        'ControlNet 0: "Module: canny, Weight: 1", Lora hashes: "ink: 1a2b", Version: v1.10.1'
    )
    record = read_image_record(png(parameters=INFOTEXT + more))
    assert (record.model, record.settings) == ("v1-5", SETTINGS | {"scheduler": "Euler a"})
    assert record.note("a.png") == (
        'a.png: flowq cannot honour these of A1111\'s settings, so the image will differ: Denoising strength "0.4", '
        'Clip skip "2", Hires upscale "2", ControlNet 0 "Module: canny, Weight: 1".'
    )
    plain = read_image_record(png(parameters=INFOTEXT + ", Clip skip: 1"))
    assert plain.note("b.png") is ignored_note([("b.png", plain)]) is None
    assert ignored_note([("b.png", plain), ("a.png", record)]) == record.note("a.png")
    assert ignored_note([("a.png", record)] * 3).startswith("3 images have settings that flowq cannot honour, so")


def test_forges_distilled_guidance_is_the_guidance_of_a_flux_model():
    text = INFOTEXT.replace("CFG scale: 5", "CFG scale: 1, Distilled CFG Scale: 5") + ", Version: f2.0.1v1.10.1"
    assert understood(png(parameters=text)) == ("Forge", PROMPT, "Euler a", SETTINGS, "", {})


def test_swarmui_is_read_though_its_numbers_may_be_text():
    parameters = {
        "prompt": PROMPT, "negativeprompt": "blurry", "model": "XL/base", "seed": "9", "steps": 12, "cfgscale": "5.0",
        "width": 768, "height": 512, "aspectratio": "3:2", "automaticvae": True, "swarm_version": "0.9.3.1",
        "sampler": "dpmpp_2m", "scheduler": "karras", "loras": ["ink"], "refinerupscale": 2,
    }  # fmt: skip
    text = json.dumps({"sui_image_params": parameters, "sui_extra_data": {"date": "2024-11-13"}}, indent=2)
    expected = ("SwarmUI", PROMPT, "DPM++ 2M Karras", SETTINGS, "XL/base", {"loras": '["ink"]', "refinerupscale": "2"})
    assert (
        understood(png(parameters=text)) == understood(commented(b"UNICODE\0" + text.encode("utf-16-le"))) == expected
    )


def test_fooocus_is_read_with_its_styles_applied():
    entries = {
        "prompt": "a heron", "full_prompt": ["cinematic still a heron", "moody"], "styles": "['Fooocus Sharp']",
        "negative_prompt": "", "full_negative_prompt": ["blurry"], "prompt_expansion": "moody", "performance": "Speed",
        "steps": 12, "resolution": "(768, 512)", "guidance_scale": 5, "sharpness": 2, "base_model": "juggernaut",
        "base_model_hash": "aeb7e9e689", "refiner_model": "None", "refiner_switch": 0.5, "sampler": "dpmpp_2m",
        "scheduler": "karras", "seed": "9", "vae": "Default (model)", "loras": [], "metadata_scheme": "fooocus",
        "version": "Fooocus v2.5.5",
    }  # fmt: skip
    expected = (
        "Fooocus",
        "cinematic still a heron, moody",
        "DPM++ 2M Karras",
        SETTINGS,
        "juggernaut",
        {"sharpness": "2"},
    )
    assert understood(png(parameters=entries)) == understood(commented(json.dumps(entries), directory=None)) == expected


def test_invokeai_is_read_with_its_names_of_schedulers():
    entries = {
        "generation_mode": "sdxl_txt2img", "positive_prompt": "a (heron)1.2", "positive_style_prompt": "a (heron)1.2",
        "negative_prompt": "blurry", "width": 768, "height": 512, "seed": 9, "rand_device": "cpu", "cfg_scale": 5.0,
        "cfg_rescale_multiplier": 0.0, "steps": 12, "scheduler": "dpmpp_2m_k", "seamless_x": False, "clip_skip": 1,
        "model": {"key": "1", "name": "Juggernaut XL", "base": "sdxl"}, "hrf_enabled": True, "app_version": "5.6.0",
    }  # fmt: skip
    ignored = {"clip_skip": "1", "hrf_enabled": "true", "weights in the prompt": ")1"}
    expected = ("InvokeAI", "a (heron)1.2", "DPM++ 2M Karras", SETTINGS, "Juggernaut XL", ignored)
    assert understood(png(invokeai_metadata=entries)) == expected


def test_novelai_is_read_without_the_switches_of_its_server():
    entries = {
        "prompt": "a {heron}", "uc": "blurry", "steps": 12, "width": 768, "height": 512, "scale": 5.0, "seed": 9,
        "uncond_scale": 1.0, "cfg_rescale": 0.0, "n_samples": 1, "noise_schedule": "native", "sm": True,
        "sampler": "k_euler_ancestral", "controlnet_strength": 1.0, "controlnet_model": None, "prefer_brownian": True,
        "request_type": "PromptGenerateRequest", "signed_hash": "abc",
    }  # fmt: skip
    file = png(Software="NovelAI", Source="Stable Diffusion XL C1E1DE52", Description="a {heron}", Comment=entries)
    ignored = {"sm": "true", "weights in the prompt": "{heron}"}
    assert understood(file) == ("NovelAI", "a {heron}", "Euler a", SETTINGS, "Stable Diffusion XL C1E1DE52", ignored)


def test_a_comfyui_image_is_pointed_to_the_model_flag():
    with pytest.raises(FlowqError, match=r"In place of --from, give --model 'comfyui:my art\.png'"):
        read_image_record(png(prompt=COMFYUI), "my art.png")
    exif = PIL.Image.Exif()
    exif[0x0110] = f"prompt:{COMFYUI}"
    with pytest.raises(FlowqError, match=r"give --model comfyui:a\.webp"):
        read_image_record(saved(PICTURE, "webp", exif=exif.tobytes()), "a.webp")
    both = read_image_record(png(prompt=COMFYUI, parameters=INFOTEXT), "a.png")
    assert both.prompt == PROMPT and "--model comfyui:a.png" in both.note("a.png")


@pytest.mark.parametrize(
    "file", [png(), png(Comment="Made with GIMP"), commented(b"ASCII\0\0\0Screenshot")], ids=range(3)
)
def test_a_cameras_or_an_editors_comment_is_no_record(file):
    assert read_image_record(file) is None


def test_a_prompt_that_starts_with_a_choice_is_not_taken_for_json():
    assert read_image_record(png(parameters="{red|blue} heron\nSteps: 12, Seed: 9")).prompt == "{red|blue} heron"


@pytest.mark.parametrize(
    ("file", "fault"),
    [
        (b"<html>", "not a PNG"),
        (png(parameters=INFOTEXT)[:60], "cannot be read"),
        (png(parameters=INFOTEXT.replace("Steps: 12", "Steps: 12000")), "Steps: .* is out of range"),
        (png(parameters='{"sui_image_params": {"prompt": "a'), "damaged or cut short"),
        (png(parameters='{"sui_image_params": ' + "[" * 500 + "]" * 500 + "}"), "damaged or cut short"),
        (png(parameters=INFOTEXT.encode("utf-16")), "has no line of settings"),
        (png(parameters={"maker": "unknown"}), "a tool that flowq does not know"),
        (png(invokeai_metadata={"seed": [1]}), "seed: .* is not a number"),
    ],
    ids=range(8),
)
def test_a_record_that_cannot_be_read_says_why(file, fault):
    with pytest.raises(FlowqError, match=fault):
        read_image_record(file)
