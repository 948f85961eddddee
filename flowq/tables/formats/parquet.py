"""Parquet as a table, a few rows at a time. Columns of bytes are read only where --map takes images from them."""

import decimal
import math
import shlex
from collections.abc import Iterator
from typing import Any

from flowq.extras import require
from flowq.protocol.errors import FlowqError
from flowq.tables.documents.objects import Entry, ObjectRows, rank_of
from flowq.tables.formats.parquet_images import EmbeddedImages
from flowq.tables.mapping import read_map
from flowq.tables.settings import FILES, SETTINGS, STRONG_RANK, fold, is_engine_input
from flowq.tables.source import TableReader, TableRecord, TableSource, quoted

_BATCH, _BATCH_OF_IMAGES = 512, 4
_BUFFER = 1 << 20


class ParquetTable(TableReader):
    """Only the submitter reads it, so a coordinator need not have pyarrow."""

    kind = "Parquet"

    def __init__(self, source: TableSource) -> None:
        super().__init__(source)
        self._parquet = require("pyarrow.parquet", "parquet", "Reading a Parquet file")
        self._arrow = require("pyarrow", "parquet", "Reading a Parquet file")

    def records(self) -> Iterator[TableRecord]:
        return ObjectRows(self.source).records(self._entries())

    def _entries(self) -> Iterator[Entry]:
        source = self.source
        try:
            with source.open() as stream:
                # Without a buffer's size, pyarrow reads a row group's columns whole.
                file = self._parquet.ParquetFile(stream, buffer_size=_BUFFER, pre_buffer=False)
                columns, embedded = self._readable(file)
                images = self._images(embedded) if embedded else None
                for group in range(file.num_row_groups):
                    size = _BATCH_OF_IMAGES if images else _BATCH
                    for batch in file.iter_batches(size, [group], columns, use_threads=False):
                        names = batch.schema.names
                        values = [
                            list(map(images.paths, column.to_pylist()))
                            if images and name in embedded
                            else self._cells(column)
                            for name, column in zip(names, batch.columns, strict=True)
                        ]
                        for cells in zip(*values, strict=True):
                            yield Entry(0, dict(zip(names, cells, strict=True)))
        except (self._arrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            raise FlowqError(
                f"{source.name} is damaged or is not a Parquet file ({cause:.200}). Download or export it again."
            ) from None

    def _images(self, columns: list[str]) -> EmbeddedImages:
        source = self.source
        if source.locate is None:
            raise FlowqError(
                f"{source.name}: the images in {quoted(columns[0])} can be read only when the job is submitted. "
                "Give the table's path, and not another node's output."
            )
        images = EmbeddedImages(source.locate)
        source.note(f"its images are saved in {images.folder}, which you may delete once the job has started.")
        return images

    def _readable(self, file: Any) -> tuple[list[str] | None, list[str]]:
        """The paths of the columns to read, or None for all, and the names of those whose bytes are images."""
        source, options = self.source, self.source.options
        names = file.schema_arrow.names
        if twice := [name for name in names if names.count(name) > 1]:
            raise FlowqError(f"{source.name} has two columns named {quoted(twice[0])}. Rename one.")
        leaves = [file.schema.column(at) for at in range(len(file.schema))]
        # Old writers do not mark their text as text.
        texts = {options.column, *options.variables}
        texts |= {name for name in names if rank_of(name) <= STRONG_RANK + 2 or fold(name) in SETTINGS}
        binary = [
            leaf.path
            for leaf in leaves
            if leaf.physical_type.endswith("BYTE_ARRAY") and leaf.logical_type.type == "NONE" and leaf.path not in texts
        ]
        embedded = self._embedded(names, binary)
        binary = [path for path in binary if not any(_is_within(path, name) for name in embedded)]
        if not binary:
            return None, embedded
        if len(binary) == len(leaves):
            raise FlowqError(f"{source.name} has only columns of bytes. Give --column for one that holds text.")
        flag = "--map " + shlex.quote("image=" + binary[0].partition(".")[0])
        advice = f" If they are source images, give {flag}" if flag.isprintable() and not embedded else ""
        source.note(f"passed over the bytes in {', '.join(map(quoted, binary[:5]))}.{advice}")
        return [leaf.path for leaf in leaves if leaf.path not in binary], embedded

    def _embedded(self, names: list[str], binary: list[str]) -> list[str]:
        found = []
        for setting, column in read_map(self.source.options.map):
            named = (name for at, name in enumerate(names, 1) if fold(column) in (fold(name), str(at)))
            name = column if column in names else next(named, column)
            if not any(_is_within(path, name) for path in binary):
                continue
            if name not in names or not (setting in FILES or is_engine_input(setting)):
                raise FlowqError(
                    f"{self.source.name}: {quoted(column)} holds bytes, which only image, mask and control take, "
                    "from a whole column. Give that column's name, as in --map image=photo."
                )
            found.append(name)
        return found

    def _cells(self, column: Any) -> list[Any]:
        arrow, types, kind = self._arrow, self._arrow.types, column.type
        if types.is_dictionary(kind):
            return self._cells(column.dictionary_decode())
        if types.is_float32(kind):
            # By way of its shortest text, so that 7.1 does not become 7.099999904632568.
            column = column.cast(arrow.string()).cast(arrow.float64())
        elif types.is_timestamp(kind) or types.is_time(kind):
            column = column.cast(arrow.string())  # Python has no nanoseconds.
        cells: list[Any] = column.to_pylist()
        is_plain = types.is_string(kind) or types.is_large_string(kind) or types.is_integer(kind)
        return cells if is_plain else list(map(_plain, cells))


def _is_within(path: str, column: str) -> bool:
    return path == column or path.startswith(f"{column}.")


def _plain(value: Any) -> Any:
    """As JSON would have it. pandas writes NaN for an empty cell."""
    if isinstance(value, float):
        return None if math.isnan(value) else value
    if isinstance(value, str | int | None):
        return value
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        is_map = bool(value) and isinstance(value[0], tuple)
        return {str(key): _plain(each) for key, each in value} if is_map else list(map(_plain, value))
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    return f"{value:f}" if isinstance(value, decimal.Decimal) else str(value)
