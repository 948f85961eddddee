"""From a prompt as it was written to its tree, in which no wildcard or variable is left to look up."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from dynamicprompts import commands
from dynamicprompts.commands import Command, SamplingMethod
from dynamicprompts.commands.variable_commands import VariableAccessCommand, VariableAssignmentCommand

from flowq.nodes.generation.choices.grammar import has_choices, parsed, pieces, restored
from flowq.nodes.generation.choices.trees import Assignment, Choice, Joined, Tree, Variable, longest
from flowq.protocol.errors import FlowqError

Line: TypeAlias = str | list[str | float]
"""Of a wildcard: a text, or a text and its weight."""

_Scope: TypeAlias = tuple[tuple[str, Tree], ...]
"""The variables, of which the last with a name holds."""
_Part: TypeAlias = tuple[str, Command | None]
"""As it was written, and parsed unless it is only text."""

_LONGEST = 100_000
_MOST_AT_ONCE = 100
_MOST_COUNTS = 2_000_000
"""Counting a choice keeps a number for each of its options and each that it takes."""
_MOST_NAMES = 10_000


class _NamesAWildcard(Exception):
    """The variable's value decides which wildcard is read, so what follows it must be resolved for each value."""

    def __init__(self, variable: Variable) -> None:
        self.variable = variable


