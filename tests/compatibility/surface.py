"""Describes the public surface of the importable flowq as plain data. To record a release, from its checkout:

    PYTHONPATH=.:workers:tests python -m compatibility.surface tests/compatibility/releases/VERSION.txt

Never change a recorded one. A description maps each fact's path to its traits, which `breaks.py` compares. A path says
how a user reaches the thing, as in "python Client > submit > returns > wait > timeout", and holds no internal name. A
class or a schema is spelled out where it is first reached, and is `like` that path everywhere else.
"""

import enum
import inspect
import json
import re
import sys
import typing
from collections import Counter
from pathlib import Path
from unittest.mock import MagicMock

import typer
from fastapi.routing import iter_route_contexts

import flowq
import flowq.nodes
import flowq_worker
from compatibility.facts import STEP, need, plain, to_text, true_traits
from compatibility.python_surface import describe_python
from compatibility.schema_surface import Schemas
from flowq.cli.app import app as command_line
from flowq.sdk.registry import definitions
from flowq.server.app import create_app
from flowq.settings import Settings


def _value_of(parameter):
    annotation = parameter.type_descriptor.annotation
    while typing.get_origin(annotation) is list:
        (annotation,) = typing.get_args(annotation)
    choices = None
    if typing.get_origin(annotation) is typing.Literal:
        choices = list(typing.get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, enum.Enum):
        choices = [member.value for member in annotation]
    return need(parameter.required, parameter.default) | true_traits(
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
    schemas, prefix = Schemas(document), settings.model_config["env_prefix"]
    schemas.facts["setting"] = {}
    for name, field in document["properties"].items():
        required = true_traits(required=name in document.get("required", ()))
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
    schemas = Schemas(document)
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
            required = true_traits(required=parameter.get("required"))
            schemas.add(f"{path}{STEP}{parameter['in']} {name}", parameter["schema"], True, **required)
        if body := operation.get("requestBody"):
            add_content(f"{path}{STEP}body", body, True, **true_traits(required=body.get("required")))
        for status, response in operation["responses"].items():
            if status >= "400" and response.get("content", {}) == usual:
                schemas.facts[path].setdefault("errors", []).append(int(status))
            else:
                add_content(f"{path}{STEP}{status}", response, False)
    return schemas.facts


def describe_nodes(descriptors):
    schemas = Schemas()
    for node in sorted(descriptors, key=lambda node: node.type):
        path = f"node {node.type}"
        schemas.facts[path] = {"version": node.version, **true_traits(any_inputs=node.dynamic_inputs)}
        for name, spec in node.inputs.items():
            traits = need(spec.required, spec.default) | true_traits(stream=spec.stream, optional=spec.optional)
            schemas.add(f"{path}{STEP}input {name}", spec.type, True, **traits)
        for name, spec in node.outputs.items():
            source = spec.source if spec.source in node.inputs else None
            traits = true_traits(kind=spec.kind, source=source, group=spec.group, collapse=spec.collapse)
            schemas.add(f"{path}{STEP}output {name}", spec.type, False, **traits)
    return schemas.facts


def describe():
    built_in = [known.descriptor for known in definitions.values() if known.function.__module__.startswith("flowq.")]
    return plain(
        describe_python({name: getattr(flowq, name) for name in flowq.__all__}, "flowq")
        | describe_commands(command_line)
        | _worker_switches()
        | describe_settings(Settings)
        | describe_http(create_app(*(MagicMock() for _ in inspect.signature(create_app).parameters)))
        | describe_nodes(built_in)
    )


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
