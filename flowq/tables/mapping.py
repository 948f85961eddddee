"""Reads `--map SETTING=COLUMN`."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from flowq.protocol.errors import FlowqError, suggestion
from flowq.tables.settings import MAPPED_ONLY, PROMPT_RANKS, SETTINGS, STRENGTH_NAMES, fold, is_engine_input
from flowq.tables.source import TableOptions, quoted

PROMPT = "prompt"
_OTHERS = {name: name for name in (*MAPPED_ONLY, "syntax")} | STRENGTH_NAMES


class Mapped(NamedTuple):
    """One `--map` flag."""

    setting: str
    column: str


def read_map(flags: Sequence[str]) -> list[Mapped]:
    """In the order given, which for `image` is that of a model's references."""
    pairs: list[Mapped] = []
    problems = []
    for flag in flags:
        name, column = _halves(flag)
        if not (name and column):
            problems.append(f"--map {quoted(flag)}: write a setting and its column, as in seed=evaluation_seed.")
        elif (setting := _setting_named(name)) is None:
            problems.append(f"--map {quoted(flag)}: {quoted(name)} is not a setting.{_advice(name, column)}")
        elif any(pair.setting == setting and (setting != "image" or pair.column == column) for pair in pairs):
            problems.append(f"--map gives {setting} twice. Leave one out.")
        else:
            pairs.append(Mapped(setting, column))
    if problems:
        raise FlowqError(*problems)
    return pairs


def _halves(flag: str) -> tuple[str, str]:
    """A node's title may hold "=" too, and is then mapped to the column of its own name."""
    middle = len(flag) // 2
    if flag[middle : middle + 1] == "=" and flag[:middle] == flag[middle + 1 :]:
        return flag[:middle].strip(), flag[:middle].strip()
    name, _, column = flag.partition("=")
    return name.strip(), column.strip()


def _setting_named(name: str) -> str | None:
    if is_engine_input(name):
        return name
    return PROMPT if PROMPT_RANKS.get(fold(name)) == 0 else SETTINGS.get(fold(name), _OTHERS.get(fold(name)))


def _advice(name: str, column: str) -> str:
    if not is_engine_input(column) and _setting_named(column):
        return f" The setting comes first: --map {column}={name}."
    known = [PROMPT, *dict.fromkeys(SETTINGS.values()), *MAPPED_ONLY]
    return suggestion(name, known) or f" The settings are {', '.join(known)}, and engine inputs such as pipeline.eta."


def with_prompt_column(options: TableOptions) -> TableOptions:
    """`--map prompt=NAME` is another way to write `--column NAME`."""
    pairs = read_map(options.map)
    column = next((pair.column for pair in pairs if pair.setting == PROMPT), None)
    if column is None:
        return options
    if options.column not in ("", column):
        raise FlowqError("--column and --map prompt=... name different columns. Leave one out.")
    rest = tuple(flag for flag, pair in zip(options.map, pairs, strict=True) if pair.setting != PROMPT)
    return dataclasses.replace(options, column=column, map=rest)


def mapped_columns(options: TableOptions) -> list[str]:
    """Those that a header is known by. An engine input of its own name is not, since it may have been found in one."""
    return [
        column
        for setting, column in read_map(options.map)
        if not column.isdecimal() and not (column == setting and is_engine_input(column))
    ]
