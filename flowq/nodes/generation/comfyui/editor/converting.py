"""Follows the editor's wires through reroutes, primitives, bypassed nodes and subgraphs, as its Export (API) does."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from flowq.nodes.generation.comfyui.editor.widgets import Inexact, Widgets, as_queued, described_inputs
from flowq.nodes.generation.comfyui.graph import Graph, Link, Place

Saved: TypeAlias = Mapping[str, Any]
"""A node or a graph as the editor saves it."""

_MUTED, _BYPASSED = 2, 4
_WAY_IN, _WAY_OUT = "-10", "-20"
"""The ids by which a subgraph's wires name its own inputs and outputs."""
_REROUTES = ("Reroute", "Reroute (rgthree)", "SetNode")
_EDITOR_ONLY = (*_REROUTES, "GetNode", "PrimitiveNode", "Note", "MarkdownNote")
_WIRELESS = ("Everywhere", "GlobalSeed", "GlobalSampler", "globalSeed")
"""Their scripts feed nodes to which they have no wire."""
_MOST_NODES = 20_000


class Value(NamedTuple):
    """What a wire brings that comes from no node."""

    value: Any
    is_typed_in: bool = False
    """A primitive types its value into the widget, where a subgraph's input goes past it."""


class Converted(NamedTuple):
    """The graph in API format, and where it may differ from the editor's own export."""

    graph: Graph
    faults: dict[str, str]
    """By node, why it is not exactly what the editor would send. That matters only if it is needed."""
    choices: list[Place]
    """The texts in which the editor would make a random choice."""


@dataclass(slots=True)
class _Scope:
    """The workflow itself, or one use of a subgraph in it."""

    saved: Saved
    prefix: str = ""
    outer: "tuple[_Scope, Saved] | None" = None
    """Where the node is that stands for this subgraph."""
    nodes: dict[str, Saved] = field(init=False)
    wires: dict[object, tuple[Link, Link]] = field(init=False)
    """By id: where each starts, and the node and position at which it ends."""

    def __post_init__(self) -> None:
        self.nodes = {str(node["id"]): node for node in self.saved["nodes"]}
        fields = ("id", "origin_id", "origin_slot", "target_id", "target_slot")
        rows = (
            row if isinstance(row, list) else [row[name] for name in fields]
            for row in self.saved.get("links") or ()
            if row
        )
        self.wires = {row[0]: (Link(str(row[1]), int(row[2])), Link(str(row[3]), row[4])) for row in rows}


def _wire_into(node: Saved, name: str) -> object:
    return next((each.get("link") for each in node.get("inputs") or () if each["name"] == name), None)


def _matches(one: object, other: object) -> bool:
    kinds = [set(str(each).lower().split(",")) for each in (one, other)]
    return bool(kinds[0] & kinds[1] or (kinds[0] | kinds[1]) & {"*", "", "comfy_matchtype_v3"})


