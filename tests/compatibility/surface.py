"""Describes the public surface of the importable flowq as plain data. To record a release, from its checkout:

    PYTHONPATH=.:workers python tests/compatibility/surface.py tests/compatibility/releases/VERSION.txt

Never change a recorded one. A description maps each fact's path to its traits, which `breaks.py` compares. A path says
how a user reaches the thing, as in "python Client > submit > returns > wait > timeout", and holds no internal name. A
class or a schema is spelled out where it is first reached, and is `like` that path everywhere else.
"""

import ast
import dataclasses
import enum
import inspect
import json
import re
import sys
import textwrap
import typing
from collections import Counter, abc
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from unittest.mock import MagicMock

import PIL.Image
import typer
from fastapi.routing import iter_route_contexts

import flowq
import flowq.nodes
import flowq_worker
from flowq.cli.app import app as command_line
from flowq.sdk.registry import definitions
from flowq.server.app import create_app
from flowq.settings import Settings

STEP = " > "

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
LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems")
UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")


def _traits(**traits):
    """Those that hold."""
    return {name: value for name, value in traits.items() if value is not None and value is not False and value != []}


def _plain(value):
    def convert(other):
        return other.value if isinstance(other, enum.Enum) else str(other)

    return json.loads(json.dumps(value, default=convert))


def _need(required, default):
    return {"required": True} if required else {"default": _plain(default)}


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
        self.facts[path] = {"is": "class", **_traits(bases=[self._names.get(b, b.__name__) for b in bases])}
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
                self.facts[place] = {"is": "attribute", **_traits(writable=writable)}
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
        self.facts[path] = {"is": kind, **_traits(on_class=on_class)}
        self._parameters(path, function, skip)
        self._hands_back(f"{path}{STEP}returns", hint, cls)

    def _parameters(self, path, function, skip):
        for position, parameter in enumerate(list(inspect.signature(function).parameters.values())[skip:]):
            kind = _KINDS[parameter.kind]
            name, traits = kind, {}
            if kind not in ("*", "**"):
                name = parameter.name
                traits = {"kind": kind, **_need(parameter.default is parameter.empty, parameter.default)}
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


class _Schemas:
    """Turns JSON Schemas into facts. What a caller sends and what it receives break in opposite ways."""

    def __init__(self, document=None):
        self.facts, self._document, self._paths = {}, document, {}

    def _branches(self, schema):
        """The alternatives, with references resolved."""
        rest = {name: value for name, value in schema.items() if name not in ("$ref", "anyOf", "oneOf")}
        if "$ref" in schema:
            target = self._document
            for step in schema["$ref"].split("/")[1:]:
                target = target[step]
            return self._branches(target | rest)
        if options := schema.get("anyOf") or schema.get("oneOf"):
            return [branch for option in options for branch in self._branches(option | rest)]
        return [schema]

    def add(self, path, schema, sent, /, **traits):
        branches = self._branches(schema)
        values = [branch for branch in branches if branch.get("type") != "null"]
        if all("type" in branch for branch in branches):
            types = {branch["type"] + (f":{branch['format']}" if "format" in branch else "") for branch in branches}
            traits["takes" if sent else "gives"] = sorted(types)
        if values and all("enum" in branch or "const" in branch for branch in values):
            listed = [value for branch in values for value in branch.get("enum") or [branch["const"]]]
            traits["choices" if sent else "values"] = listed
        if sent:
            traits |= {n: b[n] for b in values for n in (*LOWER_BOUNDS, *UPPER_BOUNDS, "pattern") if n in b}
            traits |= _traits(closed=any(branch.get("additionalProperties") is False for branch in values))
            if "default" in schema and not any("properties" in branch for branch in values):
                traits["default"] = schema["default"]
        self.facts[path] = traits
        if any("properties" in branch for branch in values):
            shape = [(branch.get("properties"), branch.get("required")) for branch in values]
            if (first := self._paths.setdefault(json.dumps([sent, shape]), path)) != path:
                traits["like"] = first
                return
        for branch in values:
            self._parts(path, branch, sent)

    def _parts(self, path, schema, sent):
        for name, field in schema.get("properties", {}).items():
            required = name in schema.get("required", ())
            if not sent:
                self.add(f"{path}{STEP}{name}", field, sent, **_traits(always=required or "default" in field))
            elif not field.get("readOnly"):
                self.add(f"{path}{STEP}{name}", field, sent, **_traits(required=required))
        if schema.get("type") == "array":
            self.add(f"{path}{STEP}[]", schema.get("items", {}), sent)
        if isinstance(schema.get("additionalProperties"), dict):
            self.add(f"{path}{STEP}{{}}", schema["additionalProperties"], sent)


