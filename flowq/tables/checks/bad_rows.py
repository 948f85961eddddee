"""A table's bad rows as one report, whose length does not depend on their number."""

from collections import defaultdict

from flowq.protocol.errors import FlowqError
from flowq.tables.cells import Problem
from flowq.tables.settings import setting_of_column
from flowq.tables.source import TableRecord, quoted

_MAX_LISTED = 200
_MAX_SPANS = 200


def describe(table: str, record: TableRecord, row: int, problem: Problem) -> str:
    place = f" (line {record.line})" if record.line and record.line != row else ""
    place = f" ({quoted(record.file)})" if record.file else place
    column = f", column {quoted(problem[0])}" if problem[0] else ""
    return f"{table}, row {row}{place}{column}: {problem[1]}"


class Spans:
    """Row numbers in rising order, as in "2-4, 7 and others"."""

    def __init__(self, most: int = _MAX_SPANS) -> None:
        self.count, self._cut, self._most = 0, False, most
        self._spans: list[list[int]] = []

    def add(self, row: int) -> None:
        self.count += 1
        if self._spans and self._spans[-1][1] >= row - 1:
            self._spans[-1][1] = row
        elif len(self._spans) < self._most:
            self._spans.append([row, row])
        else:
            self._cut = True

    def __str__(self) -> str:
        rows = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in self._spans)
        return rows + " and others" * self._cut


class BadRows:
    """Builds the error for a table's bad rows: the first problems one by one, and the rest as spans of rows."""

    def __init__(self, table: str) -> None:
        self._table = table
        self.count = 0
        self.listed: list[str] = []
        self._rest: dict[str, Spans] = defaultdict(Spans)
        self._in_settings = False

    def add(self, record: TableRecord, row: int, problems: list[Problem]) -> None:
        self.count += 1
        for problem in problems:
            self._in_settings = self._in_settings or bool(setting_of_column(problem[0].rpartition(".")[2]))
            self._in_settings = self._in_settings or bool(setting_of_column(problem[0]))
            if len(self.listed) < _MAX_LISTED:
                self.listed.append(describe(self._table, record, row, problem))
            else:
                self._rest[problem[0]].add(row)

    def error(self, can_skip: bool) -> FlowqError:
        remedies = [f"Correct {'that row' if self.count == 1 else 'those rows'}"]
        remedies += ["give --skip-bad-rows to run the others"] if can_skip else []
        remedies += ["give --ignore-column for a column that is not a setting"] if self._in_settings else []
        more = [
            f"And {spans.count:,} more{f' in column {quoted(column)}' if column else ''}: rows {spans}."
            for column, spans in self._rest.items()
        ]
        return FlowqError(*self.listed[:-1], "\n".join([self.listed[-1], *more, f"{', or '.join(remedies)}."]))
