"""TOML as a table, as kohya's trainers keep their sample prompts."""

import json
import tomllib
from collections.abc import Iterator

from flowq.protocol.errors import FlowqError
from flowq.tables.decoding import TextFile
from flowq.tables.objects import KOHYA, ObjectRows
from flowq.tables.shapes import Shapes
from flowq.tables.source import TableRecord, TableSource


class TomlTable:
    """The one format that is held in memory, since tomllib cannot stream."""

    separator = ""
    kind = "TOML"
    streams = False

    def __init__(self, source: TableSource, text: TextFile) -> None:
        self._source = source
        try:
            # Through JSON, so that a date becomes its text.
            self._document = json.loads(json.dumps(tomllib.loads("".join(text.blocks()).lstrip("\ufeff")), default=str))
        except (ValueError, RecursionError) as error:
            raise FlowqError(
                f"{source.name} is not valid TOML ({error}). If each line is a prompt, give --input-format txt."
            ) from None

    def records(self) -> Iterator[TableRecord]:
        return ObjectRows(self._source, KOHYA).records(Shapes(self._source).entries(self._document))