class Resolver:
    """Gives prompts their trees. Whatever any draw could reach is looked up, so every fault shows before the job."""

    def __init__(self, lines_of: Callable[[str], Sequence[Line]], enumerates: bool) -> None:
        """`lines_of` gives a wildcard's lines, at least one, or raises FlowqError."""
        self._lines_of, self._enumerates = lines_of, enumerates
        self._within: list[str] = []
        self._wildcard = functools.lru_cache(maxsize=4096)(self._read_wildcard)
        self._pieces = functools.lru_cache(maxsize=4096)(self._read_piece)
        self.tree = functools.lru_cache(maxsize=1024)(self._tree)

    def _tree(self, text: str) -> Tree:
        try:
            if longest(tree := self._text(text, ())) > max(_LONGEST, len(text)):
                raise FlowqError(f"Its choices can come to over {_LONGEST:,} characters. Use fewer wildcards in it.")
        except RecursionError:
            raise FlowqError("Its choices are nested too deeply. Use fewer levels.") from None
        return tree

    def _text(self, text: str, scope: _Scope) -> Tree:
        if not has_choices(text):
            return text
        parts = [(piece.text, parsed(piece.text) if piece.is_dynamic else None) for piece in pieces(text)]
        if any(isinstance(command, VariableAssignmentCommand) for _, command in parts):
            return self._sequence(parts, scope)
        return _joined(written if command is None else self._piece(written, scope) for written, command in parts)

    def _piece(self, written: str, scope: _Scope) -> Tree:
        if isinstance(found := self._pieces(written, scope), FlowqError):
            raise FlowqError(*found.problems)
        return found

    def _read_piece(self, written: str, scope: _Scope) -> "Tree | FlowqError":
        """Rows that differ in their words mostly share these, and so share their faults, which are as slow to find."""
        try:
            return self._command(parsed(written), written, scope)
        except FlowqError as error:
            return FlowqError(*error.problems)

    def _sequence(self, parts: Sequence[_Part], scope: _Scope) -> Tree:
        """An assignment holds for the whole sequence, wherever it stands."""
        for at, (written, command) in enumerate(parts):
            if isinstance(command, VariableAssignmentCommand):
                return self._assigned(command, written, [*parts[:at], *parts[at + 1 :]], scope)
        return _joined(text if command is None else self._command(command, text, scope) for text, command in parts)

    def _assigned(self, command: VariableAssignmentCommand, written: str, rest: Sequence[_Part], scope: _Scope) -> Tree:
        def body(value: Tree) -> Tree:
            return self._sequence(rest, (*scope, (command.name, value)))

        if not command.overwrite and command.name in dict(scope):
            return self._sequence(rest, scope)
        value = self._command(command.value, written, scope)
        if not command.immediate or isinstance(value, str):
            return body(value)
        variable = Variable(value)
        try:
            return Assignment(variable, body(variable))
        except _NamesAWildcard as error:
            if error.variable is not variable:
                raise
            return _for_each(value, written, body)

    def _command(self, command: Command, written: str, scope: _Scope) -> Tree:
        if isinstance(command, commands.LiteralCommand):
            return restored(command.literal)
        if isinstance(command, commands.SequenceCommand):
            return self._sequence([(written, token) for token in command.tokens], scope)
        if isinstance(command, commands.VariantCommand):
            return self._variant(command, written, scope)
        if isinstance(command, commands.WildcardCommand):
            return self._named(command, written, scope, lambda choice: choice)
        if not isinstance(command, VariableAccessCommand):
            raise FlowqError(f"Wrapping with %{{...}} is not supported: {written[:60]!r}. Use a style or --template.")
        if command.name in (variables := dict(scope)):
            return variables[command.name]
        if command.default is None:
            name = command.name
            raise FlowqError(f"The variable ${{{name}}} has no value. Give it one before, as in ${{{name}=!{{a|b}}}}.")
        return self._command(command.default, written, scope)

    def _variant(self, command: commands.VariantCommand, written: str, scope: _Scope) -> Tree:
        is_random = self._is_random(command, written)

        def bounded(choice: Choice) -> Choice:
            most = min(command.max_bound, len(choice.options))
            if most > (limit := max(min(_MOST_AT_ONCE, _MOST_COUNTS // len(choice.options)), 1)):
                raise FlowqError(f"{written[:60]!r} takes more than {limit} options at once. Take fewer.")
            least, separator = min(command.min_bound, most), restored(command.separator)
            drawn = is_random or choice.is_random
            return Choice(written, choice.options, choice.weights, least, most, separator, drawn)

        if len(values := command.values) == 1 and isinstance(values[0], commands.WildcardCommand):
            return self._named(values[0], written, scope, bounded)  # {2$$__places__} is two of its lines.
        options = [self._command(value, written, scope) for value in values]
        return bounded(_choice(written, zip(options, command.weights, strict=True), merges=command.max_bound == 1))

    def _named(
        self, command: commands.WildcardCommand, written: str, scope: _Scope, finish: Callable[[Choice], Choice]
    ) -> Tree:
        inner = (*scope, *((name, self._command(value, written, scope)) for name, value in command.variables.items()))
        is_random, path = self._is_random(command, written), command.wildcard

        def read(name: str) -> Tree:
            choice = self._wildcard(name.strip(), inner)
            return finish(dataclasses.replace(choice, is_random=True) if is_random else choice)

        names = restored(path) if isinstance(path, str) else self._command(path, written, scope)
        return _for_each(names, written, read)

    def _is_random(self, command: Command, written: str) -> bool:
        if command.sampling_method == SamplingMethod.CYCLICAL:
            raise FlowqError(f"Cycling with @ is not supported: {written[:60]!r}. Leave it out, and give --expand all.")
        if command.sampling_method == SamplingMethod.COMBINATORIAL and not self._enumerates:
            raise FlowqError(f"The ! in {written[:60]!r} asks for every option. Give --expand all, or leave it out.")
        return self._enumerates and command.sampling_method == SamplingMethod.RANDOM

    def _read_wildcard(self, name: str, scope: _Scope) -> Choice:
        if name in self._within:
            circle = " > ".join(f"__{each}__" for each in [*self._within[self._within.index(name) :], name])
            raise FlowqError(f"A wildcard leads back to itself: {circle:.200}. Remove one of those from its file.")
        lines = [
            (line, 1.0) if isinstance(line, str) else (str(line[0]), float(line[1])) for line in self._lines_of(name)
        ]
        self._within.append(name)
        try:
            return _choice(f"__{name}__", [(self._text(text, scope), weight) for text, weight in lines])
        except FlowqError as error:
            is_placed = str(error).startswith(("In __", "A wildcard leads"))
            raise (error if is_placed else FlowqError(f"In __{name}__: {error}")) from None
        finally:
            self._within.pop()


def _joined(parts: Iterable[Tree]) -> Tree:
    trees = [tree for tree in parts if tree != ""]
    return Joined(trees) if trees[1:] else trees[0] if trees else ""


def _choice(name: str, weighted: Iterable[tuple[Tree, float]], merges: bool = False) -> Choice:
    """With `merges`, as in {a|a|b}, an option that is repeated is one, and that much more likely."""
    pairs = list(weighted)
    if merges:
        sums: dict[Tree, float] = {}
        for option, weight in pairs:
            sums[option] = sums.get(option, 0) + weight
        pairs = list(sums.items())
    weights = [weight for _, weight in pairs]
    if min(weights) < 0 or not 0 < sum(weights) < math.inf:
        raise FlowqError(f"The weights in {name[:60]!r} leave nothing to draw. Give numbers above 0.")
    kept = [(option, weight) for option, weight in pairs if weight]
    return Choice(name, [option for option, _ in kept], [weight for _, weight in kept])


def _for_each(tree: Tree, written: str, then: Callable[[str], Tree]) -> Tree:
    """What `then` makes of each text of the tree, each as likely as its text."""
    if isinstance(tree, str):
        return then(tree)
    return _choice(written, [(then(text), chance) for text, chance in _outcomes(tree, written)])


def _outcomes(tree: Tree, written: str) -> list[tuple[str, float]]:
    if isinstance(tree, str):
        return [(tree, 1.0)]
    if isinstance(tree, Variable):
        raise _NamesAWildcard(tree)
    if isinstance(tree, Joined) and tree.count <= _MOST_NAMES:
        ways = itertools.product(*(_outcomes(part, written) for part in tree.parts))
        return [("".join(text for text, _ in way), math.prod(chance for _, chance in way)) for way in ways]
    if isinstance(tree, Choice) and tree.least == tree.most == 1 and tree.count <= _MOST_NAMES:
        total, pairs = sum(tree.weights), zip(tree.options, tree.weights, strict=True)
        return [(text, it * weight / total) for option, weight in pairs for text, it in _outcomes(option, written)]
    raise FlowqError(f"{written[:60]!r} can name too many wildcards. Build a name from a few simple choices.")
