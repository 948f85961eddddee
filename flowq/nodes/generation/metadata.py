"""What a generated file says about itself: A1111's `parameters` text for other tools, and an exact JSON record."""

import html
import io
import json
import re
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any, NamedTuple

from flowq.nodes.generation.saving import png, webp
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import COMFYUI, model_name
from flowq.protocol.values import Values
from flowq.sdk.engines.interface import SavedFile
from flowq.sdk.images.decoding import read_header, read_pixels
from flowq.sdk.media import File, Image, generated_file

if TYPE_CHECKING:
    import PIL.Image
    import PIL.PngImagePlugin

FORMATS = ("png", "jpeg", "webp")
TEXT_TO_IMAGE = "nodetool.image.TextToImage"
WRITTEN = ("prompt_template", "negative_template")
"""The prompt and the negative prompt before their choices and wildcards were resolved."""

_KEYWORD, _PARAMETERS = "flowq", "parameters"
_VERSION = 1
_ENGINES_FILE = "The file that the engine made"
_INPUTS = (
    "model", "prompt", "negative_prompt", "seed", "width", "height", "num_inference_steps", "guidance_scale",
    "scheduler", "dtype", "lora", "safety_check", "format", "quantize", "compile", "components", "controlnet",
    "engine_inputs", "syntax", *WRITTEN,
)  # fmt: skip
_IMAGE_EXTENSIONS = ("png", "apng", "jpg", "jpeg", "webp", "gif")
_LONGEST_EXTENSION = 16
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

    def png_texts(self, with_parameters: bool = True) -> "PIL.PngImagePlugin.PngInfo":
        import PIL.PngImagePlugin

        chunks = PIL.PngImagePlugin.PngInfo()
        if with_parameters:
            chunks.add_text(_PARAMETERS, self.parameters())
        chunks.add_text(_KEYWORD, self.exact())
        return chunks

    def xmp(self) -> bytes:
        return _XMP.format(html.escape(self.exact(), quote=False)).encode()


class NoRecord(FlowqError):
    """The file is an image that flowq did not write."""


def encode(picture: "PIL.Image.Image | bytes", record: FileRecord) -> Image:
    """The file for a generated picture, in the format that was asked for."""
    import PIL.Image

    format = record.inputs["format"]
    size = read_header(io.BytesIO(picture), _ENGINES_FILE)[1] if isinstance(picture, bytes) else picture.size
    metadata = record.sized(size)
    if format == "png":
        if isinstance(picture, bytes) and picture.startswith(png.SIGNATURE):
            chunks = png.read_chunks(picture, _ENGINES_FILE)
            if not any(chunk.kind == b"acTL" for chunk in chunks):
                return Image.from_bytes(_with_texts(chunks, record.png_texts()), metadata=metadata)
        return Image.from_pil(_pixels(picture), format, metadata=metadata, pnginfo=record.png_texts())
    exif, text = PIL.Image.Exif(), record.parameters(_JPEG_PROMPT if format == "jpeg" else None)
    exif.get_ifd(_EXIF_IFD)[_USER_COMMENT] = b"UNICODE\0" + text.encode("utf-16-be")
    options: Values = {"exif": exif.tobytes(), "quality": _QUALITY}
    if format == "jpeg":
        options |= {"extra": _jpeg_comments(record.exact().encode()), "subsampling": 0}
    else:
        options |= {"xmp": record.xmp()}
    return Image.from_pil(_pixels(picture), format, metadata=metadata, **options)


def keep_as_made(saved: SavedFile, record: FileRecord) -> Image | File:
    """The file itself, with the record added where its format has a place for it.

    Only a still image is ever encoded again, and only as a JPEG or a WebP, since PNG is what nobody need ask for.
    """
    import PIL.Image

    file, asked = saved.data, record.inputs["format"]
    extension = re.sub("[^a-z0-9]", "", saved.extension.lower())[:_LONGEST_EXTENSION] or "bin"
    if extension not in _IMAGE_EXTENSIONS:
        return generated_file(file, f"output.{extension}", extension, _unconverted(record, extension).metadata)
    format, size = read_header(io.BytesIO(file), _ENGINES_FILE)
    with PIL.Image.open(io.BytesIO(file)) as picture:
        if asked not in ("png", format) and not getattr(picture, "is_animated", False):
            return encode(file, record)
        stored_size = picture.size
    record = _unconverted(record, format)
    if format == "png":
        chunks = png.read_chunks(file, _ENGINES_FILE)
        # A saver's own text may say more than flowq knows, such as the hashes by which websites find a model.
        has_parameters = any(chunk.keyword == _PARAMETERS.encode() for chunk in chunks)
        file = _with_texts(chunks, record.png_texts(not has_parameters))
    elif format == "jpeg":
        start = _end_of_jpeg_labels(file)
        file = file[:start] + _jpeg_comments(record.exact().encode()) + file[start:]
    elif format == "webp":
        file = webp.with_xmp(file, stored_size, record.xmp())
    return Image.from_bytes(file, metadata=record.sized(size))


def _unconverted(record: FileRecord, format: str) -> FileRecord:
    if (asked := record.inputs["format"]) in ("png", format):
        return record
    note = f"It is kept as {format}, since only a still image can become a {asked}."
    return record._replace(metadata=record.metadata | {"notes": [*record.metadata.get("notes", ()), note]})


def _pixels(picture: "PIL.Image.Image | bytes") -> "PIL.Image.Image":
    return read_pixels(io.BytesIO(picture), _ENGINES_FILE) if isinstance(picture, bytes) else picture


def _with_texts(chunks: list[png.Chunk], texts: "PIL.PngImagePlugin.PngInfo") -> bytes:
    """The file with these texts in place of any of the same names."""
    header, *rest = chunks
    added = [png.Chunk(kind, body) for kind, body, *_ in texts.chunks]
    replaced = {chunk.keyword for chunk in added}
    # Before the pixels, where a reader finds them without decoding.
    return png.write_chunks([header, *added, *(chunk for chunk in rest if chunk.keyword not in replaced)])


def _end_of_jpeg_labels(file: bytes) -> int:
    """JFIF's and EXIF's segments must stay first."""
    position = 2
    while b"\xff\xe0" <= file[position : position + 2] <= b"\xff\xef":
        position += 2 + int.from_bytes(file[position + 2 : position + 4])
    return position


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
        comments = [body for marker, body in image.applist if marker == "COM" and body.startswith(_JPEG_MARK)]
        return b"".join(body.removeprefix(_JPEG_MARK) for body in comments)
    if image.format == "WEBP":
        found = re.search(rb"<flowq:record>([^<]*)<", image.info.get("xmp", b""))
        return html.unescape(found[1].decode()) if found else ""
    return str(image.info.get(_KEYWORD, ""))
