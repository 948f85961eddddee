"""Declaring a command's flags, alone or as a group that several commands take.

Typer reads flags from a function's parameters, so it would need a shared flag repeated in each. Here a command takes
one parameter for a whole `FlagGroup`, and `expand_groups` shows Typer the group's fields in its place.
"""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import typer

Command = Callable[..., None]


def option(metavar: str, help: str, *names: str, default: str = "", **checks: Any) -> Any:
    """A flag that takes a value. `default` describes one that the parameter's own default does not show."""
    if "max" in checks:
        help += f" From {checks['min']:,} to {checks['max']:,}."
    return typer.Option(*names, metavar=metavar, help=help, show_default=default or True, **checks)


def choice(choices: Iterable[str], help: str, default: str = "") -> Any:
    return option("|".join(choices), help, default=default)


def switch(name: str, help: str) -> Any:
    return typer.Option(name, help=help)


def argument(metavar: str, help: str, default: str = "", **checks: Any) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=default or False, **checks)


class FlagGroup:
    """Flags that belong together. A subclass declares them as attributes, just as a command declares parameters.

    The help shows them under `title`. This is no dataclass, since making those would slow every start.
    """

    title: ClassVar[str]

    def __init__(self, **values: Any) -> None:
        vars(self).update(values)

    @classmethod
    def annotations(cls) -> dict[str, Any]:
        """Those of its flags: its own first, then the inherited."""
        groups = cls.__mro__[: cls.__mro__.index(FlagGroup)]
        return {name: annotation for group in groups for name, annotation in inspect.get_annotations(group).items()}


def groups_of(command: Command) -> dict[str, type[FlagGroup]]:
    """The groups that a command takes, by the names of its parameters."""
    annotations = inspect.unwrap(command).__annotations__.items()
    return {name: kind for name, kind in annotations if isinstance(kind, type) and issubclass(kind, FlagGroup)}


def expand_groups(command: Command) -> Command:
    """The command as Typer needs it, with a parameter for each flag."""
    if not (groups := groups_of(command)):
        return command
    parameters = [each for each in inspect.signature(command).parameters.values() if each.name not in groups]
    parameters += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(group, name), annotation=annotation)
        for group in groups.values()
        for name, annotation in group.annotations().items()
    ]

    @functools.wraps(command)
    def expanded(**flags: Any) -> None:
        for parameter, group in groups.items():
            flags[parameter] = group(**{name: flags.pop(name) for name in group.annotations()})
        command(**flags)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {each.name: each.annotation for each in parameters}
    return expanded