class _Converter:
    """Converts one document into `result` as it is constructed."""

    def __init__(self, document: Saved, described: Mapping[str, Any]) -> None:
        self._described = described
        self._subgraphs = {each["id"]: each for each in (document.get("definitions") or {}).get("subgraphs", ())}
        self._inner: dict[str, _Scope] = {}
        self.result = Converted({}, {}, [])
        self._add_all(_Scope(document))

    def _add_all(self, scope: _Scope) -> None:
        for node in scope.nodes.values():
            if node.get("mode") in (_MUTED, _BYPASSED) or node["type"] in _EDITOR_ONLY:
                continue
            if len(self.result.graph) + len(self._inner) > _MOST_NODES:
                raise Inexact(f"it has more than {_MOST_NODES:,} nodes")
            if any(word in node["type"] for word in _WIRELESS):
                raise Inexact(f"node {scope.prefix}{node['id']} ({node['type']:.40}) feeds others without wires")
            if node["type"] in self._subgraphs:
                self._add_all(self._inside(scope, node))
            else:
                self._add(scope, node)

    def _inside(self, scope: _Scope, node: Saved) -> _Scope:
        if (prefix := f"{scope.prefix}{node['id']}:") not in self._inner:
            self._inner[prefix] = _Scope(self._subgraphs[node["type"]], prefix, (scope, node))
        return self._inner[prefix]

    def _widgets(self, node: Saved) -> Widgets:
        if node["type"] not in self._described:
            raise Inexact("is of a kind that the server does not have")
        wired = {each["name"] for each in node.get("inputs") or () if each.get("link") is not None}
        return Widgets(self._described[node["type"]], node.get("widgets_values"), wired)

    def _add(self, scope: _Scope, node: Saved) -> None:
        name, kind = f"{scope.prefix}{node['id']}", node["type"]
        title = node.get("title") or self._described.get(kind, {}).get("display_name") or kind
        inputs: dict[str, Any] = {}
        self.result.graph[name] = {"inputs": inputs, "class_type": kind, "_meta": {"title": title}}
        try:
            brought = {
                str(each["name"]): found
                for each in node.get("inputs") or ()
                if (found := self._source_of(scope, each.get("link"), each.get("type"))) is not None
            }
            wires = {each: list(found) for each, found in brought.items() if isinstance(found, Link)}
            inputs |= wires
            widgets = self._widgets(node)
            inputs |= widgets.values | {
                each: found.value for each, found in brought.items() if isinstance(found, Value)
            }
            inputs |= wires
            for each in widgets.inputs:
                if each.is_required and each.name not in inputs:
                    raise Inexact(f'gets nothing for "{each.name}", as when a node before it is muted')
                is_typed_in = getattr(brought.get(each.name), "is_typed_in", True)
                if (
                    each.options.get("dynamicPrompts")
                    and is_typed_in
                    and isinstance(text := inputs.get(each.name), str)
                ):
                    if (queued := as_queued(text)) is None:
                        self.result.choices.append(Place(name, each.name))
                    else:
                        inputs[each.name] = queued
        except Inexact as error:
            self.result.faults[name] = str(error)

    def _source_of(self, scope: _Scope, wire: object, kind: object) -> Link | Value | None:
        """What comes over a wire to an input of this type."""
        if wire not in scope.wires:
            return None
        start = scope.wires[wire][0]
        if scope.outer and start.node == _WAY_IN:
            return self._from_outside(scope, start.output)
        if (node := scope.nodes.get(start.node)) is None:
            return None
        if node["type"] == "PrimitiveNode":
            return Value(node["widgets_values"][0], is_typed_in=True) if node.get("widgets_values") else None
        if node.get("mode") == _MUTED:
            return None
        if node["type"] == "GetNode":
            return self._source_of_get(scope, node, kind)
        if node["type"] in _REROUTES:
            return self._source_of(scope, node["inputs"][0].get("link"), kind)
        if node.get("mode") == _BYPASSED:
            return self._source_of_bypassed(scope, node, start.output, kind)
        if node["type"] in self._subgraphs:
            inner = self._inside(scope, node)
            ways = [wire for wire, (_, end) in inner.wires.items() if end == Link(_WAY_OUT, start.output)]
            listed = [wire for wire in inner.saved["outputs"][start.output].get("linkIds", ()) if wire in ways]
            return self._source_of(inner, next(iter(listed or ways), None), kind)
        return Link(scope.prefix + start.node, start.output)

    def _source_of_get(self, scope: _Scope, node: Saved, kind: object) -> Link | Value | None:
        """KJNodes' Get takes what its Set of the same name is given."""
        name = node["widgets_values"][:1]
        setters = [
            each for each in scope.nodes.values() if each["type"] == "SetNode" and each["widgets_values"][:1] == name
        ]
        if len(setters) != 1:
            raise Inexact(f"is fed by node {node['id']} (Get), which has {len(setters)} Set nodes beside it")
        return self._source_of(scope, setters[0]["inputs"][0].get("link"), kind)

    def _sockets(self, node: Saved) -> list[tuple[str, object]]:
        """The names and types of all its inputs, in the editor's order. A file leaves out those it need not save."""
        saved = {each["name"]: each.get("type") for each in node.get("inputs") or ()}
        if node["type"] in self._subgraphs:
            return [(each["name"], each["type"]) for each in self._subgraphs[node["type"]]["inputs"]]
        described = described_inputs(self._described.get(node["type"], {}))
        wires = {each["name"]: each.get("type") for each in node.get("inputs") or () if "widget" not in each}
        return list((wires | {each.name: each.type for each in described if each.is_widget} | saved).items())

    def _source_of_bypassed(self, scope: _Scope, node: Saved, output: int, kind: object) -> Link | Value | None:
        """A bypassed node passes on the input opposite the output if that suits, or else the first that does."""
        sockets, own = self._sockets(node), node["outputs"][output].get("type")
        suits = [each for each in sockets if _matches(each[1], own) and _matches(each[1], kind)]
        opposite = sockets[output : output + 1]
        if kind in ("*", ""):
            found = opposite or sockets
        else:
            found = (
                [each for each in opposite if each in suits] or [each for each in sockets if each[1] == kind] or suits
            )
        return self._source_of(scope, _wire_into(node, found[0][0]), found[0][1]) if found else None

    def _from_outside(self, scope: _Scope, position: int) -> Link | Value | None:
        assert scope.outer
        (outer, node), socket = scope.outer, scope.saved["inputs"][position]
        if (wire := _wire_into(node, socket["name"])) in outer.wires:
            return self._source_of(outer, wire, socket["type"])
        return self._subgraph_value(scope, position)

    def _subgraph_value(self, scope: _Scope, position: int) -> Value | None:
        """The value that a subgraph's node shows for an input with no wire: its own, or else that of a node inside."""
        assert scope.outer
        node, sockets = scope.outer[1], scope.saved["inputs"]
        values = node.get("widgets_values") or []
        if (proxies := (node.get("properties") or {}).get("proxyWidgets")) is not None:
            names = [name if str(owner) == "-1" else None for owner, name, *_ in proxies]
        else:
            names = [each["name"] for at, each in enumerate(sockets) if values and any(self._inner_values(scope, at))]
        if values and len(values) != len(names):
            raise Inexact(f"is in a subgraph whose node {node['id']} has {len(values)} values for {len(names)} inputs")
        own = dict(zip(names, values, strict=False)).get(sockets[position]["name"])
        if proxies and any(value is not None for name, value in zip(names, values, strict=False) if name is None):
            raise Inexact(
                f"is in a subgraph whose node {node['id']} has values that versions of the editor read differently"
            )
        return next(self._inner_values(scope, position), None) if own is None else Value(own)

    def _inner_values(self, scope: _Scope, position: int) -> Iterator[Value]:
        """The saved values of the widgets that one of a subgraph's inputs feeds."""
        for wire in scope.saved["inputs"][position].get("linkIds", ()):
            node = scope.nodes.get(scope.wires[wire][1].node) if wire in scope.wires else None
            name = next((each["name"] for each in (node or {}).get("inputs") or () if each.get("link") == wire), None)
            if node and name and node["type"] in self._subgraphs:
                inner = self._inside(scope, node)
                at = [each["name"] for each in inner.saved["inputs"]].index(name)
                yield from filter(None, [self._subgraph_value(inner, at)])
            elif node and name and node["type"] not in _EDITOR_ONLY and self._has_widget(node, name):
                yield Value(self._saved_value(node, name))

    def _has_widget(self, node: Saved, name: str) -> bool:
        return any(each["name"] == name and "widget" in each for each in node["inputs"])

    def _saved_value(self, node: Saved, name: str) -> Any:
        try:
            return self._widgets(node).values.get(name)
        except Inexact as error:
            raise Inexact(f"takes a value from node {node['id']} ({node['type']:.40}), which {error}") from None


def convert(document: Saved, described: Mapping[str, Any]) -> Converted:
    """`described` is a server's /object_info. Raises Inexact for what spoils the whole graph."""
    try:
        return _Converter(document, described).result
    except RecursionError:
        raise Inexact("its wires or subgraphs run in a circle") from None
    except (LookupError, TypeError, ValueError, AttributeError):
        raise Inexact("it is damaged, or from a version of the editor that flowq does not know") from None
