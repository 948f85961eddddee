"""The parts of an expression as functions of the item.

Runs of operators and of accesses are loops, so evaluation recurses only as deep as the text nests.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from flowq.nodes.control.expressions.coercion import UNDEFINED, is_nullish, to_text, truthy, type_of
from flowq.nodes.control.expressions.library import METHODS, property_of
from flowq.nodes.control.expressions.operators import BINARY, SHORT_CIRCUIT
from flowq.nodes.control.expressions.tokens import Fault

Term: TypeAlias = Callable[[Any], Any]


@dataclass(frozen=True, slots=True)
class Access:
    """`.name`, `[key]` or, when it has arguments, `.method(...)`."""

    key: Term
    position: int
    optional: bool
    arguments: Sequence[Term] | None = None

    def on(self, value: Any, item: Any) -> Any:
        key = self.key(item)
        if is_nullish(value):
            raise Fault(
                self.position,
                f'cannot read "{to_text(key):.40}" of {to_text(value)}. Use ?. where a value may be missing.',
            )
        if self.arguments is None:
            return property_of(value, key)
        method = METHODS[key]
        if not isinstance(value, method.receivers):
            kind = "array" if isinstance(value, list) else type_of(value)
            raise Fault(self.position, f"this {kind} has no method {key}(). Test its type first, or use String(...).")
        return method.call(value, *(argument(item) for argument in self.arguments))


def constant(value: object) -> Term:
    return lambda _item: value


def call(function: Callable[..., Any], arguments: Sequence[Term]) -> Term:
    return lambda item: function(*[argument(item) for argument in arguments])


def choice(condition: Term, if_true: Term, if_false: Term) -> Term:
    return lambda item: if_true(item) if truthy(condition(item)) else if_false(item)


def operations(first: Term, rest: Sequence[tuple[str, Term]]) -> Term:
    """Binary operators, applied from left to right."""

    def evaluate(item: Any) -> Any:
        value = first(item)
        for symbol, right in rest:
            if symbol in BINARY:
                value = BINARY[symbol](value, right(item))
            elif SHORT_CIRCUIT[symbol](value):
                value = right(item)
        return value

    return evaluate if rest else first


def accesses(first: Term, rest: Sequence[Access]) -> Term:
    def evaluate(item: Any) -> Any:
        value = first(item)
        for access in rest:
            if access.optional and is_nullish(value):
                return UNDEFINED
            value = access.on(value, item)
        return value

    return evaluate if rest else first
