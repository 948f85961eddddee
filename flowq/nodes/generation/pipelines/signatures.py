"""The arguments of diffusers' pipelines, read from its source: importing it would take seconds, and needs torch."""

import ast
import functools
import importlib.util
import inspect
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

_PRODUCTS = {"frames": "video", "video": "video", "videos": "video", "audios": "sound", "sequences": "text"}


class Parameter(NamedTuple):
    default: Any
    """None too where it is not a plain value."""
    annotation: str
    required: bool


class Signature(NamedTuple):
    parameters: dict[str, Parameter]
    makes: str = ""
    """What it makes, if that is not images."""


@functools.cache
def _files() -> dict[str, Path]:
    """The module of each pipeline class in the diffusers that is installed here."""
    spec = importlib.util.find_spec("diffusers")
    files: dict[str, Path] = {}
    for file in sorted(Path(spec.origin).parent.glob("pipelines/**/pipeline_*.py")) if spec and spec.origin else ():
        files |= {name.decode(): file for name in re.findall(rb"\nclass (\w+)\(", file.read_bytes())}
    return files


@functools.cache
def read_signature(pipeline: str) -> Signature | None:
    """Of calling the class of that name. None if diffusers is not installed, or has no such class."""
    if (file := _files().get(pipeline)) is None:
        return None
    classes = (node for node in ast.parse(file.read_bytes()).body if isinstance(node, ast.ClassDef))
    members = (member for node in classes if node.name == pipeline for member in node.body)
    call = next((each for each in members if isinstance(each, ast.FunctionDef) and each.name == "__call__"), None)
    if call is None:
        return None
    positional = call.args.args[1:]
    defaults = [*[None] * (len(positional) - len(call.args.defaults)), *call.args.defaults, *call.args.kw_defaults]
    parameters = {
        each.arg: Parameter(_value(default), ast.unparse(each.annotation) if each.annotation else "", default is None)
        for each, default in zip([*positional, *call.args.kwonlyargs], defaults, strict=True)
    }
    returned = (node.value for node in ast.walk(call) if isinstance(node, ast.Return))
    fields = [keyword.arg or "" for value in returned if isinstance(value, ast.Call) for keyword in value.keywords]
    return Signature(parameters, next((_PRODUCTS[field] for field in fields if field in _PRODUCTS), ""))


def _value(default: ast.expr | None) -> Any:
    with suppress(ValueError):
        return default and ast.literal_eval(default)
    return None


def signature_of(pipeline: object) -> Signature:
    """For a loaded pipeline whose class is not diffusers' own."""
    assert callable(pipeline)
    parameters = {
        name: Parameter(None if each.default is each.empty else each.default, "", each.default is each.empty)
        for name, each in inspect.signature(pipeline).parameters.items()
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }
    return Signature(parameters, "video" if "num_frames" in parameters else "")
