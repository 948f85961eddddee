"""Notices a flag that has no effect because every row has its own value, as each line of a manifest has."""

import shlex
from collections.abc import Iterator

from flowq.protocol.values import Values
from flowq.sweeps.options import SweepOptions
from flowq.tables.settings import PER_ROW_SEED, fold

_SIDES = ("width", "height")


class OverriddenFlags:
    """Keeps the flags that every row so far has overridden. For most tables, none is left after the first row."""

    def __init__(self, options: SweepOptions) -> None:
        names = (name for name in options.settings if name != "syntax")
        self._flags = {f"--{name.removesuffix('_prompt')}": _SIDES if name == "size" else (name,) for name in names}
        self._flags |= {
            f"--set {name}": (name,) for name in (it.partition("=")[0].strip() for it in options.engine_inputs)
        }
        self._flags |= {"--model": ("model",)} if len(options.models) == 1 else {}
        self._flags |= {"--style": ("style",)} if options.style_names else {}
        self._flags |= {"--seeds": ("count",)} if options.seeds > 1 else {}

    def add(self, settings: Values) -> None:
        if self._flags:
            # A row's own seed is computed from --seed.
            given = settings.keys() - ({"seed"} if settings.get("seed") == PER_ROW_SEED else set())
            self._flags = {flag: names for flag, names in self._flags.items() if given.issuperset(names)}

    def notes(self, columns: dict[str, str], mapped: set[str], used: set[str]) -> Iterator[str]:
        """`columns` has the column of each setting. `mapped` come from --map, and the flags of `used` have served."""
        for flag, settings in self._flags.items():
            names = [name for name in (("size", *_SIDES) if flag == "--size" else settings) if name in columns]
            if not names or not used.isdisjoint(names):
                continue
            parts = (part for name in names for part in columns[name].split(" + "))
            ignoring = "give " + " ".join(f"--ignore-column {_typed(part)}" for part in parts)
            remedy = ignoring if mapped.isdisjoint(names) else "leave out that --map"
            yield f"{flag} has no effect, since every row has its own value. To use it for all rows, {remedy}"


def _typed(column: str) -> str:
    """As a shell takes it, and with nothing that a terminal would act on."""
    return shlex.quote(column if column.isprintable() else fold(column))
