"""Chooses a file's reader: by its first bytes, then by the flag or the extension, then by its content.

Most readers are imported only when they are chosen, since every `flowq generate` pays for the imports.
"""

from collections.abc import Iterator
from contextlib import closing
from pathlib import PurePath
from typing import Protocol

from flowq.protocol.errors import FlowqError
from flowq.tables.decoding import TextFile
from flowq.tables.delimited import open_delimited
from flowq.tables.json_values import Scanner
from flowq.tables.source import Format, TableRecord, TableSource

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
_CODE = frozenset({".py", ".js", ".mjs", ".ts", ".sh", ".bat", ".ini", ".cfg", ".sql", ".html", ".xml", ".tex"})
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NOT_TABLES = {
    (b"\x89PNG", b"\xff\xd8\xff", b"RIFF\x00"): "an image. To make it again, give it to --from.",
    (
        b"\x1f\x8b",
        b"\x28\xb5\x2f\xfd",
        b"\xfd7zXZ",
    ): "compressed. Unpack it, or pipe it in: `zcat FILE | flowq generate -`.",
    (b"ARROW1\0", b"\xff\xff\xff\xff"): "an Arrow file. Export it as Parquet or JSON Lines.",
    (b"SQLite format 3",): "a database. Export the rows as CSV.",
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
        from flowq.tables.workbook import Workbook

        return Workbook(source)
    if head[8:12] == b"WEBP":
        head = b"RIFF\x00"
    for marks, what in _NOT_TABLES.items():
        if head.lstrip().startswith(marks):
            raise FlowqError(f"{source.name} is not a prompt table but {what}")
    if source.options.worksheet:
        raise FlowqError(f"{source.name} is not a workbook, so it has no sheets. Leave out --worksheet.")
    if head.startswith((b"PAR1\x15", b"PAR1\x19")) or source.options.format == "parquet":
        from flowq.tables.parquet import ParquetTable

        return ParquetTable(source)
    return _text_reader(source, TextFile(source))


def _suffix(source: TableSource) -> str:
    """Unless the flag names a format."""
    return PurePath(source.name).suffix.lower() if source.options.format == "auto" else ""


def _opens_with_bracket(text: TextFile) -> bool:
    with closing(text.blocks()) as blocks:
        return Scanner(blocks).peek() in ("[", "{")


def _text_reader(source: TableSource, text: TextFile) -> TableReader:
    told, suffix = source.options.format, _suffix(source)
    format = _EXTENSIONS.get(suffix, told)
    guessing = told == "auto" and format not in ("csv", "tsv")
    if format in ("json", "jsonl") or (guessing and _opens_with_bracket(text)):
        from flowq.tables.json_table import JsonTable

        as_json = JsonTable(source, text)
        if format in ("json", "jsonl") or as_json.is_json():
            return as_json
    if told == "toml" or (suffix == ".toml" and source.revise()):
        from flowq.tables.toml_table import TomlTable

        return TomlTable(source, text)
    if format in ("auto", "yaml"):
        from flowq.tables.yaml_table import YamlTable, looks_like_yaml, may_be_yaml

        fits = may_be_yaml if suffix in (".yaml", ".yml") else looks_like_yaml
        if told == "yaml" or (fits(text) and source.revise()):
            return YamlTable(source, text)
    if suffix in _CODE and source.revise():
        raise FlowqError(
            f"{source.name} is named like source code, which flowq does not read. Save its prompts as text, CSV or "
            "JSON, or give --input-format txt if each line is a prompt."
        )
    return open_delimited(source, text, "csv" if format == "xlsx" else format)
