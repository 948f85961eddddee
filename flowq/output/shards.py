"""Packs samples into WebDataset's tar files and into Parquet files. The same samples give the same bytes."""

import io
import json
import tarfile
from collections.abc import Iterable
from typing import BinaryIO, NamedTuple

from flowq.extras import require
from flowq.output.dataset import Dataset
from flowq.output.layouts import caption_of
from flowq.output.manifest import Line
from flowq.output.paths import split_extension
from flowq.protocol.values import json_line

_GROUP_ROWS, _GROUP_BYTES = 100, 32_000_000
"""A Parquet reader loads a whole group of rows to get one of them."""


class Sample(NamedTuple):
    path: str
    """Under images/."""
    line: Line
    content: bytes


def _key(stem: str) -> str:
    """WebDataset ends a key at its first point, and passes over names like __this__."""
    key = stem.replace("%", "%25").replace(".", "%2E")
    return f"%5F{key[1:]}" if key.startswith("__") else key


def write_tar(samples: Iterable[Sample], file: BinaryIO) -> None:
    """Each sample is its image, its prompt as .txt and its line of the manifest as .json."""
    with tarfile.open(fileobj=file, mode="w", format=tarfile.PAX_FORMAT, encoding="utf-8") as archive:
        for path, line, content in samples:
            stem, extension = split_extension(path)
            extension = f".file{extension}" if extension in (".txt", ".json") else extension
            for suffix, data in ((extension, content), (".txt", caption_of(line)), (".json", json_line(line).encode())):
                member = tarfile.TarInfo(_key(stem) + suffix)
                member.size = len(data)
                archive.addfile(member, io.BytesIO(data))


def write_parquet(samples: Iterable[Sample], dataset: Dataset, file: BinaryIO) -> None:
    """`image` holds the file's bytes, and is marked so that Hugging Face `datasets` decodes it."""
    arrow, parquet = (require(module, "parquet", "--layout parquet") for module in ("pyarrow", "pyarrow.parquet"))
    schema = arrow.schema(
        [
            ("image", arrow.struct([("bytes", arrow.binary()), ("path", arrow.string())])),
            ("text", arrow.string()),
            *((column.name, arrow.type_for_alias(column.type)) for column in dataset.columns),
        ],
        metadata={"huggingface": json.dumps({"info": {"features": {"image": {"_type": "Image"}}}})},
    )
    # Images are compressed already, and statistics or a dictionary of them would be copies.
    plain = schema.names[1:]
    compression = {"image.bytes": "none"} | dict.fromkeys(plain, "snappy")
    with parquet.ParquetWriter(
        file, schema, compression=compression, use_dictionary=plain, write_statistics=plain
    ) as writer:
        rows, size = [], 0
        for path, line, content in samples:
            rows.append({"image": {"bytes": content, "path": path}} | dataset.record(line))
            size += len(content)
            if len(rows) >= _GROUP_ROWS or size >= _GROUP_BYTES:
                writer.write_table(arrow.Table.from_pylist(rows, schema))
                rows, size = [], 0
        if rows:
            writer.write_table(arrow.Table.from_pylist(rows, schema))
