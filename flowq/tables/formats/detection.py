"""Chooses a file's reader: by its first bytes, then by `--input-format` or its extension, then by its content."""

import pkgutil
from contextlib import closing
from pathlib import PurePath

from flowq.protocol.errors import FlowqError
from flowq.tables.documents.json_values import Scanner
from flowq.tables.formats import FORMATS
from flowq.tables.formats.delimited import open_unknown_text
from flowq.tables.source import TableReader, TableSource

_CODE = frozenset({".py", ".js", ".mjs", ".ts", ".sh", ".bat", ".ini", ".cfg", ".sql", ".html", ".xml", ".tex"})
_WEBP = b"RIFF\x00"
"""Stands for WebP's signature, which has the file's length in its middle."""
_COMPRESSED = (b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ")
_NOT_TABLES = {
    (b"\x89PNG", b"\xff\xd8\xff", _WEBP): "an image. To make it again, give it to --from.",
    _COMPRESSED: "compressed. Unpack it, or pipe it in: `zcat FILE | flowq generate -`.",
    (b"ARROW1\0", b"\xff\xff\xff\xff"): "an Arrow file. Export it as Parquet or JSON Lines.",
    (b"SQLite format 3",): "a database. Export the rows as CSV.",
    (b"%PDF-", b"{\\rtf"): "a formatted document. Save it as plain text.",
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml"): "a web page or XML. Download or export the table itself, as CSV.",
    (b"version https://git-lfs",): "a Git LFS pointer. Fetch the file itself with `git lfs pull`.",
}


def open_reader(source: TableSource) -> TableReader:
    """Raises FlowqError for a file that is known to be no table."""
    with source.open() as file:
        head = file.read(64)
    signed = next(
        (name for name, it in FORMATS.items() if head.startswith(it.signatures) and _allows(source, name)), ""
    )
    if not signed:
        _refuse_other_files(source, head)
    if source.options.worksheet and signed != "xlsx":
        raise FlowqError(f"{source.name} is not a workbook, so it has no sheets. Leave out --worksheet.")
    if signed:
        return _open(source, signed)
    if (told := source.options.format) != "auto":
        return _open(source, "csv" if told == "xlsx" else told)
    suffix = PurePath(source.name).suffix.lower()
    named = next((name for name, format in FORMATS.items() if suffix in format.extensions), "")
    if named and not FORMATS[named].often_misnamed and _allows(source, named):
        return _open(source, named)
    return _by_content(source, named, suffix)


def _allows(source: TableSource, format: str) -> bool:
    return FORMATS[format].in_first_rules or source.use_new_rule()


def _open(source: TableSource, format: str) -> TableReader:
    reader: TableReader = pkgutil.resolve_name(f"{__package__}.{FORMATS[format].reader}")(source)
    return reader


def _refuse_other_files(source: TableSource, head: bytes) -> None:
    head = _WEBP if head[8:12] == b"WEBP" else head.lstrip()
    for signatures, what in _NOT_TABLES.items():
        if head.startswith(signatures):
            raise FlowqError(f"{source.name} is not a prompt table but {what}")


def _by_content(source: TableSource, named: str, suffix: str) -> TableReader:
    """For a text file. `named` is the format of its extension, if any."""
    with closing(source.text.blocks()) as blocks:
        opens_with_bracket = Scanner(blocks).peek() in ("[", "{")
    if opens_with_bracket:
        from flowq.tables.formats.json import JsonTable

        if (as_json := JsonTable(source)).is_json():
            return as_json
    if named == "xlsx":  # Some programs export CSV under that name.
        return _open(source, "csv")
    if named == "toml" and _allows(source, "toml"):
        return _open(source, "toml")
    if named != "txt":
        from flowq.tables.formats.yaml import looks_like_yaml, may_be_yaml

        if (may_be_yaml if named == "yaml" else looks_like_yaml)(source.text) and _allows(source, "yaml"):
            return _open(source, "yaml")
    if suffix in _CODE and source.use_new_rule():
        raise FlowqError(
            f"{source.name} is named like source code, which flowq does not read. Save its prompts as text, CSV or "
            "JSON, or give --input-format txt if each line is a prompt."
        )
    return open_unknown_text(source)