def describe_python(exported, package):
    """`exported` maps public names to their values. Classes outside `package` are not looked into."""
    return _Python(exported, package).facts


def _value_of(parameter):
    annotation = parameter.type_descriptor.annotation
    while typing.get_origin(annotation) is list:
        (annotation,) = typing.get_args(annotation)
    choices = None
    if typing.get_origin(annotation) is typing.Literal:
        choices = list(typing.get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, enum.Enum):
        choices = [member.value for member in annotation]
    return _need(parameter.required, parameter.default) | _traits(
        takes={int: ["integer"], float: ["number"]}.get(annotation),
        choices=choices,
        minimum=parameter.min,
        maximum=parameter.max,
        repeats=parameter.multiple or parameter.nargs == -1 or getattr(parameter, "count", False),
        variable=parameter.envvar,
    )


def describe_commands(app):
    facts = {}

    def add(path, command):
        facts[path], arguments = {}, 0
        for parameter in command.params:
            if parameter.param_type_name == "argument":
                arguments += 1
                facts[f"{path}{STEP}argument {arguments}"] = _value_of(parameter)
                continue
            kind = "switch" if parameter.is_flag or parameter.count else "option"
            first, *others = parameter.opts
            traits = facts[f"{path}{STEP}{first}"] = {"is": kind, **_value_of(parameter)}
            if parameter.nargs != 1:
                traits["is"] = f"option with {parameter.nargs} values"
            for flag in others:
                facts[f"{path}{STEP}{flag}"] = {name: value for name, value in traits.items() if name != "required"}
                facts[f"{path}{STEP}{flag}"]["means"] = first
            for flag in parameter.secondary_opts:
                facts[f"{path}{STEP}{flag}"] = {"is": kind, "means": f"not {first}"}
        for name, inner in getattr(command, "commands", {}).items():
            add(f"{path}{STEP}{name}", inner)

    root = typer.main.get_command(app)
    add("command flowq", root)
    for flag in root.context_settings.get("help_option_names", ["--help"]):
        facts[f"command flowq{STEP}{flag}"] = {"is": "switch"}
    return facts


def describe_settings(settings):
    document = settings.model_json_schema()
    schemas, prefix = _Schemas(document), settings.model_config["env_prefix"]
    schemas.facts["setting"] = {}
    for name, field in document["properties"].items():
        required = _traits(required=name in document.get("required", ()))
        schemas.add(f"setting{STEP}{prefix}{name.upper()}", field, True, **required)
    return schemas.facts


def _worker_switches():
    """Workers read these straight from the environment, so only their source knows the names."""
    source = "".join(file.read_text(encoding="utf-8") for file in Path(flowq_worker.__file__).parent.rglob("*.py"))
    return {f"setting{STEP}{name}": {} for name in sorted(set(re.findall(r"FLOWQ_ALLOW_[A-Z_]+", source)))}


def _route(method, path):
    """A caller never spells the name of a path parameter."""
    return f"http {method.upper()} {re.sub(r'{[^}]*}', '{}', path)}"


