"""CSV and TSV: whether a text is one of them or a plain list, with which separator and which quoting."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice

from flowq.tables.formats.plain_list import PlainList
from flowq.tables.grids.header import (
    SEARCHED_ROWS,
    Header,
    find_header,
    is_blank,
    is_split_sentence,
    presumed_header,
    records_below_header,
)
from flowq.tables.grids.splitting import NO_SEPARATOR, Numbered, Splitter, split_literally
from flowq.tables.settings import PROMPT_RANKS, fold
from flowq.tables.source import TableReader, TableRecord, TableSource
from flowq.tables.text.decoding import holds

_SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar"}
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_BARE_NAME = re.compile(r'"?[^\W\d][\w-]*"?')
_SAMPLE_LINES = 300


class Delimited(TableReader):
    """A text file of cells, whose separator has been chosen."""

    kind = "a table"
    is_grid = suits_coordinator = True

    def __init__(self, source: TableSource, sample: "_Sample", separator: str) -> None:
        super().__init__(source)
        self._text, self._declared = source.text, bool(sample.declared)
        rows = sample.rows(separator)
        header = sample.headers.get(separator)
        self._position = header.position if header else presumed_header(rows)
        names = rows[self._position] if rows and source.options.header else []
        # With one column there is nothing to separate, and a comma is part of the prompt.
        prose = not source.options.header and separator == "," and any(map(is_split_sentence, rows))
        self.separator = NO_SEPARATOR if len(names) == 1 or prose else separator
        rest = [name for name in names[1:] if name.strip()]
        self._spaced = separator != "\t" and bool(rest) and all(name.startswith(" ") for name in rest)
        told = source.options.keep_quotes
        self.keeps_quotes = self._quotes_are_text(sample.usual) if told is None else told

    def _lines(self) -> Iterator[Numbered]:
        return islice(self._text.lines(), self._declared, None)

    def _quotes_are_text(self, usual: str) -> bool:
        """CSV has quoting. Tab-separated files come with and without, and only the whole file shows which."""
        if self.separator != "\t" and (self.separator, usual) != (NO_SEPARATOR, "\t"):
            return False
        with self.source.open() as file:
            if not holds(file, b'"'):
                return True
        signs = Splitter(self._lines(), self.separator)
        deque(signs, maxlen=0)
        with closing(self._text.lines()) as lines:
            quoted_names = any(re.search(r'(^|\t)"\w+"\t"', line) for _, line in islice(lines, self._position + 2))
        if signs.bare:
            return signs.needed <= signs.bare
        if signs.with_comma and not (signs.needed or signs.needless):
            self.source.note("took quotes around a whole cell for Excel's own. --keep-quotes keeps them.")
            return False
        return not (signs.needed or quoted_names or self._all_quoted(signs))

    def _all_quoted(self, signs: Splitter) -> bool:
        with closing(self._text.lines()) as lines:
            return bool(signs.needless) and all(line.startswith('"') for _, line in islice(lines, 3) if line)

    def records(self) -> Iterator[TableRecord]:
        if self.keeps_quotes:
            rows = split_literally(self._lines(), self.separator)
        else:
            rows = iter(Splitter(self._lines(), self.separator, self._spaced))
        if self._spaced and self.separator == "|":  # Markdown pads its cells on both sides.
            rows = ((number, [cell.strip() for cell in cells], fault) for number, cells, fault in rows)
        remedy = f"Put quotes around a cell that holds a {_SEPARATORS.get(self.separator, 'separator')}."
        return records_below_header(rows, self._position, self.source, ragged=remedy)


class _Sample:
    """The first lines, as each separator would split them."""

    def __init__(self, source: TableSource, usual: str = ",") -> None:
        """`usual` is the separator that the format's name suggests."""
        self.usual = usual
        with closing(source.text.lines()) as lines:
            self._lines = list(islice(lines, _SAMPLE_LINES))
        declaration = _DECLARED.fullmatch(self._lines[0][1]) if self._lines else None
        self.declared = declaration[1] if declaration else ""
        del self._lines[: bool(declaration)]
        self.separators = [self.declared] if self.declared else list(dict.fromkeys([usual, *_SEPARATORS]))
        self.headers: dict[str, Header] = {}
        for separator in self.separators if source.options.header else ():
            if header := find_header(self.rows(separator), source.options):
                self.headers[separator] = header

    def rows(self, separator: str) -> list[Sequence[str]]:
        return [cells for _, cells, _ in islice(Splitter(self._lines, separator), SEARCHED_ROWS)]

    def widths(self, separator: str) -> list[int]:
        return [len(cells) for cells in self.rows(separator) if not is_blank(cells)]

    def even(self, separator: str) -> bool:
        widths = self.widths(separator)
        return len(set(widths)) == 1 and widths[0] > 1

    def by_header(self) -> str | None:
        def merit(separator: str) -> tuple[int, int, int]:
            header = self.headers[separator]
            return header.known, header.filled, len(self.rows(separator)[header.position])

        return max(self.headers, key=merit, default=None)

    def by_shape(self) -> str:
        """With no known name to go by: the one that splits every row alike, or else the first row at all."""
        even = [separator for separator in self.separators if self.even(separator)]
        splitting = [separator for separator in self.separators if max(self.widths(separator)[:1], default=0) > 1]
        # Prompts are full of commas, so a rarer mark that fits as well is the separator.
        return next(iter(sorted(even, key="|,;\t".find, reverse=True) or splitting or self.separators))


def open_csv(source: TableSource) -> Delimited:
    sample = _Sample(source)
    return Delimited(source, sample, sample.by_header() or sample.by_shape())


def open_tsv(source: TableSource) -> Delimited:
    sample = _Sample(source, usual="\t")
    is_certain = not source.options.header and source.options.format == "tsv"
    return Delimited(source, sample, sample.by_header() or ("\t" if is_certain else sample.by_shape()))


def open_unknown_text(source: TableSource) -> PlainList | Delimited:
    """For a file whose name does not say whether it is a table or a plain list."""
    sample = _Sample(source)
    if (separator := sample.by_header()) and _is_table(sample, separator, source):
        return Delimited(source, sample, separator)
    separator = sample.by_shape()
    if sample.declared or (sample.even(separator) and _has_names(sample, separator, source)):
        return Delimited(source, sample, separator)
    return PlainList(source)


def _is_table(sample: _Sample, separator: str, source: TableSource) -> bool:
    """In a file that may be a plain list, where "text, logo, watermark" is a prompt."""
    header = sample.headers[separator]
    names = sample.rows(separator)[header.position]
    first = all(map(is_blank, sample.rows(separator)[: header.position]))
    if len(names) == 1:
        listed = source.name.lower().endswith(".txt") and PROMPT_RANKS.get(fold(names[0])) == 0
        return first and header.certain and not listed
    if separator == "\t" or (header.certain and header.known > 1):
        return True
    tight = not any(name.startswith(" ") for name in names)
    return (header.certain and (tight or (first and sample.even(separator)))) or (tight and first)


def _has_names(sample: _Sample, separator: str, source: TableSource) -> bool:
    """Whether rows of equal length are a table whose prompt column we do not know, which is worth refusing."""
    rows = [cells for cells in sample.rows(separator) if not is_blank(cells)]
    if separator == "\t":
        return any(sum(bool(cell.strip()) for cell in cells) > 1 for cells in rows)
    listed = source.name.lower().endswith(".txt")
    return not listed and len(rows) > 1 and all(_BARE_NAME.fullmatch(cell) for cell in rows[0])
