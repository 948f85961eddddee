"""What a generated file says about itself: A1111's `parameters` text for other tools, and an exact JSON record."""

import html
import io
import json
import re
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

from flowq.nodes.generation import png
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import model_name
from flowq.protocol.values import Values
from flowq.sdk.decoding import read_header, read_pixels
from flowq.sdk.media import Image

if TYPE_CHECKING:
    import PIL.Image
    import PIL.PngImagePlugin

FORMATS = ("png", "jpeg", "webp")
TEXT_TO_IMAGE = "nodetool.image.TextToImage"
WRITTEN = ("prompt_template", "negative_template")
"""The prompt and the negative prompt before their choices and wildcards were resolved."""

_KEYWORD = "flowq"
_VERSION = 1
_ENGINES_FILE = "The file that the engine made"
_INPUTS = (
    "model", "prompt", "negative_prompt", "seed", "width", "height", "num_inference_steps", "guidance_scale",
    "scheduler", "dtype", "lora", "safety_check", "format", "quantize", "compile", "components", "controlnet",
    "engine_inputs", "syntax", *WRITTEN,
)  # fmt: skip
_QUALITY = 95
_EXIF_IFD, _USER_COMMENT = 0x8769, 0x9286
_JPEG_SEGMENT = 65_000
_JPEG_MARK = f"{_KEYWORD}:".encode()
_JPEG_PROMPT = 7_000
"""Characters of each prompt that are sure to fit in JPEG's one EXIF segment. The record is never cut."""
_XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    '<rdf:Description rdf:about="" xmlns:flowq="urn:flowq:record"><flowq:record>{}</flowq:record></rdf:Description>'
    "</rdf:RDF></x:xmpmeta>"
)


def drawn_size(picture: "PIL.Image.Image | bytes") -> tuple[int, int]:
    return read_header(io.BytesIO(picture), _ENGINES_FILE)[1] if isinstance(picture, bytes) else picture.size


def encode(picture: "PIL.Image.Image | bytes", node_type: str, inputs: Values, sampler: str, metadata: Values) -> Image:
    """The file for a generated picture. `inputs` are those that would make it again, with nothing left open."""
    import PIL.Image
    import PIL.PngImagePlugin

    format = inputs["format"]
    record = json.dumps({"version": _VERSION, "node": node_type, "inputs": inputs})
    text = parameters_text(inputs, sampler, _JPEG_PROMPT if format == "jpeg" else None)
    if format == "png":
        chunks = PIL.PngImagePlugin.PngInfo()
        chunks.add_text("parameters", text)
        chunks.add_text(_KEYWORD, record)
        if isinstance(picture, bytes) and (file := _with_texts(picture, chunks)):
            return Image.from_bytes(file, metadata=metadata)
        return Image.from_pil(_pixels(picture), format, metadata=metadata, pnginfo=chunks)
    exif = PIL.Image.Exif()
    exif.get_ifd(_EXIF_IFD)[_USER_COMMENT] = b"UNICODE\0" + text.encode("utf-16-be")
    options: Values = {"exif": exif.tobytes(), "quality": _QUALITY}
    if format == "jpeg":
        options |= {"extra": _jpeg_comments(record.encode()), "subsampling": 0}
    else:
        options |= {"xmp": _XMP.format(html.escape(record, quote=False)).encode()}
    return Image.from_pil(_pixels(picture), format, metadata=metadata, **options)


def _pixels(picture: "PIL.Image.Image | bytes") -> "PIL.Image.Image":
    return read_pixels(io.BytesIO(picture), _ENGINES_FILE) if isinstance(picture, bytes) else picture


def _with_texts(file: bytes, texts: "PIL.PngImagePlugin.PngInfo") -> bytes | None:
    """The file with these texts in place of any of the same names, or None unless it is a PNG of one frame."""
    if not file.startswith(png.SIGNATURE):
        return None
    header, *rest = png.read_chunks(file, _ENGINES_FILE)
    if any(chunk.kind == b"acTL" for chunk in rest):
        return None
    added = [png.Chunk(kind, body) for kind, body, *_ in texts.chunks]
    replaced = {chunk.keyword for chunk in added}
    # Before the pixels, where a reader finds them without decoding.
    return png.write_chunks([header, *added, *(chunk for chunk in rest if chunk.keyword not in replaced)])


def _jpeg_comments(record: bytes) -> bytes:
    parts = [_JPEG_MARK + record[start : start + _JPEG_SEGMENT] for start in range(0, len(record), _JPEG_SEGMENT)]
    return b"".join(b"\xff\xfe" + (len(part) + 2).to_bytes(2) + part for part in parts)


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
        raise FlowqError(
            "It holds no flowq record. Give the file as flowq wrote it: editors and websites strip metadata."
        ) from None
    if version != _VERSION:
        raise FlowqError("Its record was written by a newer flowq. Upgrade flowq to read it.")
    if node_type != TEXT_TO_IMAGE or inputs.keys() & {"control", "references"}:
        raise FlowqError("It was made from another image, which its record does not hold. Run its workflow again.")
    return {name: inputs[name] for name in _INPUTS if inputs.get(name) is not None}


def _record_text(image: Any) -> str | bytes:
    if image.format == "JPEG":
        comments = [body for marker, body in image.applist if marker == "COM" and body.startswith(_JPEG_MARK)]
        return b"".join(body.removeprefix(_JPEG_MARK) for body in comments)
    if image.format == "WEBP":
        found = re.search(rb"<flowq:record>([^<]*)<", image.info.get("xmp", b""))
        return html.unescape(found[1].decode()) if found else ""
    return str(image.info.get(_KEYWORD, ""))
