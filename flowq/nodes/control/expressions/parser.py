"""The grammar, by recursive descent. Unknown names, methods and operators are refused here, before any item."""

from collections.abc import Iterator
from contextlib import contextmanager

from flowq.nodes.control.expressions import terms
from flowq.nodes.control.expressions.coercion import to_number
from flowq.nodes.control.expressions.library import CONSTANTS, FUNCTIONS, METHODS, Function
from flowq.nodes.control.expressions.operators import PRECEDENCE, UNARY
from flowq.nodes.control.expressions.terms import Access, Term
from flowq.nodes.control.expressions.tokens import Fault, Token, tokenize, unquoted

MAX_DEPTH = 32

_NAMESPACES = {name.partition(".")[0] for name in FUNCTIONS if "." in name}
_INSTEAD = {
    "=": "===",
    "is": "===",
    "&": "&&",
    "and": "&&",
    "|": "||",
    "or": "||",
    "not": "!",
    "in": "includes()",
    "len": ".length",
    "True": "true",
    "False": "false",
    "None": "null",
    "=>": "the condition alone, as in item > 0",
    "`": "single or double quotes",
}


def parse(source: str) -> Term:
    parser = _Parser(source)
    term = parser.expression()
    if parser.next.kind != "end":
        raise _unexpected(parser.next, "an operator")
    return term


def _unexpected(token: Token, wanted: str) -> Fault:
    if token.kind == "end":
        return Fault(token.position, f"it ends too soon. Add {wanted}.")
    remedy = f"Use {_INSTEAD[token.text]}" if token.text in _INSTEAD else f"Put {wanted} here, or remove it"
    return Fault(token.position, f"`{token.text:.40}` is not expected. {remedy}.")


class _Parser:
    def __init__(self, source: str) -> None:
        self._tokens = tokenize(source)
        self._depth = 0
        self.next = next(self._tokens)

    def _take(self) -> Token:
        token, self.next = self.next, next(self._tokens, self.next)
        return token

    def _accept(self, symbol: str) -> bool:
        if found := self.next.text == symbol:
            self._take()
        return found

    def _expect(self, symbol: str) -> None:
        if not self._accept(symbol):
            raise _unexpected(self.next, f"`{symbol}`")

    def _name(self) -> Token:
        if self.next.kind != "name":
            raise _unexpected(self.next, "a name")
        return self._take()

    @contextmanager
    def _nested(self) -> Iterator[None]:
        if self._depth > MAX_DEPTH:
            raise Fault(self.next.position, f"it nests more than {MAX_DEPTH} levels deep. Split it between nodes.")
        self._depth += 1
        yield
        self._depth -= 1

    def expression(self) -> Term:
        with self._nested():
            condition = self._binary(0)
            if not self._accept("?"):
                return condition
            if_true = self.expression()
            self._expect(":")
            return terms.choice(condition, if_true, self.expression())

    def _binary(self, lowest: int) -> Term:
        first, rest = self._unary(), []
        while (level := PRECEDENCE.get(self.next.text, -1)) >= lowest:
            rest.append((self._take().text, self._binary(level + 1)))
        return terms.operations(first, rest)

    def _unary(self) -> Term:
        if self.next.text in UNARY:
            with self._nested():
                return terms.call(UNARY[self._take().text], [self._unary()])
        first, rest = self._primary(), []
        while self.next.text in (".", "?.", "["):
            rest.append(self._access())
        return terms.accesses(first, rest)

    def _access(self) -> Access:
        position = self.next.position
        optional = self._accept("?.")
        if self._accept("["):
            key = self.expression()
            self._expect("]")
            return Access(key, position, optional)
        if not optional:
            self._expect(".")
        name = self._name()
        if self.next.text != "(":
            return Access(terms.constant(name.text), name.position, optional)
        if name.text not in METHODS:
            raise Fault(name.position, f"there is no method {name.text:.40}(). Use one of: {', '.join(METHODS)}.")
        return Access(terms.constant(name.text), name.position, optional, self._arguments(name, METHODS[name.text]))

    def _primary(self) -> Term:
        token = self._take()
        if token.kind == "number":
            return terms.constant(to_number(token.text))
        if token.kind == "string":
            return terms.constant(unquoted(token))
        if token.text == "[":
            return terms.call(lambda *elements: list(elements), self._sequence("]"))
        if token.text == "(":
            inner = self.expression()
            self._expect(")")
            return inner
        if token.kind == "name" and token.text not in _INSTEAD:
            return self._named(token)
        raise _unexpected(token, "a value such as item")

    def _named(self, token: Token) -> Term:
        name = token.text
        if name == "item":
            return lambda item: item
        if name in CONSTANTS:
            return terms.constant(CONSTANTS[name])
        if name in _NAMESPACES and self._accept("."):
            name += f".{self._name().text}"
        if name in FUNCTIONS:
            return terms.call(
                FUNCTIONS[name].call, self._arguments(Token("name", name, token.position), FUNCTIONS[name])
            )
        if token.text in _NAMESPACES or self.next.text == "(":
            raise Fault(token.position, f"there is no function {name:.40}(). Use one of: {', '.join(FUNCTIONS)}.")
        raise Fault(
            token.position,
            f"`{name:.40}` is not known. The value is called item; write item.{name:.40} for a field, or quote text.",
        )

    def _arguments(self, name: Token, function: Function) -> list[Term]:
        self._expect("(")
        arguments = self._sequence(")")
        if len(arguments) not in function.arity:
            least, most = function.arity[0], function.arity[-1]
            wanted = str(least) if least == most else f"{least} to {most}"
            raise Fault(name.position, f"{name.text}() has {len(arguments)} argument(s). Give it {wanted}.")
        return arguments

    def _sequence(self, closing: str) -> list[Term]:
        elements = []
        while not self._accept(closing):
            elements.append(self.expression())
            if self.next.text != closing and not self._accept(","):
                raise _unexpected(self.next, f"`,` or `{closing}`")
        return elements
