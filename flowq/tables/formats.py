"""Chooses a file's reader: by its first bytes, then by the flag or the extension, then by its content."""

from collections.abc import Iterator
from pathlib import PurePath
from typing import Protocol

from flowq.protocol.errors import FlowqError
from flowq.tables.decoding import TextFile
from flowq.tables.delimited import open_delimited
from flowq.tables.json_table import JsonTable, looks_like_json
from flowq.tables.source import Format, TableRecord, TableSource
from flowq.tables.workbook import Workbook

_EXTENSIONS: dict[str, Format] = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".txt": "txt",
    ".json": "json",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".xlsx": "xlsx",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NOT_TABLES = {
    (b"\x89PNG", b"\xff\xd8\xff", b"RIFF\x00"): "an image. To make it again, give it to --from.",
    (
        b"\x1f\x8b",
        b"\x28\xb5\x2f\xfd",
        b"\xfd7zXZ",
    ): "compressed. Unpack it, or pipe it in: `zcat FILE | flowq generate -`.",
    (b"PAR1\x15",): "a Parquet file. Export it as CSV or JSON Lines.",
    (b"%PDF-", b"{\\rtf"): "a formatted document. Save it as plain text.",
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml"): "a web page or XML. Download or export the table itself, as CSV.",
    (b"version https://git-lfs",): "a Git LFS pointer. Fetch the file itself with `git lfs pull`.",
}


class TableReader(Protocol):
    """Gives the records of one file format."""

    @property
    def separator(self) -> str: ...

    @property
    def kind(self) -> str:
        """What the file was taken for, as a message says it."""

    def records(self) -> Iterator[TableRecord]:
        """The rows that hold anything, from the start."""


def open_reader(source: TableSource) -> TableReader:
    with source.open() as file:
        head = file.read(64)
    if head.startswith(_WORKBOOKS):
        return Workbook(source)
    if head[8:12] == b"WEBP":
        head = b"RIFF\x00"
    for marks, what in _NOT_TABLES.items():
        if head.lstrip().startswith(marks):
            raise FlowqError(f"{source.name} is not a prompt table but {what}")
    if source.options.worksheet:
        raise FlowqError(f"{source.name} is not a workbook, so it has no sheets. Leave out --worksheet.")
    text, format = TextFile(source), source.options.format
    if format == "auto":
        format = _EXTENSIONS.get(PurePath(source.name).suffix.lower(), "auto")
    guessing = source.options.format == "auto" and format not in ("csv", "tsv")
    if format in ("json", "jsonl") or (guessing and looks_like_json(text)):
        return JsonTable(source, text)
    return open_delimited(source, text, "csv" if format == "xlsx" else format)
