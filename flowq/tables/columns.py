"""Which column is the prompt, which are settings, and which fill a template."""

from collections.abc import Callable
from dataclasses import dataclass, field

from flowq.protocol.errors import FlowqError, suggestion
from flowq.tables.mapping import PROMPT, read_map
from flowq.tables.settings import PROMPT_RANKS, SETTINGS, fold, is_engine_input, setting_of_column
from flowq.tables.source import TableOptions, TableRecord, TableSource, quoted

HasInput = Callable[[str], bool]
"""Whether a name with a point in it, such as `KSampler.denoise`, is an input of the model that will be used."""

_SIDES = ("width", "height")


@dataclass(slots=True)
class Columns:
    """What each column of one header is used for, by its position."""

    prompt: int | None = None
    settings: list[tuple[str, int]] = field(default_factory=list)
    """In the order in which they are applied. Only `image` comes more than once."""
    schedule: int | None = None
    """A column that completes the name of the sampler, with a word such as "Karras"."""
    variables: dict[str, int] = field(default_factory=dict)

    @property
    def used(self) -> set[int | None]:
        return {self.prompt, self.schedule, *(at for _, at in self.settings), *self.variables.values()}

    @property
    def sets_nodes(self) -> bool:
        """Such a row needs no prompt, since a ComfyUI workflow has its own."""
        return any(is_engine_input(name) and not name.startswith("pipeline.") for name, _ in self.settings)


def needs_prompt(options: TableOptions) -> bool:
    return not options.variables or PROMPT in map(fold, options.variables)


def bind(record: TableRecord, source: TableSource, has_input: HasInput | None = None) -> Columns:
    """Decides the use of each of the record's columns.

    A column that is the prompt, fills the template or is mapped is not also the setting that its name suggests.
    """
    options, names, defined = source.options, record.names, dict(record.meanings)
    ignored = set(map(fold, options.ignore))
    folded = [fold(name) for name in names]
    columns = Columns()
    mapped = read_map(options.map)
    for setting, column in mapped:
        if (at := _position(column, names, folded, source)) is not None:
            columns.settings.append((setting, at))
    free = [at for at, name in enumerate(folded) if name not in ignored and at not in columns.used]
    if needs_prompt(options):
        if options.column or (not options.header and "1" in names and 0 not in columns.used):
            columns.prompt = _position(options.column or "1", names, folded, source)
        else:
            ranks = {at: PROMPT_RANKS[folded[at]] for at in free if folded[at] in PROMPT_RANKS}
            ranks |= {at: -1 for at in free if defined.get(names[at]) == PROMPT}
            best = [at for at, rank in ranks.items() if rank == min(ranks.values())]
            columns.prompt = _only(best, names, source, "could be the prompt. Choose one with --column.")
    for variable in options.variables:
        if fold(variable) != PROMPT and (at := _position(variable, names, folded, source)) is not None:
            columns.variables[variable] = at
    settled = {setting for setting, _ in mapped}
    settled |= {PROMPT, *(_SIDES if "size" in settled else ())}
    candidates: dict[str, list[int]] = {}
    for at in free:
        meaning = defined[names[at]] if names[at] in defined else _meaning(names[at], has_input)
        if not meaning or meaning in settled or at in columns.used:
            continue
        if meaning in SETTINGS.values() or source.use_new_rule():
            candidates.setdefault(meaning, []).append(at)
    for setting, found in candidates.items():
        if setting == "scheduler":
            found = _without_schedule(found, folded, free, columns, source)
        _only(found, names, source, f"both give {setting}. Leave one out with --ignore-column, or rename it.")
        columns.settings.append((setting, found[0]))
    # A width or a height says more than a size, so it is applied later.
    columns.settings.sort(key=lambda pair: pair[0] != "size")
    return columns


def _meaning(name: str, has_input: HasInput | None) -> str | None:
    if has_input and is_engine_input(name) and has_input(name.strip()):
        return name.strip()
    return setting_of_column(name)


def _without_schedule(
    found: list[int], folded: list[str], free: list[int], columns: Columns, source: TableSource
) -> list[int]:
    """Beside a sampler, ComfyUI's `scheduler` and A1111's `Schedule type` are the second half of its name."""
    samplers = [at for at in found if "sampler" in folded[at]]
    schedules = [at for at in found if at not in samplers]
    samplers = samplers or [at for at in free if folded[at] == "samplingmethod" and at not in columns.used]
    schedules += [at for at in free if folded[at].endswith("scheduletype") and at not in columns.used]
    if len(samplers) == len(schedules) == 1 and source.use_new_rule():
        columns.schedule = schedules[0]
        return samplers
    return found


def _position(wanted: str, names: tuple[str, ...], folded: list[str], source: TableSource) -> int | None:
    found = [at for at, name in enumerate(names) if name == wanted]
    found = found or [at for at, name in enumerate(folded) if name == fold(wanted)]
    if not found and wanted.isdecimal() and len(wanted) < 10 and 1 <= int(wanted) <= len(names):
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
