"""JSON and JSON Lines as a table."""

from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from itertools import chain, islice

from flowq.protocol.errors import FlowqError
from flowq.tables.documents.json_document import Document
from flowq.tables.documents.json_values import Scanner, Value, ValueStream
from flowq.tables.documents.objects import Entry, ObjectRows
from flowq.tables.documents.shapes import Object, Shapes
from flowq.tables.documents.spool import Spool
from flowq.tables.source import MAX_CELL, TableReader, TableRecord, TableSource


class JsonTable(TableReader):
    """Streams an array or JSON Lines. In a file that is one object, `Shapes` finds the rows."""

    kind = "JSON"
    suits_coordinator = True
    """False once it has turned out to be one object, which has to be parsed whole."""

    def __init__(self, source: TableSource) -> None:
        super().__init__(source)
        self._text = source.text

    def is_json(self) -> bool:
        """Prompts begin with brackets too, as in "[fox:wolf:0.5]" and "{red|blue} car"."""
        if self._document is not None:
            return True
        values = list(islice(self._values(), 2))
        is_list = all(value.in_array and isinstance(value.value, str) for value in values)
        return bool(values) and not values[0].fault and (isinstance(values[0].value, dict) or is_list)

    def records(self) -> Iterator[TableRecord]:
        rows = ObjectRows(self.source)
        values = iter(self._values())
        document = self._document
        first = list(islice(values, 2)) if document is None else []
        if len(first) == 1 and isinstance(first[0].value, dict) and not first[0].in_array:
            document = first[0].value
        if document is None:
            return rows.records(map(self._entry, chain(first, values)))
        self.suits_coordinator = False
        return rows.records(Shapes(self.source).entries(document), spooled=True)

    def _values(self) -> ValueStream:
        return ValueStream(self._text.blocks(), limited=not self.source.first_rules)

    def _entry(self, value: Value) -> Entry:
        if value.fault and value.in_array:
            raise FlowqError(f"{self.source.name}, line {value.line}: {value.fault}")
        return Entry(value.line, value.value, fault=value.fault)

    @cached_property
    def _document(self) -> Object | None:
        """The file's one object, if that is all that it holds. It is parsed once, however often its rows are read."""
        if self.source.first_rules:
            return None
        with closing(self._text.blocks()) as blocks:
            if Scanner(blocks).peek() != "{":
                return None
        with closing(self._text.blocks()) as blocks:
            parser = Document(blocks, Spool(self.source))
            try:
                parser.peek()
                document: Object = parser.parse()
            except (ValueError, RecursionError) as error:
                if parser.position < MAX_CELL:  # It may be the first of many lines, or no JSON at all.
                    return None
                line, cause = parser.explain(error)
                raise FlowqError(
                    f"{self.source.name}, line {line}: it is not valid JSON ({cause}), so the rest cannot be read."
                ) from None
            return None if parser.peek() else document
