"""python.md: every name in `flowq.__all__`, and the classes that those lead to, from signatures and docstrings."""

import inspect
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any

import flowq
from tools.reference.docstrings import link_to, literal, markdown_of
from tools.reference.markdown import WIDTH, blocks, bullets, code, paragraph
from tools.reference.members import Member, classes_in, members_of, own_doc, signature_of, type_text

_INTRODUCTION = """
This page lists flowq's whole public Python API: the names in `flowq.__all__`, and the objects that they return. Every
other module is internal. For an introduction, see [Write and test a node](../how-to/write-a-node.md) and
[Build and run a workflow from Python](../how-to/python-workflow.md).
"""
_GROUPS = {
    "Workflows": "run Workflow Result Image File",
    "Nodes": "node stream_node batch single iteration chunk forward aggregate Context Inputs Outputs Envelope "
    "NodeTester",
    "Clients": "Client JobHandle AsyncClient AsyncJobHandle View",
    "Engines": "EnginePlugin Engine ImageRequest Drawn ModelDefaults Fingerprint",
}
"""Exceptions go under "Errors and warnings", and any other name under "Records"."""
_CONSTRUCTED = ("Workflow", "NodeTester", "Client", "AsyncClient", "View", "Drawn", "ModelDefaults", "Fingerprint")
"""The classes of which users make instances. Only these are shown with their constructors."""
_OPAQUE = ("Batch", "Output")
"""Users only pass these on to a decorator."""
_ONLY = {"EnginePlugin": ("name", "tags", "takes", "recognises", "check", "weights", "identify", "load")}
"""The public members of a class whose others are for flowq's own use."""
_HIDDEN = {
    "Image.kind", "File.kind", "Costs.of", "RedoneJob.of", "ModelUsage.total", "Fingerprint.corrects",
    "LoadOptions.stamps", "LoadOptions.replacements",
}  # fmt: skip
"""Members that only flowq's own code has a use for."""
_ASYNC = "Async"


def public_members(cls: type) -> list[Member]:
    name = cls.__name__
    listed = (member for member in members_of(cls) if f"{name}.{member.name}" not in _HIDDEN)
    return [member for member in listed if member.name in _ONLY.get(name, [member.name])]


def _mentioned(thing: Any) -> Iterator[type]:
    """flowq's classes that a function, or a class's members, give or hold."""
    if not isinstance(thing, type):
        yield from classes_in(signature_of(thing).return_annotation)
        return
    for member in public_members(thing):
        yield from _mentioned(member.function) if member.function else classes_in(member.type)


def public_objects() -> dict[str, Any]:
    """By heading. A class that cannot be imported from `flowq` has no `flowq.` before its name."""
    found = {f"flowq.{name}": getattr(flowq, name) for name in flowq.__all__}
    pending = list(found.values())
    for thing in pending:
        for cls in _mentioned(thing):
            if cls not in pending and cls.__name__ not in _OPAQUE:
                pending.append(cls)
                if found.setdefault(cls.__name__, cls) is not cls:
                    raise LookupError(f"Two public classes are called {cls.__name__}. Rename one.")
    return found


def blocking_twin(cls: type) -> type | None:
    """The class of which this one is the asynchronous form."""
    return getattr(flowq, cls.__name__.removeprefix(_ASYNC)) if cls.__name__.startswith(_ASYNC) else None


def _parameters(signature: inspect.Signature) -> Iterator[str]:
    kinds = inspect.Parameter
    parameters = list(signature.parameters.values())
    for before, each, after in zip([None, *parameters], parameters, [*parameters[1:], None], strict=False):
        if each.kind is kinds.KEYWORD_ONLY and (before is None or before.kind < kinds.VAR_POSITIONAL):
            yield "*"
        stars = "*" if each.kind is kinds.VAR_POSITIONAL else "**" if each.kind is kinds.VAR_KEYWORD else ""
        annotation = "" if each.annotation is each.empty else f": {type_text(each.annotation)}"
        default = "" if each.default is each.empty else f" = {literal(each.default).replace('<factory>', '...')}"
        yield stars + each.name + annotation + default
        if each.kind is kinds.POSITIONAL_ONLY and (after is None or after.kind is not kinds.POSITIONAL_ONLY):
            yield "/"


def _call(name: str, function: Callable[..., Any]) -> str:
    signature = signature_of(function)
    start = f"{'async ' * inspect.iscoroutinefunction(function)}{name}("
    return _laid_out(start, list(_parameters(signature)), f") -> {type_text(signature.return_annotation)}")


def _laid_out(start: str, parameters: list[str], end: str) -> str:
    """On one line if it fits, and otherwise with as many parameters on each line as do."""
    if len(line := start + ", ".join(parameters) + end) <= WIDTH:
        return line
    lines = ["   "]
    for parameter in parameters:
        if len(lines[-1]) + len(parameter) + 2 > WIDTH:
            lines.append("   ")
        lines[-1] += f" {parameter},"
    return "\n".join([start, *lines, end])


