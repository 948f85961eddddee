"""TOML as a table, as kohya's trainers keep their sample prompts."""

import json
import tomllib
from collections.abc import Iterator

from flowq.protocol.errors import FlowqError
from flowq.tables.documents.objects import KOHYA, ObjectRows
from flowq.tables.documents.shapes import Shapes
from flowq.tables.source import TableReader, TableRecord, TableSource


class TomlTable(TableReader):
    """The whole file is held in memory, since tomllib cannot stream."""

    kind = "TOML"

    def __init__(self, source: TableSource) -> None:
        super().__init__(source)
        text = "".join(source.text.blocks()).lstrip("\ufeff")
        try:
            # Through JSON, so that a date becomes its text.
            self._document = json.loads(json.dumps(tomllib.loads(text), default=str))
        except (ValueError, RecursionError) as error:
            raise FlowqError(
                f"{source.name} is not valid TOML ({error}). If each line is a prompt, give --input-format txt."
            ) from None

    def records(self) -> Iterator[TableRecord]:
        return ObjectRows(self.source, KOHYA).records(Shapes(self.source).entries(self._document))
