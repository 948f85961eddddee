"""Turns what a workflow says about an image or a file (a path, a URI, NodeTool's reference) into a pinned reference."""

import base64
import binascii
import io
from typing import Any
from urllib.parse import unquote, urlsplit

from flowq.graph.compatibility import branches
from flowq.pinning.files import LocalFiles
from flowq.protocol.descriptors import Schema
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import is_reference
from flowq.sdk.media import Image, stored

_ORIENTATION = 0x0112


def wants_media(schema: Schema) -> bool:
    return any(b.get("format") in ("image", "file") or wants_media(b.get("items") or {}) for b in branches(schema) if b)


def is_unset(value: Any) -> bool:
    """NodeTool saves an empty reference where no file was chosen."""
    if isinstance(value, dict) and "sha256" not in value:
        return not (value.get("uri") or value.get("data") or value.get("asset_id"))
    return value in (None, "")


def pinned(value: Any, schema: Schema, files: LocalFiles) -> Any:
    options = branches(schema)
    kind = next((option["format"] for option in options if option.get("format") in ("image", "file")), None)
    listed = next((option.get("items") or {} for option in options if option.get("type") == "array"), None)
    if listed is not None and (isinstance(value, list) or kind is None):
        return [
            pinned(item, listed, files)
            for item in (value if isinstance(value, list) else [value])
            if not is_unset(item)
        ]
    if kind is None or not isinstance(value, str | dict) or is_reference(value, kind):
        return value
    file = value if isinstance(value, dict) and is_reference(value, "file") else _file(value, files)
    return file if kind == "file" else _image(file, files)


def _file(value: Any, files: LocalFiles) -> dict[str, Any]:
    if isinstance(value, dict):
        if isinstance(data := value.get("data"), bytes):
            return files.keep(data, "upload")
        if isinstance(data, str) and data:
            value = data if data.startswith("data:") else f"data:;base64,{data}"
        else:
            value = str(value.get("uri") or f"asset://{value.get('asset_id')}")
    if value.startswith("data:"):
        try:
            return files.keep(base64.b64decode(value.partition(",")[2]), "upload")
        except (binascii.Error, ValueError):
            raise FlowqError("its data: URI is not valid base64. Give the path of the file instead.") from None
    if value.startswith("file://"):
        value = unquote(urlsplit(value).path)
    elif "://" in value or value.startswith("/api/storage/"):
        raise FlowqError(f"it names {value:.200}, and flowq fetches nothing. Save the file and give its path.")
    return files.pin(files.locate(value))


def _image(file: dict[str, Any], files: LocalFiles) -> dict[str, Any]:
    import PIL.Image
    import PIL.ImageOps

    try:
        with files.open(file["sha256"]) as source:
            data = source.read()
        with PIL.Image.open(io.BytesIO(data)) as opened:
            turned = opened.getexif().get(_ORIENTATION, 1) != 1
            image = Image.from_pil(PIL.ImageOps.exif_transpose(opened)) if turned else Image.from_bytes(data)
    except PIL.Image.DecompressionBombError:
        raise FlowqError(f"{file['name']} has more pixels than flowq reads. Scale it down.") from None
    except (OSError, ValueError, SyntaxError):
        raise FlowqError(f"{file['name']} is not a readable image. Give a PNG, JPEG or WebP file.") from None
    return stored(image, files)
