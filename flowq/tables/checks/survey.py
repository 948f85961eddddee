"""What a pass over a whole table finds out about its columns."""

from dataclasses import dataclass, field

from flowq.protocol.errors import FlowqError, suggestion
from flowq.tables.columns import Columns, needs_prompt, no_such_column
from flowq.tables.mapping import PROMPT, read_map
from flowq.tables.settings import fold
from flowq.tables.source import TableRecord, TableSource, quoted

_MAX_NAMES = 1_000

MANIFEST = "a manifest"
"""The `kind` of a table that flowq wrote."""


@dataclass(slots=True)
class Survey:
    """What one pass over a table without bad cells found."""

    kind: str
    rows: int = 0
    prompt_column: str = ""
    settings: dict[str, str] = field(default_factory=dict)
    """The name of the column that gives each setting."""
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class ColumnUses:
    """Gathers each column's use, over all the headers that a table has: in JSON, every row may have its own."""

    def __init__(self, source: TableSource, survey: Survey) -> None:
        self._source, self._survey = source, survey
        self._mapped = read_map(source.options.map)
        self.is_used: dict[str, bool] = {}
        self._variables: set[str] = set()
        self._most_images = 0
        self._sets_nodes = False

    def add(self, record: TableRecord, columns: Columns) -> None:
        survey, names, used = self._survey, record.names, columns.used
        roots = {*record.given, *(names[at].partition(".")[0] for at in used if at is not None and "." in names[at])}
        for at, name in enumerate(names):
            if at in used or len(self.is_used) < _MAX_NAMES:
                self.is_used[name] = self.is_used.get(name, False) or at in used or name in roots
        if columns.prompt is not None:
            survey.prompt_column = survey.prompt_column or names[columns.prompt] or str(columns.prompt + 1)
        labels = [(setting, names[at] or str(at + 1)) for setting, at in columns.settings]
        survey.settings |= dict(labels)
        if len(images := [name for setting, name in labels if setting == "image"]) > 1:
            survey.settings["image"] = " + ".join(images)
        if columns.schedule is not None:
            survey.settings["scheduler"] += f" + {names[columns.schedule]}"
        self._variables.update(columns.variables)
        self._most_images = max(self._most_images, len(images))
        self._sets_nodes = self._sets_nodes or columns.sets_nodes

    def note_unknown_ignored(self) -> None:
        """A misspelt --ignore-column would leave its column in force."""
        names = list(self.is_used)
        known = {fold(part) for name in names for part in (name, name.partition(".")[0])}
        for name in self._source.options.ignore if len(names) < _MAX_NAMES else ():
            if fold(name) not in known:
                hint = suggestion(name, names)
                self._source.note(f"--ignore-column has no effect, since there is no column {quoted(name)}.{hint}")

    def require(self, prompt_advice: str) -> None:
        """Raise for each column that is needed and that no row has."""
        source, options, survey, names = self._source, self._source.options, self._survey, list(self.is_used)
        missing = []
        if needs_prompt(options) and not survey.prompt_column:
            if options.column or not (options.prompts or self._sets_nodes):
                missing.append(no_such_column(source, options.column or PROMPT, names, prompt_advice))
            elif not options.prompts:
                source.note("there is no prompt column, so the workflow keeps its own. --column names one.")
        remedy = "The template needs it. For a word in braces that is not a column, write \\{word}."
        missing += [
            no_such_column(source, name, names, remedy)
            for name in options.variables
            if name not in self._variables and fold(name) != PROMPT
        ]
        has_images = self._most_images >= sum(setting == "image" for setting, _ in self._mapped)
        missing += [
            no_such_column(source, column, names, f"--map needs it for {quoted(setting)}.")
            for setting, column in self._mapped
            if setting not in survey.settings
            or (setting == "image" and not has_images and fold(column) not in map(fold, names))
        ]
        if missing:
            raise FlowqError(*missing)
