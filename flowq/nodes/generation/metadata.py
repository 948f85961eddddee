"""What a generated file says about itself: A1111's `parameters` text for other tools, and an exact JSON record.

`saving.encoding` writes both into a file, and `read_record` reads the record back.
"""

import html
import io
import json
import re
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from flowq.protocol.errors import FlowqError
from flowq.protocol.models import COMFYUI, model_name
from flowq.protocol.values import Values

FORMATS = ("png", "jpeg", "webp")
TEXT_TO_IMAGE = "nodetool.image.TextToImage"
WRITTEN = ("prompt_template", "negative_template")
"""The prompt and the negative prompt before their choices and wildcards were resolved."""

KEYWORD, PARAMETERS = "flowq", "parameters"
"""The names of the two text chunks of a PNG."""
_VERSION = 1
_INPUTS = (
    "model", "prompt", "negative_prompt", "seed", "width", "height", "num_inference_steps", "guidance_scale",
    "scheduler", "dtype", "lora", "safety_check", "format", "quantize", "compile", "components", "controlnet",
    "engine_inputs", "syntax", *WRITTEN,
)  # fmt: skip
JPEG_MARK = f"{KEYWORD}:".encode()
_XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    '<rdf:Description rdf:about="" xmlns:flowq="urn:flowq:record"><flowq:record>{}</flowq:record></rdf:Description>'
    "</rdf:RDF></x:xmpmeta>"
)


class FileRecord(NamedTuple):
    """What is said of one generated file, in it and in the manifest."""

    node_type: str
    inputs: Values
    """Those that would make it again, with nothing left open."""
    sampler: str
    metadata: Values
    """But for its size, which is the file's to give."""

    def exact(self) -> str:
        return json.dumps({"version": _VERSION, "node": self.node_type, "inputs": self.inputs})

    def parameters(self, limit: int | None = None) -> str:
        return parameters_text(self.inputs | {"model": self.metadata["model"]}, self.sampler, limit)

    def sized(self, size: tuple[int, int]) -> Values:
        return self.metadata | {"width": size[0], "height": size[1]}

    def xmp(self) -> bytes:
        return _XMP.format(html.escape(self.exact(), quote=False)).encode()


class NoRecord(FlowqError):
    """The file is an image that flowq did not write."""


def parameters_text(inputs: Values, sampler: str, limit: int | None = None) -> str:
    """The format has no escapes, so a prompt that would be misread is altered here, and exact only in the record."""

    def prose(text: str) -> str:
        return text[:limit].replace("Negative prompt:", "Negative prompt :")

    pairs = {
        "Steps": inputs["num_inference_steps"],
        "Sampler": sampler,
        "CFG scale": None if inputs["guidance_scale"] is None else f"{inputs['guidance_scale']:g}",
        "Seed": inputs["seed"],
        "Size": inputs["width"] and inputs["height"] and f"{inputs['width']}x{inputs['height']}",
        "Model": short_name(model_name(inputs["model"])),
        "Denoising strength": inputs.get("strength"),
    }
    lines = [prose(inputs["prompt"])]
    if inputs["negative_prompt"]:
        lines.append(f"Negative prompt: {prose(inputs['negative_prompt'])}")
    lines.append(", ".join(f"{name}: {_quoted(str(value))}" for name, value in pairs.items() if value is not None))
    return re.sub("[\0\ud800-\udfff]", "\ufffd", "\n".join(lines))


def short_name(model: str) -> str:
    """A model as people call it: without its folder or its file's extension."""
    return PurePosixPath(model).name.removesuffix(".safetensors").removesuffix(".ckpt") or model


def _quoted(value: str) -> str:
    return json.dumps(value, ensure_ascii=False) if re.search("[,:\n]", value) else value


def read_record(data: bytes) -> Values:
    """The inputs of TextToImage that make this file again. Raises FlowqError, with a sentence about "it"."""
    import PIL.Image

    try:
        with PIL.Image.open(io.BytesIO(data)) as image:
            text = _record_text(image)
    except (OSError, ValueError, PIL.Image.DecompressionBombError):
        raise FlowqError("It is not an image that can be read. Give a PNG, JPEG or WebP that flowq made.") from None
    try:
        record = json.loads(text)
        version, node_type, inputs = record["version"], record["node"], dict(record["inputs"])
    except (ValueError, TypeError, KeyError, RecursionError):
        raise NoRecord(
            "It holds no flowq record. Give the file as flowq wrote it: editors and websites strip metadata."
        ) from None
    if version != _VERSION:
        raise FlowqError("Its record was written by a newer flowq. Upgrade flowq to read it.")
    given = inputs["engine_inputs"].values() if isinstance(inputs.get("engine_inputs"), dict) else ()
    has_files = any(isinstance(value, dict) and "sha256" in value for value in given)
    if node_type != TEXT_TO_IMAGE or inputs.keys() & {"control", "references"} or has_files:
        raise FlowqError("It was made from another image, which its record does not hold. Run its workflow again.")
    if isinstance(model := inputs.get("model"), dict) and model.get("provider") == COMFYUI:
        from flowq.nodes.generation.comfyui.remaking import as_asked

        inputs = as_asked(inputs)
    return {name: inputs[name] for name in _INPUTS if inputs.get(name) is not None}


def _record_text(image: Any) -> str | bytes:
    if image.format == "JPEG":
        # `applist` is undocumented, but `info["comment"]` has only the last comment, and a record may take several.
        comments = [body for marker, body in image.applist if marker == "COM" and body.startswith(JPEG_MARK)]
        return b"".join(body.removeprefix(JPEG_MARK) for body in comments)
    if image.format == "WEBP":
        found = re.search(rb"<flowq:record>([^<]*)<", image.info.get("xmp", b""))
        return html.unescape(found[1].decode()) if found else ""
    return str(image.info.get(KEYWORD, ""))