def describe_http(app):
    document = app.openapi()
    schemas = _Schemas(document)
    for route in iter_route_contexts(app.routes):
        if route.path.startswith("/api/internal/"):
            continue
        schemas.facts |= {_route(method, route.path): {} for method in sorted(route.methods or ["WEBSOCKET"])}

    def add_content(path, message, sent, **traits):
        schemas.facts[path] = traits
        for media, content in message.get("content", {}).items():
            schemas.add(f"{path}{STEP}{media}", content.get("schema", {}), sent)

    operations = [(url, *pair) for url, methods in document["paths"].items() for pair in methods.items()]
    # Nearly every route has the same errors, whose body is described once.
    errors = Counter(
        json.dumps(response.get("content", {}))
        for *_, operation in operations
        for status, response in operation["responses"].items()
        if status >= "400"
    )
    usual = json.loads(max(errors, key=errors.get, default="{}"))
    add_content("http error", {"content": usual}, False)
    for url, method, operation in operations:
        path = _route(method, url)
        for parameter in operation.get("parameters", ()):
            name = parameter["name"].lower() if parameter["in"] == "header" else parameter["name"]
            if parameter["in"] == "path":
                name = re.findall(r"{([^}]*)}", url).index(name) + 1
            required = _traits(required=parameter.get("required"))
            schemas.add(f"{path}{STEP}{parameter['in']} {name}", parameter["schema"], True, **required)
        if body := operation.get("requestBody"):
            add_content(f"{path}{STEP}body", body, True, **_traits(required=body.get("required")))
        for status, response in operation["responses"].items():
            if status >= "400" and response.get("content", {}) == usual:
                schemas.facts[path].setdefault("errors", []).append(int(status))
            else:
                add_content(f"{path}{STEP}{status}", response, False)
    return schemas.facts


def describe_nodes(descriptors):
    schemas = _Schemas()
    for node in sorted(descriptors, key=lambda node: node.type):
        path = f"node {node.type}"
        schemas.facts[path] = {"version": node.version, **_traits(any_inputs=node.dynamic_inputs)}
        for name, spec in node.inputs.items():
            traits = _need(spec.required, spec.default) | _traits(stream=spec.stream, optional=spec.optional)
            schemas.add(f"{path}{STEP}input {name}", spec.type, True, **traits)
        for name, spec in node.outputs.items():
            source = spec.source if spec.source in node.inputs else None
            traits = _traits(kind=spec.kind, source=source, group=spec.group, collapse=spec.collapse)
            schemas.add(f"{path}{STEP}output {name}", spec.type, False, **traits)
    return schemas.facts


def describe():
    built_in = [known.descriptor for known in definitions.values() if known.function.__module__.startswith("flowq.")]
    return _plain(
        describe_python({name: getattr(flowq, name) for name in flowq.__all__}, "flowq")
        | describe_commands(command_line)
        | _worker_switches()
        | describe_settings(Settings)
        | describe_http(create_app(*(MagicMock() for _ in inspect.signature(create_app).parameters)))
        | describe_nodes(built_in)
    )


def to_text(facts):
    """A line for each fact: its path, a tab, and its traits as JSON."""
    paths = sorted(facts, key=lambda path: path.split(STEP))
    return "".join(f"{path}\t{json.dumps(facts[path], separators=(',', ':'), sort_keys=True)}\n" for path in paths)


def from_text(text):
    return {path: json.loads(traits) for path, traits in (line.split("\t") for line in text.splitlines())}


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    target, facts = Path(sys.argv[1]), describe()
    if target.exists():
        sys.exit(f"{target} exists, and a recorded release is never replaced. Name a new file.")
    target.write_text(to_text(facts), encoding="utf-8")
    counts = Counter(path.split()[0] for path in facts)
    print(f"Recorded {Path(flowq.__file__).parent}:", ", ".join(f"{count} {kind}" for kind, count in counts.items()))


if __name__ == "__main__":
    main()
