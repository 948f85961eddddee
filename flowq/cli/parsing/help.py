"""Help pages. `describe` gives a command's help as data, from which both `--help` and the manual are written.

Typer puts flags under headings only when it draws its help with Rich, which is slow to import.
"""

import inspect
from collections.abc import Iterable
from typing import Any, NamedTuple

from typer.core import TyperCommand, TyperGroup

from flowq.cli import exit_status
from flowq.cli.parsing.declaring import FlagGroup, groups_of


class Entry(NamedTuple):
    """An argument or a flag."""

    name: str
    """As it is typed, such as `--size WxH`."""
    help: str
    default: str


class CommandHelp(NamedTuple):
    usage: str
    paragraphs: list[str]
    examples: list[str]
    """The indented lines of the command's docstring."""
    arguments: list[Entry]
    options: list[Entry]
    """Those that are in no group."""
    groups: dict[type[FlagGroup], list[Entry]]


def describe(command: Any) -> CommandHelp:
    paragraphs = inspect.cleandoc(command.help).split("\n\n")
    examples = [line.strip() for each in paragraphs if each.startswith(" ") for line in each.splitlines()]
    arguments = [param for param in command.params if param.param_type_name == "argument"]
    options = {param.name: _entry(param) for param in command.params if param not in arguments}
    groups = {
        group: [options.pop(name) for name in group.annotations()] for group in groups_of(command.callback).values()
    }
    usage = [f"flowq {command.name}", *map(_in_usage, arguments), *(["[OPTIONS]"] if options or groups else [])]
    return CommandHelp(
        " ".join(usage),
        [" ".join(each.split()) for each in paragraphs if not each.startswith(" ")],
        examples,
        list(map(_entry, arguments)),
        list(options.values()),
        groups,
    )


def _in_usage(argument: Any) -> str:
    name = argument.metavar + ("" if argument.nargs == 1 else "...")
    return str(name) if argument.required else f"[{name}]"


def _entry(param: Any) -> Entry:
    if param.param_type_name == "argument":
        name = param.metavar
    else:
        name = ", ".join(param.opts) + ("" if param.is_flag else f" {param.metavar}")
    if isinstance(param.show_default, str):
        return Entry(name, param.help, param.show_default)
    return Entry(name, param.help, "" if param.default is None or param.default is False else str(param.default))


def _write_section(formatter: Any, title: str, rows: Iterable[tuple[str, str]]) -> None:
    if rows := list(rows):
        with formatter.section(title):
            formatter.write_dl(rows, col_max=26)


def _rows(entries: Iterable[Entry]) -> Iterable[tuple[str, str]]:
    return ((each.name, each.help + (f"  [default: {each.default}]" if each.default else "")) for each in entries)


class CommandWithHelp(TyperCommand):
    """A command whose help has examples, and a heading for each group of flags."""

    def format_usage(self, ctx: Any, formatter: Any) -> None:
        formatter.write(f"Usage: {describe(self).usage}\n")

    def format_help(self, ctx: Any, formatter: Any) -> None:
        described = describe(self)
        self.format_usage(ctx, formatter)
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text("\n\n".join(described.paragraphs))
        if described.examples:
            with formatter.section("Examples"):
                formatter.write("".join(f"  {example}\n" for example in described.examples))
        _write_section(formatter, "Arguments", _rows(described.arguments))
        _write_section(formatter, "Options", _rows(described.options))
        for group, entries in described.groups.items():
            _write_section(formatter, group.title, _rows(entries))


def by_subject(commands: Iterable[Any]) -> dict[str, list[Any]]:
    subjects: dict[str, list[Any]] = {}
    for command in commands:
        subjects.setdefault(command.rich_help_panel, []).append(command)
    return subjects


class GroupWithHelp(TyperGroup):
    """`flowq` itself, whose help lists the commands by subject."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for subject, commands in by_subject(self.commands.values()).items():
            rows = ((command.name.ljust(width), describe(command).paragraphs[0]) for command in commands)
            _write_section(formatter, subject, rows)
        _write_section(formatter, "Exit status", ((str(each), text) for each, text in exit_status.MEANINGS.items()))
