import io

import PIL.Image
import pytest
from sd_parsers import ParserManager

import flowq
from flowq.nodes.generation.metadata import FORMATS, read_record
from image_bench import Bench

SMALL = {"model": "procedural", "width": 24, "height": 16}
AWKWARD = [
    "",
    ' spaces, "quotes" </flowq:record> &amp; \\u0041 ',
    "one\nNegative prompt: two\r\nSteps: 1, Sampler: x, Seed: 2, CFG scale: 3",
    "nul \0 and half a pair \ud83d",
    "🦊" * 40_000,
]
_read = []


def parsed(image):
    _read.append(PIL.Image.open(io.BytesIO(image.to_bytes())))  # Kept, because sd-parsers caches by an object's id.
    return ParserManager().parse(_read[-1])


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("prompt", ["a café, at dusk", "一只猫 🐈\nsecond line"])
def test_other_tools_read_the_parameters(format, prompt):
    settings = {"seed": 2**64 - 1, "num_inference_steps": 12, "guidance_scale": 4.5}
    image = Bench().draw(prompt=prompt, negative_prompt="blur", format=format, **settings, **SMALL)
    info = parsed(image)
    [sampler] = info.samplers
    assert (image.format, info.full_prompt, info.full_negative_prompt) == (format, prompt, "blur")
    assert sampler.parameters == {"seed": str(2**64 - 1), "steps": "12", "cfg_scale": "4.5"}
    assert (sampler.model.name, info.metadata["Size"]) == ("procedural", "24x16")


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("text", AWKWARD, ids=range(len(AWKWARD)))
def test_the_record_remakes_the_very_file_whatever_the_prompt(format, text):
    image = Bench().draw(prompt=text, negative_prompt=text, format=format, **SMALL)
    record = read_record(image.to_bytes())
    assert (record["prompt"], record["seed"]) == (text, image.metadata["seed"])
    assert Bench().draw(**record) == image
    assert parsed(image).samplers[0].parameters["seed"] == str(record["seed"])


def test_a_file_without_a_usable_record_says_why():
    plain = PIL.Image.new("RGB", (8, 8))
    cases = [(flowq.Image.from_pil(plain, format).to_bytes(), "no flowq record") for format in (*FORMATS, "gif")]
    cases += [(b"prompt,seed", "not an image"), (Bench().redraw(plain, model="procedural").to_bytes(), "another image")]
    for data, reason in cases:
        with pytest.raises(flowq.FlowqError, match=reason):
            read_record(data)
