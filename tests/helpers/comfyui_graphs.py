"""Small ComfyUI graphs, each of one kind that people make, and a way to see what is sent for one."""

import io
import json
import shlex

import PIL.Image

import flowq
from flowq.nodes.generation.comfyui.binding.writing import bind
from flowq.nodes.generation.models import resolve_model
from flowq.pinning.files import LocalFiles

CLEAR_RED, BLUE = (255, 0, 0, 0), (0, 0, 255, 255)


def node(kind, title=None, /, **inputs):
    """An input of "@name" or "@name:2" is a wire."""

    def wired(value):
        if not (isinstance(value, str) and value.startswith("@")):
            return value
        source, _, output = value[1:].partition(":")
        return [source, int(output or 0)]

    meta = {"_meta": {"title": title}} if title else {}
    return {"class_type": kind, "inputs": {name: wired(value) for name, value in inputs.items()}, **meta}


def sampler(title=None, /, kind="KSampler", **inputs):
    usual = {"seed": 5, "steps": 20, "cfg": 6, "sampler_name": "euler", "scheduler": "normal", "denoise": 1}
    wires = {"model": "@load", "positive": "@yes", "negative": "@no", "latent_image": "@size"}
    return node(kind, title, **{name: v for name, v in (usual | wires | inputs).items() if v is not None})


def saving(name, latent):
    return {
        f"{name}_pixels": node("VAEDecode", samples=f"@{latent}", vae="@load:2"),
        name: node("SaveImage", filename_prefix=name, images=f"@{name}_pixels"),
    }


def plain(**others):
    return {
        "load": node("CheckpointLoaderSimple", "Checkpoint", ckpt_name="ink.safetensors"),
        "no": node("CLIPTextEncode", "Text", text="smudges", clip="@load:1"),
        "yes": node("CLIPTextEncode", "Text", text="a grey heron", clip="@load:1"),
        "size": node("EmptyLatentImage", width=512, height=512, batch_size=1),
        "draw": sampler("Sampler v1.5"),
        **saving("save", "draw"),
    } | others


def redrawing(**others):
    start = {
        "photo": node("LoadImage", image="example.png"),
        "size": node("VAEEncode", pixels="@photo", vae="@load:2"),
        "draw": sampler(denoise=0.6),
    }
    return plain(**start | others)


def inpainting(mask="@photo:1", **others):
    return redrawing(size=node("VAEEncodeForInpaint", pixels="@photo", vae="@load:2", mask=mask), **others)


def two_passes(**others):
    second = {
        "larger": node("LatentUpscale", samples="@draw", width=768, height=768, crop="disabled"),
        "fix": sampler(latent_image="@larger", seed=9, steps=12, sampler_name="heun", denoise=0.5),
    }
    return plain(**second | saving("final", "fix") | others)


def switched(turbo=False):
    return plain(
        turbo=node("PrimitiveBoolean", "Turbo", value=turbo),
        many=node("PrimitiveInt", value=30),
        few=node("PrimitiveInt", value=4),
        lora=node("LoraLoaderModelOnly", model="@load", lora_name="fast.safetensors", strength_model=1),
        steps=node("ComfySwitchNode", switch="@turbo", on_false="@many", on_true="@few"),
        model=node("ComfySwitchNode", switch="@turbo", on_false="@load", on_true="@lora"),
        draw=sampler(steps="@steps", model="@model"),
    )


def model_in(folder, document, outputs=""):
    (folder / "flow.json").write_text(json.dumps(document))
    return resolve_model(f"comfyui:flow.json{outputs}", LocalFiles(folder))


class Sent:
    """`sent["draw.steps"]` is the value that this input gets, also by way of a primitive."""

    def __init__(self, model, set=None, **inputs):
        self.bound = bind({"model": model, "prompt": "a fox", "seed": 7, "engine_inputs": set} | inputs)
        self.graph = self.bound.graph
        self.used = self.bound.outputs[0].used
        self.outputs = [output.node for output in self.bound.outputs]

    def __getitem__(self, places):
        values = [self._value(*place.split(".", 1)) for place in places.split()]
        return values if values[1:] else values[0]

    def _value(self, node_id, name):
        value = self.graph[node_id]["inputs"][name]
        if isinstance(value, list) and self.graph[value[0]]["class_type"].startswith("Primitive"):
            return self._value(value[0], "value")
        return value


def advised(error):
    """The engine inputs that a refusal names."""
    words = shlex.split(" ".join(part.split(" (now")[0].rstrip(".,") for part in str(error.value).split("--set ")[1:]))
    return dict(word.split("=", 1) for word in words)


def halves(left, right, mode="RGBA", size=(32, 16)):
    picture = PIL.Image.new(mode, size, right)
    picture.paste(left, (0, 0, size[0] // 2, size[1]))
    return flowq.Image.from_pil(picture)


def uploaded(sent, loader):
    """Its left and right ends."""
    (upload,) = [each for each in sent.bound.uploads if each.node == loader]
    assert sent[f"{loader}.image"] == f"flowq/{upload.name}"
    picture = PIL.Image.open(io.BytesIO(upload.content()))
    return picture.getpixel((0, 0)), picture.getpixel((picture.width - 1, 0))
