"""A few of a tree's texts that between them have every option, for checks that must hold whatever is drawn."""

from collections.abc import Hashable, Iterator, Sequence

from flowq.nodes.generation.choices.trees import Assignment, Chance, Choice, Joined, Tree, Variable, text_of

_Values = dict[Variable, str]


def each_option(tree: Tree, covered: dict[Hashable, None], context: Hashable) -> Iterator[str]:
    """Each text varies one choice, and has the first option of the others.

    A choice that is in `covered` with this `context` is left out, and the others are added. Within a tag such as
    `<lora:__names__:0.8>` it counts as another choice, since only there do its options name files.
    """
    return _Cover(covered, context).texts(tree, {}, in_tag=False)


class _Cover:
    def __init__(self, covered: dict[Hashable, None], context: Hashable) -> None:
        self._covered, self._context = covered, context

    def texts(self, tree: Tree, values: _Values, in_tag: Hashable) -> Iterator[str]:
        if isinstance(tree, Assignment):
            variable, first = tree.variable, _first(tree.variable.value, values)
            yield from self.texts(tree.body, values | {variable: first}, in_tag)
            for text in self.texts(variable.value, values, variable):
                yield _first(tree.body, values | {variable: text})
        elif isinstance(tree, Joined):
            yield from self._of_parts(tree.parts, values, in_tag)
        elif isinstance(tree, Choice) and (key := (tree, self._context, in_tag)) not in self._covered:
            self._covered[key] = None
            for option in tree.options:
                yield _first(option, values)
                yield from self.texts(option, values, in_tag)

    def _of_parts(self, parts: Sequence[Tree], values: _Values, in_tag: Hashable) -> Iterator[str]:
        firsts = [_first(part, values) for part in parts]
        for at, part in enumerate(parts):
            if not isinstance(part, str | Variable):
                before, after = "".join(firsts[:at]), "".join(firsts[at + 1 :])
                tag = before[before.rfind("<") :] if before.rfind("<") > before.rfind(">") else in_tag
                yield from (f"{before}{text}{after}" for text in self.texts(part, values, tag))


def _first(tree: Tree, values: _Values) -> str:
    return text_of(tree, 0, Chance(b""), values)
