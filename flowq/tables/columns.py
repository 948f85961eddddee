"""Which column is the prompt, which are settings, and which fill a template."""

from dataclasses import dataclass, field

from flowq.protocol.errors import FlowqError, suggestion
from flowq.tables.settings import PROMPT_RANKS, fold, setting_of_column
from flowq.tables.source import TableOptions, TableSource, quoted

PROMPT = "prompt"


@dataclass(slots=True)
class Columns:
    """Positions among one header's names."""

    prompt: int | None = None
    settings: dict[str, int] = field(default_factory=dict)
    variables: dict[str, int] = field(default_factory=dict)


def needs_prompt(options: TableOptions) -> bool:
    return not options.variables or PROMPT in map(fold, options.variables)


def bind(names: tuple[str, ...], source: TableSource) -> Columns:
    """A column has one use: one that is the prompt or fills the template is not also a setting."""
    options = source.options
    ignored = set(map(fold, options.ignore))
    folded = [fold(name) for name in names]
    columns = Columns()
    if needs_prompt(options):
        if options.column or (not options.header and "1" in names):
            columns.prompt = _position(options.column or "1", names, folded, source)
        else:
            ranks = {at: PROMPT_RANKS[n] for at, n in enumerate(folded) if n in PROMPT_RANKS and n not in ignored}
            best = [at for at, rank in ranks.items() if rank == min(ranks.values())]
            columns.prompt = _only(best, names, source, "could be the prompt. Choose one with --column.")
    for variable in options.variables:
        if fold(variable) != PROMPT and (at := _position(variable, names, folded, source)) is not None:
            columns.variables[variable] = at
    taken = {columns.prompt, *columns.variables.values()}
    meanings = list(map(setting_of_column, names))
    for setting in dict.fromkeys(filter(None, meanings)):
        found = [
            at for at, name in enumerate(folded) if meanings[at] == setting and at not in taken and name not in ignored
        ]
        remedy = f"both give {setting}. Leave one out with --ignore-column, or rename it."
        if (at := _only(found, names, source, remedy)) is not None:
            columns.settings[setting] = at
    # A width or a height says more than a size, so it is applied later.
    columns.settings = dict(sorted(columns.settings.items(), key=lambda item: item[0] != "size"))
    return columns


def _position(wanted: str, names: tuple[str, ...], folded: list[str], source: TableSource) -> int | None:
    found = [at for at, name in enumerate(names) if name == wanted]
    found = found or [at for at, name in enumerate(folded) if name == fold(wanted)]
    if not found and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    return _only(found, names, source, f"both match {quoted(wanted)}. Give the column's number instead.")


def _only(found: list[int], names: tuple[str, ...], source: TableSource, remedy: str) -> int | None:
    if len(found) > 1:
        listed = " and ".join(f"{at + 1} ({quoted(names[at])})" for at in found[:2])
        raise FlowqError(f"{source.name}: the columns {listed} {remedy}")
    return found[0] if found else None


def no_such_column(source: TableSource, wanted: str, names: list[str], remedy: str) -> str:
    shown = [name if len(name) <= 30 and name.isprintable() else quoted(name, 30) for name in names if name]
    found = ", ".join(shown[:30]) + (", ..." if len(shown) > 30 else "")
    return f"{source.name} has no column {quoted(wanted)} (found: {found}).{suggestion(wanted, names)} {remedy}"
