"""Parquet as a table, a few rows at a time. Columns of bytes, such as a dataset's own images, are never read."""

import decimal
import math
from collections.abc import Iterator
from typing import Any

from flowq.extras import require
from flowq.protocol.errors import FlowqError
from flowq.tables.mapping import read_map
from flowq.tables.objects import Entry, ObjectRows, rank_of
from flowq.tables.settings import SETTINGS, STRONG_RANK, fold
from flowq.tables.source import TableRecord, TableSource, quoted

_BATCH = 512
_BUFFER = 1 << 20


class ParquetTable:
    separator = ""
    kind = "Parquet"
    streams = False
    """It does, but the coordinator need not have pyarrow."""

    def __init__(self, source: TableSource) -> None:
        self._source = source
        self._parquet = require("pyarrow.parquet", "parquet", "Reading a Parquet file")
        self._arrow = require("pyarrow", "parquet", "Reading a Parquet file")

    def records(self) -> Iterator[TableRecord]:
        return ObjectRows(self._source).records(self._entries())

    def _entries(self) -> Iterator[Entry]:
        source = self._source
        try:
            with source.open() as stream:
                # Without a buffer's size, pyarrow reads a row group's columns whole.
                file = self._parquet.ParquetFile(stream, buffer_size=_BUFFER, pre_buffer=False)
                columns = self._readable(file)
                for group in range(file.num_row_groups):
                    for batch in file.iter_batches(_BATCH, [group], columns, use_threads=False):
                        names = batch.schema.names
                        for cells in zip(*map(self._cells, batch.columns), strict=True):
                            yield Entry(0, dict(zip(names, cells, strict=True)))
        except (self._arrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            raise FlowqError(
                f"{source.name} is damaged or is not a Parquet file ({cause:.200}). Download or export it again."
            ) from None

    def _readable(self, file: Any) -> list[str] | None:
        """The paths of the columns to read, or None for all."""
        source, options = self._source, self._source.options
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
        for setting, column in read_map(options.map):
            if any(path == column or path.startswith(f"{column}.") for path in binary):
                raise FlowqError(
                    f"{source.name}: the column {quoted(column)} holds bytes, and {setting} takes text or a path. "
                    "Save the images as files, and map a column of their names."
                )
        if not binary:
            return None
        if len(binary) == len(leaves):
            raise FlowqError(f"{source.name} has only columns of bytes. Give --column for one that holds text.")
        source.note(f"passed over the bytes in {', '.join(map(quoted, binary[:5]))}.")
        return [leaf.path for leaf in leaves if leaf.path not in binary]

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