def _attribute(member: Member) -> str:
    annotation = "" if member.type is inspect.Parameter.empty else f": {type_text(member.type)}"
    return f"`{member.name}{annotation}`{': ' if member.doc else ''}{member.doc}"


def _attributes(members: list[Member]) -> str:
    """Neighbours that have no description share a bullet."""
    lines = []
    for is_described, run in groupby(members, lambda member: bool(member.doc)):
        texts = list(map(_attribute, run))
        lines += texts if is_described else [", ".join(texts)]
    return bullets(lines)


def _method(cls: type, member: Member) -> str:
    assert member.function
    name = f"{cls.__name__}.{member.name}"
    shown = name if member.kind == "classmethod" else member.name
    return blocks(f"#### {name}", code(_call(shown, member.function), "python"), markdown_of(member.doc))


def _differences(cls: type, twin: type) -> list[str]:
    """An asynchronous class, by what sets it apart from the blocking one."""
    own, blocking = ({member.name: member for member in public_members(each)} for each in (cls, twin))
    methods = [member for member in own.values() if member.kind == "method" and member.name in blocking]

    def sentence(text: str, names: list[str]) -> str:
        return text.format(", ".join(f"`{name}`" for name in names)) if names else ""

    plain = [member for member in methods if not inspect.iscoroutinefunction(member.function)]
    iterators = [m.name for m in plain if m.function and "AsyncIterator" in _call("", m.function)]
    sentences = (
        f"It has the methods of {link_to(f'flowq.{twin.__name__}', f'`{twin.__name__}`')}, as coroutines.",
        sentence("These are asynchronous iterators instead: {}.", iterators),
        sentence("These are not awaited: {}.", [member.name for member in plain if member.name not in iterators]),
        sentence("It lacks {}.", [name for name in blocking if name not in own]),
    )
    others = [
        m for m in own.values() if m.function and (m.name not in blocking or m.doc not in ("", blocking[m.name].doc))
    ]
    return [paragraph(" ".join(sentences)), *(_method(cls, member) for member in others)]


def _class(heading: str, cls: type) -> list[str]:
    parts = [markdown_of(own_doc(cls))]
    if cls.__name__ in _CONSTRUCTED:
        parts.insert(0, code(_constructor(heading, cls), "python"))
    if twin := blocking_twin(cls):
        return parts + _differences(cls, twin)
    members = public_members(cls)
    if issubclass(cls, BaseException):
        base = cls.__bases__[0]
        known = f" Its `code` is {'`' + literal(vars(cls)['code']) + '`'}." if "code" in vars(cls) else ""
        return [*parts, paragraph(f"It is a subclass of `{base.__name__}`.{known}")]
    if (base := cls.__bases__[0]).__name__ in flowq.__all__:
        inherited = members_of(base)
        members = [member for member in members if member not in inherited]
        parts.append(f"It has the members of {link_to(f'flowq.{base.__name__}', f'`{base.__name__}`')}, and these:")
    methods = [member for member in members if member.kind in ("method", "classmethod")]
    attributes = [member for member in members if member not in methods]
    return [*parts, _attributes(attributes), *(_method(cls, member) for member in methods)]


def _constructor(heading: str, cls: type) -> str:
    if "def __init__" in inspect.getsource(cls):
        return _laid_out(f"{heading}(", list(_parameters(signature_of(vars(cls)["__init__"]))), ")")
    fields = inspect.signature(cls).parameters.values()  # Their types are listed below it.
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in fields])
    return _laid_out(f"{heading}(", [each.replace(" = ", "=") for each in _parameters(bare)], ")")


def _entry(heading: str, thing: Any) -> str:
    if isinstance(thing, type):
        return blocks(f"### {heading}", *_class(heading, thing))
    return blocks(f"### {heading}", code(_call(heading, thing), "python"), markdown_of(own_doc(thing)))


def render() -> str:
    objects = public_objects()
    groups = {title: [f"flowq.{name}" for name in names.split()] for title, names in _GROUPS.items()}
    rest = [heading for heading in objects if not any(heading in each for each in groups.values())]
    errors = [h for h in rest if isinstance(objects[h], type) and issubclass(objects[h], BaseException)]
    groups["Errors and warnings"] = sorted(errors, key=lambda heading: heading != "flowq.FlowqError")
    groups["Records"] = [heading for heading in rest if heading.startswith("flowq.") and heading not in errors]
    groups["Other objects"] = sorted(heading for heading in rest if not heading.startswith("flowq."))
    index = bullets(
        f"**{link_to(title, title)}:** " + ", ".join(link_to(h, f"`{h.removeprefix('flowq.')}`") for h in headings)
        for title, headings in groups.items()
    )
    notes = {"Other objects": "The functions and classes above return these. They cannot be imported from `flowq`."}
    sections = (
        blocks(f"## {title}", notes.get(title, ""), *(_entry(heading, objects[heading]) for heading in headings))
        for title, headings in groups.items()
    )
    return blocks("# Python API", markdown_of(_INTRODUCTION), index, *sections)
