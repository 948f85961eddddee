"""Reads the public members of flowq's classes, and writes their types alike on every version of Python."""

import ast
import functools
import importlib
import inspect
import sys
import types
import typing
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, NotRequired, Required, TypeVar, Union

from tools.reference.docstrings import literal

_NO_TYPE = inspect.Parameter.empty


class Member(NamedTuple):
    """A field, a property or a method."""

    name: str
    doc: str
    type: Any = _NO_TYPE
    """Of a field or a property."""
    function: Callable[..., Any] | None = None
    """A method, or a property's getter."""
    kind: Literal["field", "property", "method", "classmethod"] = "field"


@functools.cache
def _tree(module: str) -> ast.Module:
    return ast.parse(inspect.getsource(sys.modules[module]))


@functools.cache
def _names_in(module: str) -> dict[str, Any]:
    """The module's globals, with what it imports only for type checking."""
    names = dict(vars(sys.modules[module]))
    guarded = (top for top in _tree(module).body if isinstance(top, ast.If) and "TYPE_CHECKING" in ast.dump(top.test))
    for statement in (each for top in guarded for each in top.body):
        if isinstance(statement, ast.ImportFrom) and statement.module:
            source = importlib.import_module(statement.module)
            names |= {alias.asname or alias.name: getattr(source, alias.name) for alias in statement.names}
        elif isinstance(statement, ast.Import):
            names |= {alias.name.partition(".")[0]: __import__(alias.name) for alias in statement.names}
    return names


def _resolved(annotation: Any, module: str) -> Any:
    holder = type("Holder", (), {"__annotations__": {"value": annotation}})
    return typing.get_type_hints(holder, _names_in(module), _names_in(module))["value"]


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """With its annotations resolved, and without `self` or `cls`."""
    module = inspect.unwrap(function).__module__
    signature = inspect.signature(function)
    parameters = [
        each if each.annotation is _NO_TYPE else each.replace(annotation=_resolved(each.annotation, module))
        for each in signature.parameters.values()
        if each.name not in ("self", "cls")
    ]
    return signature.replace(parameters=parameters, return_annotation=_resolved(signature.return_annotation, module))


def is_flowqs(thing: object) -> bool:
    return isinstance(thing, type) and thing.__module__.startswith("flowq.")


def own_doc(thing: Any) -> str:
    """The docstring as it is written: not one that is inherited, nor one that a dataclass or a named tuple makes up."""
    if not isinstance(thing, type):
        return inspect.cleandoc(thing.__doc__ or "")
    return ast.get_docstring(_definition(thing)) or ""


def _definition(cls: type) -> ast.ClassDef:
    classes = (node for node in ast.walk(_tree(cls.__module__)) if isinstance(node, ast.ClassDef))
    return next(node for node in classes if node.name == cls.__name__)


def _fields(cls: type) -> Iterator[Member]:
    """Those that the class's body declares or its `__init__` sets, each with the string literal below it."""
    body = _definition(cls).body
    init = next((node.body for node in body if isinstance(node, ast.FunctionDef) and node.name == "__init__"), [])
    for statement, below in [*pairwise([*init, None]), *pairwise([*body, None])]:
        if not isinstance(statement, ast.Assign | ast.AnnAssign):
            continue
        doc = ""
        if isinstance(below, ast.Expr) and isinstance(below.value, ast.Constant):
            doc = inspect.cleandoc(str(below.value.value))
        annotation = statement.annotation if isinstance(statement, ast.AnnAssign) else None
        if isinstance(call := statement.value, ast.Call) and isinstance(call.func, ast.Subscript):
            annotation = annotation or call.func.slice  # A descriptor, as in `job = _Tracked[str]()`.
        target = statement.target if isinstance(statement, ast.AnnAssign) else statement.targets[0]
        for each in target.elts if isinstance(target, ast.Tuple) else [target]:
            name = ast.unparse(each)
            if statement in init and not name.startswith("self."):
                continue
            if (name := name.removeprefix("self.")).isidentifier() and not name.startswith("_"):
                described = getattr(getattr(cls, "model_fields", {}).get(name), "description", None)
                hint = _resolved(ast.unparse(annotation), cls.__module__) if annotation else _NO_TYPE
                yield Member(name, doc or described or "", hint)


def _bases(cls: type) -> list[type]:
    """It and those of flowq's classes from which it inherits, itself last. A TypedDict's are not in its MRO."""
    written = (_names_in(cls.__module__).get(ast.unparse(base)) for base in _definition(cls).bases)
    return [*(each for base in written if isinstance(base, type) and is_flowqs(base) for each in _bases(base)), cls]


def members_of(cls: type) -> list[Member]:
    """The public ones, each class's in the order in which they are written: its own, and then the inherited."""
    found: dict[str, Member] = {}
    for base in reversed(_bases(cls)):
        own = {member.name: member for member in _fields(base) if member.name != "model_config"}
        for name, value in vars(base).items():
            getter = value.func if isinstance(value, functools.cached_property) else getattr(value, "fget", None)
            if getter:
                own[name] = Member(name, own_doc(getter), signature_of(getter).return_annotation, getter, "property")
            elif isinstance(value, classmethod | staticmethod) and not name.startswith("_"):
                own[name] = Member(name, own_doc(value.__func__), function=value.__func__, kind="classmethod")
            elif inspect.isfunction(value):
                own[name] = Member(name, own_doc(value), function=value, kind="method")
        found |= {name: member for name, member in own.items() if name not in found and not name.startswith("_")}
    return list(found.values())


def classes_in(annotation: Any) -> Iterator[type]:
    """The public classes of flowq's that a type mentions."""
    if is_flowqs(origin := typing.get_origin(annotation) or annotation) and not origin.__name__.startswith("_"):
        yield origin
    for argument in annotation if isinstance(annotation, list) else typing.get_args(annotation):
        yield from classes_in(argument)


def type_text(annotation: Any) -> str:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if isinstance(annotation, list):
        return f"[{', '.join(map(type_text, annotation))}]"
    if origin is Literal:
        return " | ".join(map(literal, arguments))
    if origin in (Union, types.UnionType):
        return " | ".join(dict.fromkeys(map(type_text, arguments)))
    if origin in (Annotated, NotRequired, Required, typing.ClassVar):
        return type_text(arguments[0])
    if origin:
        return type_text(origin) + (f"[{', '.join(map(type_text, arguments))}]" if arguments else "")
    if annotation is None or annotation is types.NoneType or annotation is ...:
        return "..." if annotation is ... else "None"
    if isinstance(annotation, TypeVar):
        return annotation.__name__ if len(annotation.__name__) == 1 else "T"  # A longer name would look like a class.
    if annotation.__name__.startswith("_"):  # Users know a private class by what it implements.
        return type_text(annotation.__bases__[0])
    if annotation.__module__.startswith("PIL"):
        return f"{annotation.__module__}.{annotation.__name__}"
    return str(annotation.__name__)
