"""Jinja2's sandbox, narrowed to plain data, with a meter on every expression and every pass of a loop.

The sandbox alone keeps a template from Python's internals, but not from filling memory or running for ever.
"""

from collections.abc import Callable
from typing import Any

import jinja2
from jinja2 import nodes
from jinja2.runtime import Context, LoopContext, Macro
from jinja2.sandbox import ImmutableSandboxedEnvironment, SandboxedFormatter
from jinja2.utils import Namespace
from jinja2.visitor import NodeTransformer

from flowq.nodes.text.templates import vocabulary
from flowq.nodes.text.templates.budget import STEP, spend, weighed
from flowq.protocol.errors import PermanentError, suggestion

# No template can spell these as filters.
_VALUE, _STEPS, _METHOD = "(value)", "(steps)", "(method)"
_LOOP_FIELDS = frozenset(
    {"index", "index0", "revindex", "revindex0", "first", "last", "length", "depth", "depth0", "previtem", "nextitem"}
)
_REFUSED = (nodes.Include, nodes.Import, nodes.FromImport, nodes.Extends, nodes.Block, nodes.EvalContextModifier)


class _Missing(jinja2.Undefined):
    """False and empty, but not printable: a misspelt name must not leave a hole in 100,000 prompts."""

    __slots__ = ()

    def __str__(self) -> str:
        # Jinja2 gives a hint and no name to the missing else of `x if y`, and to `first` of nothing.
        return "" if self._undefined_name is None else self._fail_with_undefined_error()


def _filter(name: str, node: nodes.Expr, *arguments: nodes.Expr) -> nodes.Filter:
    return nodes.Filter(node, name, list(arguments), [], None, None, lineno=node.lineno)


class _Meter(NodeTransformer):
    def visit(self, node: nodes.Node, *args: Any, **kwargs: Any) -> nodes.Node:
        if isinstance(node, _REFUSED):
            raise jinja2.TemplateSyntaxError("a template cannot use other templates or autoescape", node.lineno)
        if isinstance(node, nodes.Filter | nodes.Test):
            known = vocabulary.FILTERS if isinstance(node, nodes.Filter) else vocabulary.TESTS
            if node.name not in known:
                fault = f'there is no {type(node).__name__.lower()} "{node.name}".{suggestion(node.name, known)}'
                raise jinja2.TemplateSyntaxError(fault, node.lineno)
        if isinstance(node, nodes.For | nodes.Macro | nodes.CallBlock):
            # Entering a body costs something for each of its parts, even for those in a branch that is not taken.
            steps = nodes.Const(1 + sum(1 for _ in node.find_all((nodes.Stmt, nodes.Name))) // 2, lineno=node.lineno)
            self.generic_visit(node)
            node.body.insert(0, nodes.ExprStmt(_filter(_STEPS, steps), lineno=node.lineno))
            if isinstance(node, nodes.CallBlock):
                node.call = _bare(node.call)
                if not isinstance(node.call, nodes.Call):
                    raise jinja2.TemplateSyntaxError("call needs a macro", node.lineno)
            return node
        self.generic_visit(node)
        if not isinstance(node, nodes.Expr) or isinstance(node, nodes.Slice | nodes.NSRef):
            return node
        if getattr(node, "ctx", "load") != "load":
            return node
        if isinstance(node, nodes.Getattr | nodes.Getitem):
            node.node = _bare(node.node)  # Reading one cell of a table costs the cell, not the table.
        elif isinstance(node, nodes.Filter) and node.node and node.name in vocabulary.COUNTING:
            node.node = _bare(node.node)
        elif isinstance(node, nodes.Call):
            node.node = callee = _bare(node.node)
            if isinstance(callee, nodes.Getattr):
                arguments = [nodes.Const(callee.attr), *node.args]
                node = nodes.Filter(
                    callee.node, _METHOD, arguments, node.kwargs, node.dyn_args, node.dyn_kwargs, lineno=node.lineno
                )
        return _filter(_VALUE, node)


def _bare(metered: nodes.Expr) -> Any:
    assert isinstance(metered, nodes.Filter)
    return metered.node


class _Formatter(SandboxedFormatter):
    def get_field(self, *arguments: Any, **named: Any) -> tuple[Any, str]:
        return weighed(super().get_field(*arguments, **named))

    def format_field(self, value: Any, format_spec: str) -> Any:
        spend(vocabulary.numbers_in(format_spec))
        return weighed(super().format_field(value, format_spec))


# Taking the context keeps Jinja2 from working out constant expressions at compile time, outside any budget.
@jinja2.pass_context
def _value(_context: Context, value: Any) -> Any:
    if callable(value) and value in vocabulary.FUNCTIONS.values():
        raise PermanentError("The template names range, dict or namespace without calling it. Add its arguments.")
    spend(STEP)
    return weighed(value)


@jinja2.pass_context
def _steps(_context: Context, count: int) -> None:
    spend(count * STEP)


@jinja2.pass_context
def _method(context: Context, value: Any, name: str, /, *arguments: Any, **named: Any) -> Any:
    if name == "format" and isinstance(value, str):
        return _Formatter(context.environment).vformat(weighed(value), arguments, named)
    return vocabulary.call_method(value, name, *arguments, **named)


class Sandbox(ImmutableSandboxedEnvironment):
    intercepted_binops = frozenset({"*", "**", "%"})

    def __init__(self) -> None:
        super().__init__(undefined=_Missing, optimized=False)
        meters: dict[str, Callable[..., Any]] = {_VALUE: _value, _STEPS: _steps, _METHOD: _method}
        self.filters = vocabulary.FILTERS | meters
        self.tests = dict(vocabulary.TESTS)
        self.globals = dict(vocabulary.FUNCTIONS)

    def metered(self, source: str) -> tuple[jinja2.Template, frozenset[str]]:
        tree = self.parse(source)
        names = frozenset(name.name for name in tree.find_all(nodes.Name))
        _Meter().visit(tree)
        tree.set_environment(self)
        return self.from_string(tree), names

    def getitem(self, obj: Any, argument: Any) -> Any:
        """Data only. No Python attribute is ever a value, so a column may be called "items" or "title"."""
        spend(STEP)
        if isinstance(obj, jinja2.Undefined):
            obj._fail_with_undefined_error()
        try:
            if isinstance(obj, Namespace):
                return weighed(obj._Namespace__attrs[argument])
            if isinstance(obj, LoopContext) and argument in _LOOP_FIELDS:
                return weighed(getattr(obj, argument))
            if isinstance(obj, tuple) and argument in ("grouper", "list"):
                return obj[argument == "list"]
            if isinstance(obj, dict | list | tuple | str):
                return obj[argument]
        except (TypeError, LookupError):
            pass
        return self.undefined(obj=obj, name=argument)

    def getattr(self, obj: Any, attribute: str) -> Any:
        return self.getitem(obj, attribute)

    def is_safe_callable(self, obj: Any) -> bool:
        return isinstance(obj, Macro | LoopContext | jinja2.Undefined) or obj in vocabulary.FUNCTIONS.values()

    def call_binop(self, context: Context, operator: str, left: Any, right: Any) -> Any:
        vocabulary.pay_for_operator(operator, left, right)
        return super().call_binop(context, operator, left, right)
