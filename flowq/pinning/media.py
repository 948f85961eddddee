"""Turns what a workflow says about an image or a file (a path, a URI, NodeTool's reference) into a pinned reference."""

import base64
import binascii
from typing import Any
from urllib.parse import unquote, urlsplit

from flowq.graph.compatibility import branches
from flowq.nodes.generation.tables.rows import NO_STORED_FILE
from flowq.pinning.files import LocalFiles
from flowq.protocol.descriptors import Schema
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.values import BlobReference, is_reference
from flowq.sdk.images.decoding import describe_file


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


def _file(value: Any, files: LocalFiles) -> BlobReference:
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
        try:
            value = unquote(urlsplit(value).path)
        except ValueError:
            raise FlowqError(f"{value:.200} is not a file's URI. Give the path of the file instead.") from None
    elif "://" in value or value.startswith("/api/storage/"):
        raise FlowqError(f"it names {value:.200}, and flowq fetches nothing. Save the file and give its path.")
    return files.pin(files.locate(value))


def _image(file: BlobReference, files: LocalFiles) -> BlobReference:
    """The file's own bytes. Whichever node reads its pixels gets them upright."""
    try:
        with files.open(file["sha256"]) as source:
            return {"sha256": file["sha256"], "size": file["size"], **describe_file(source, str(file.get("name")))}
    except PermanentError as error:
        raise FlowqError(str(error)) from None
    except FileNotFoundError:
        raise FlowqError(NO_STORED_FILE) from None
