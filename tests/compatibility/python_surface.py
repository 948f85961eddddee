"""Describes exported Python names, and every class that a caller can reach from them."""

import ast
import dataclasses
import inspect
import re
import sys
import textwrap
import typing
from collections import abc
from contextlib import suppress
from functools import cached_property

import PIL.Image

from compatibility.facts import STEP, need, true_traits

# Only flowq calls these constructors, or nothing does.
_NOT_CONSTRUCTED = {"Context", "Image", "Inputs", "Outputs"}
_SYNTAX = re.compile(r"__(a?(enter|exit|iter|next)|await|call|[gs]etitem|contains|len|bool|eq|hash|fspath)__")
_KINDS = {
    inspect.Parameter.POSITIONAL_ONLY: "positional",
    inspect.Parameter.POSITIONAL_OR_KEYWORD: "either",
    inspect.Parameter.KEYWORD_ONLY: "keyword",
    inspect.Parameter.VAR_POSITIONAL: "*",
    inspect.Parameter.VAR_KEYWORD: "**",
}


class _Python:
    def __init__(self, exported, package):
        self.facts, self._package = {}, package
        self._paths = {value: f"python {name}" for name, value in exported.items() if inspect.isclass(value)}
        self._names = {cls: path.removeprefix("python ") for cls, path in self._paths.items()}
        # For annotations that name what their module imports only when types are checked.
        modules = [module for name, module in list(sys.modules.items()) if name.partition(".")[0] == package]
        self._known = {"PIL": PIL} | {n: v for m in modules for n, v in vars(m).items() if inspect.isclass(v)}
        for name, value in exported.items():
            path = f"python {name}"
            if inspect.isclass(value):
                self._class(path, value)
                if name not in _NOT_CONSTRUCTED:
                    self._constructor(f"{path}{STEP}()", value)
            elif callable(value):
                self._function(path, value)
            else:
                self.facts[path] = {"is": "attribute"}

    def _owns(self, cls):
        return inspect.isclass(cls) and cls.__module__.partition(".")[0] == self._package

    def _resolved(self, annotation, owner):
        holder = type("Holder", (), {"__annotations__": {"it": annotation}})
        scope = self._known | vars(sys.modules[owner.__module__])
        return typing.get_type_hints(holder, scope, scope)["it"]

    def _classes_in(self, hint, cls):
        if hint is typing.Self:
            return [cls]
        head = typing.get_origin(hint) or hint
        inner = [found for part in typing.get_args(hint) for found in self._classes_in(part, cls)]
        return [head, *inner] if self._owns(head) else inner

    def _hands_back(self, path, hint, cls):
        for number, found in enumerate(dict.fromkeys(self._classes_in(hint, cls)), 1):
            place = path if number == 1 else f"{path} {number}"
            if found in self._paths:
                self.facts[place] = {"like": self._paths[found]}
            else:
                self._paths[found] = place
                self._class(place, found)

    def _class(self, path, cls):
        ignored = (cls, object, typing.Generic, typing.Protocol)
        bases = [base for base in cls.__mro__ if base not in ignored and (base in self._names or not self._owns(base))]
        self.facts[path] = {"is": "class", **true_traits(bases=[self._names.get(b, b.__name__) for b in bases])}
        members, annotations = {}, {}
        for base in filter(self._owns, reversed(cls.__mro__)):
            declared = inspect.get_annotations(base)
            members |= dict.fromkeys([*declared, *_assigned(base)]) | vars(base)
            annotations |= {name: (annotation, base) for name, annotation in declared.items()}
        frozen = getattr(cls, "model_config", {}).get("frozen") or (
            dataclasses.is_dataclass(cls) and cls.__dataclass_params__.frozen
        )
        for name, member in sorted(members.items()):
            place = f"{path}{STEP}{name}"
            if _SYNTAX.fullmatch(name) and member:
                self.facts[place] = {"is": "function"}
                self._hands_back(f"{place}{STEP}returns", self._returned(member), cls)
            elif name.startswith("_") or name == "model_config":
                continue
            elif isinstance(member, classmethod | staticmethod):
                self._function(place, getattr(cls, name), cls, on_class=True)
            elif inspect.isfunction(member):
                self._function(place, member, cls, skip=1)
            else:
                if isinstance(member, property | cached_property):
                    hint = self._returned(member.fget if isinstance(member, property) else member.func)
                    writable = bool(getattr(member, "fset", None))
                else:
                    hint = self._resolved(*annotations[name]) if name in annotations else None
                    writable = not frozen and typing.get_origin(hint) is not typing.ClassVar
                self.facts[place] = {"is": "attribute", **true_traits(writable=writable)}
                self._hands_back(f"{place}{STEP}holds", hint, cls)

    def _returned(self, function):
        annotation = inspect.get_annotations(function).get("return")
        return annotation and self._resolved(annotation, function)

    def _constructor(self, path, cls):
        self.facts[path] = {"is": "function"}
        if inspect.isfunction(cls.__init__):
            self._parameters(path, cls, 0)
        elif issubclass(cls, BaseException):
            self._parameters(path, lambda *arguments: None, 0)

    def _function(self, path, function, cls=None, skip=0, on_class=False):
        hint = self._returned(function)
        streams = typing.get_origin(hint) in (abc.AsyncIterator, abc.AsyncIterable, abc.AsyncGenerator)
        if inspect.iscoroutinefunction(function):
            kind = "async function"
        else:
            kind = "async iterator" if streams or inspect.isasyncgenfunction(function) else "function"
        self.facts[path] = {"is": kind, **true_traits(on_class=on_class)}
        self._parameters(path, function, skip)
        self._hands_back(f"{path}{STEP}returns", hint, cls)

    def _parameters(self, path, function, skip):
        for position, parameter in enumerate(list(inspect.signature(function).parameters.values())[skip:]):
            kind = _KINDS[parameter.kind]
            name, traits = kind, {}
            if kind not in ("*", "**"):
                name = parameter.name
                traits = {"kind": kind, **need(parameter.default is parameter.empty, parameter.default)}
            if kind not in ("keyword", "**"):
                traits["position"] = position
            self.facts[f"{path}{STEP}{name}"] = traits


def _assigned(cls):
    """The attributes that its constructor sets."""
    with suppress(KeyError, OSError, TypeError):  # It has none, or a generated one.
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(vars(cls)["__init__"])))):
            match node:
                case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                    yield node.attr


def describe_python(exported, package):
    """`exported` maps public names to their values. Classes outside `package` are not looked into."""
    return _Python(exported, package).facts
