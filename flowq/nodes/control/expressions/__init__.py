"""A small subset of JavaScript expressions over one name, `item`.

The text is parsed into calls of this package's own functions and is never run as Python. An expression has no
loops and reaches nothing but its item, so it is safe to accept from whoever may submit a job.
"""

import functools
from collections.abc import Callable
from typing import Any

from flowq.nodes.control.expressions.coercion import truthy
from flowq.nodes.control.expressions.parser import parse
from flowq.nodes.control.expressions.terms import Term
from flowq.nodes.control.expressions.tokens import Fault
from flowq.protocol.errors import FlowqError, PermanentError

__all__ = ["MAX_LENGTH", "compile_expression", "compile_predicate"]

MAX_LENGTH = 20_000
_QUOTED = 60


# A stream node compiles its predicate once for every parent.
@functools.lru_cache(maxsize=256)
def compile_expression(source: str) -> Term:
    """A function of the item. Bad syntax raises FlowqError now; an item that it cannot read, PermanentError then."""
    if len(source) > MAX_LENGTH:
        raise FlowqError(
            f"The expression has {len(source):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Split it between several nodes, or write a node of your own."
        )
    try:
        term = parse(source)
    except Fault as fault:
        raise FlowqError(_explained(source, fault)) from None

    def evaluate(item: Any) -> Any:
        try:
            return term(item)
        except Fault as fault:
            raise PermanentError(_explained(source, fault)) from None

    return evaluate


def compile_predicate(source: str) -> Callable[[Any], bool]:
    """As `compile_expression`, with the result read as true or false."""
    evaluate = compile_expression(source)
    return lambda item: truthy(evaluate(item))


def _explained(source: str, fault: Fault) -> str:
    start = max(fault.position - _QUOTED // 2, 0) if len(source) > _QUOTED else 0
    excerpt = " ".join(source[start : start + _QUOTED].split())
    quoted = f"{'...' if start else ''}{excerpt}{'...' if start + _QUOTED < len(source) else ''}"
    return f"Expression `{quoted}`, character {fault.position + 1}: {fault}"
