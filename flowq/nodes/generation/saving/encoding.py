"""Turns an engine's picture or file into a PNG, JPEG or WebP that holds its record."""

import io
import re
from typing import TYPE_CHECKING

from flowq.nodes.generation.metadata import JPEG_MARK, KEYWORD, PARAMETERS, FileRecord
from flowq.nodes.generation.saving import png, webp
from flowq.protocol.values import Values
from flowq.sdk.engines.interface import SavedFile
from flowq.sdk.images.decoding import read_header, read_pixels
from flowq.sdk.media import File, Image, generated_file

if TYPE_CHECKING:
    import PIL.Image

_IMAGE_EXTENSIONS = ("png", "apng", "jpg", "jpeg", "webp", "gif")
_LONGEST_EXTENSION = 16
_QUALITY = 95
_EXIF_IFD, _USER_COMMENT = 0x8769, 0x9286
_JPEG_SEGMENT = 65_000
_JPEG_PROMPT = 7_000
"""Characters of each prompt that are sure to fit in JPEG's one EXIF segment. The record is never cut."""
_ENGINES_FILE = "The file that the engine made"


def encode(picture: "PIL.Image.Image | bytes", record: FileRecord) -> Image:
    """The file for a generated picture, in the format that was asked for."""
    import PIL.Image
    import PIL.PngImagePlugin

    format = record.inputs["format"]
    size = read_header(io.BytesIO(picture), _ENGINES_FILE)[1] if isinstance(picture, bytes) else picture.size
    metadata = record.sized(size)
    if format == "png":
        if isinstance(picture, bytes) and picture.startswith(png.SIGNATURE):
            chunks = png.read_chunks(picture, _ENGINES_FILE)
            if not any(chunk.kind == b"acTL" for chunk in chunks):
                return Image.from_bytes(_with_texts(chunks, _texts(record)), metadata=metadata)
        texts = PIL.PngImagePlugin.PngInfo()
        for chunk in _texts(record):
            texts.add(chunk.kind, chunk.body)
        return Image.from_pil(_pixels(picture), format, metadata=metadata, pnginfo=texts)
    exif, text = PIL.Image.Exif(), record.parameters(_JPEG_PROMPT if format == "jpeg" else None)
    exif.get_ifd(_EXIF_IFD)[_USER_COMMENT] = b"UNICODE\0" + text.encode("utf-16-be")
    options: Values = {"exif": exif.tobytes(), "quality": _QUALITY}
    if format == "jpeg":
        # `extra` is undocumented, but `comment` writes one segment of at most 64 KB, and a record may be longer.
        options |= {"extra": _jpeg_comments(record.exact().encode()), "subsampling": 0}
    else:
        options |= {"xmp": record.xmp()}
    return Image.from_pil(_pixels(picture), format, metadata=metadata, **options)


def keep_as_made(saved: SavedFile, record: FileRecord) -> Image | File:
    """The file itself, with the record added where its format has a place for it.

    Only a still image is ever encoded again, and only as a JPEG or a WebP, since PNG is merely the default.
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
        has_parameters = any(chunk.keyword == PARAMETERS.encode() for chunk in chunks)
        file = _with_texts(chunks, _texts(record, not has_parameters))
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


def _texts(record: FileRecord, with_parameters: bool = True) -> list[png.Chunk]:
    parameters = [png.text_chunk(PARAMETERS, record.parameters())] if with_parameters else []
    return [*parameters, png.text_chunk(KEYWORD, record.exact())]


def _with_texts(chunks: list[png.Chunk], added: list[png.Chunk]) -> bytes:
    """The file with these texts in place of any of the same names."""
    header, *rest = chunks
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
    parts = [JPEG_MARK + record[start : start + _JPEG_SEGMENT] for start in range(0, len(record), _JPEG_SEGMENT)]
    return b"".join(b"\xff\xfe" + (len(part) + 2).to_bytes(2) + part for part in parts)
