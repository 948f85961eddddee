"""Commands that drop no flag in silence: Click would keep the last of an option that is given twice."""

import copy
from collections.abc import Iterator
from typing import Any

from typer.core import TyperCommand, TyperOption

from flowq.cli.parsing.help import CommandWithHelp
from flowq.cli.terminal import echo_warnings
from flowq.photos import is_photo_name
from flowq.protocol.errors import FlowqError

_FROM = "--from"
_SWEPT = ("--size", "--steps", "--guidance", "--seed", "--scheduler", "--strength")


class WarningCommand(CommandWithHelp):
    """Keeps the last of two values for an option that takes one, as scripts may rely on, and says so."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # No value is shown, since an address may hold a password.
        echo_warnings(
            f"{flag} is given more than once, and only the last counts." for flag, _ in _repeated(self, ctx, args)
        )
        return super().parse_args(ctx, args)


class StrictCommand(CommandWithHelp):
    """Refuses two values for an option that takes one, and lets `--from` take all the images of a shell's `*.png`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        args = _with_each_image(args)
        problems = []
        for flag, values in _repeated(self, ctx, args):
            listed = " and ".join(f"{value!r:.60}" for value in values[:2])
            remedy = f", or compare them with --sweep {flag[2:]}=A,B" if flag in _SWEPT else ""
            problems.append(f"{flag} is given as both {listed}. Give it once{remedy}.")
        if problems:
            raise FlowqError(*problems)
        return super().parse_args(ctx, args)


def _repeated(command: TyperCommand, ctx: Any, args: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Each flag that takes one value and is given different ones, with those."""
    singles = [it for it in command.params if isinstance(it, TyperOption) and not (it.multiple or it.is_flag)]
    gathering = copy.copy(command)
    gathering.params = [_repeatable(param) if param in singles else param for param in command.params]
    given = gathering.make_parser(ctx).parse_args(list(args))[0]
    for option in singles:
        values = given.get(option.name or "")
        if isinstance(values, list) and len(different := list(dict.fromkeys(values))) > 1:
            yield option.opts[0], different


def _repeatable(option: Any) -> Any:
    option = copy.copy(option)
    option.multiple = True
    return option


def _with_each_image(args: list[str]) -> list[str]:
    """Turns `--from a.png b.png` into `--from a.png --from b.png`."""
    spelled: list[str] = []
    for arg in args:
        follows = spelled[-2:-1] == [_FROM] or (spelled and spelled[-1].startswith(f"{_FROM}="))
        spelled += [_FROM, arg] if follows and is_photo_name(arg) and not arg.startswith("-") else [arg]
    return spelled
