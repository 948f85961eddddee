"""Puts one of flowq's nodes in the place of each hosted or older type, at submission, and says what that changes.

A job stores the result, so its events and records name what really ran.
"""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from flowq.graph.model import Edge, Graph, Node
from flowq.graph.nodetool.dialect import is_set
from flowq.graph.nodetool.substitute_types import RATIOS, RENAMES, Substitute, substitute_for
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import PROCEDURAL, model_name
from flowq.protocol.schedulers import scheduler_named
from flowq.protocol.values import Values

_CONDITIONING = "controlnet_conditioning_scale"


def _weights(saved: object) -> str:
    """NodeTool saves a repository and its file apart."""
    if isinstance(saved, dict) and saved.get("repo_id") and saved.get("path"):
        return f"{saved['repo_id']}/{saved['path']}"
    return model_name(saved)


def _lora(saved: Any) -> Any:
    if isinstance(saved, dict) and "lora" in saved:
        return {"id": _weights(saved["lora"]), "weight": saved.get("strength", 1.0)} if is_set(saved["lora"]) else ""
    return saved


def _sides(size: object) -> tuple[object, ...]:
    """The width and height of a size that is given in pixels."""
    if isinstance(size, dict) and size.keys() >= {"width", "height"}:
        return size["width"], size["height"]
    return tuple(map(int, sides.groups())) if (sides := re.fullmatch(r"(\d{1,5})x(\d{1,5})", str(size))) else ()


def _ratio(size: object) -> object:
    if named := re.fullmatch(r"(portrait|landscape)_(\d{1,2})_(\d{1,2})", str(size)):
        return ":".join(sorted(named.groups()[1:], key=int, reverse=named[1] == "landscape"))
    return RATIOS.get(str(size), size)


class _Substitution:
    """One node's. `model` is the job's `--model`, which serves such a generator even if it has a model of its own."""

    def __init__(self, node: Node, substitute: Substitute, descriptor: Descriptor, model: str | None) -> None:
        self._node, self._substitute, self._descriptor = node, substitute, descriptor
        self._renames = RENAMES[self._substitute.type]
        self._model = model if self._descriptor.engine else None
        self._ignored: dict[str, None] = {}

    def _input_for(self, saved: str) -> str | None:
        name = self._renames.get(saved, saved)
        is_the_hosts = name in ("model", "lora", "controlnet") and self._substitute.host
        # A scheduler is saved whether or not anyone chose it, and may not suit another model.
        is_the_models = (name == "scheduler" and self._model) or (name == "controlnet" and self._model == PROCEDURAL)
        return name if name in self._descriptor.inputs and not (is_the_hosts or is_the_models) else None

    def _setting(self, saved: str, value: Any) -> Values:
        """Empty for one that has no effect."""
        name = self._input_for(saved)
        if saved == _CONDITIONING and self._input_for("controlnet"):
            return {"engine_inputs": {f"pipeline.{saved}": value}}
        if name == "aspect_ratio" and (sides := _sides(value)):
            names = [self._renames.get(side, side) for side in ("width", "height")]
            return dict(zip(names, sides, strict=True))
        if name == "aspect_ratio":
            value = _ratio(value)
        elif name == "seed" and isinstance(value, str):
            with suppress(ValueError):
                value = int(value)
        elif name == "scale" and isinstance(value, str):
            with suppress(ValueError):
                value = float(value.strip("x"))
        elif name == "lora" and isinstance(value, list):
            value = list(filter(None, map(_lora, value)))
        elif name == "controlnet":
            value = _weights(value)
        elif name == "scheduler" and not scheduler_named(str(value)):
            return {}
        return {name: value} if name else {}

    def node(self, wired: Collection[str]) -> Node:
        node, host = self._node, self._substitute.host
        data: Values = {}
        # Of two that become one input, the type's own name counts: Qwen's CFG is its true_cfg_scale.
        for saved, value in sorted(node.data.items(), key=lambda pair: pair[0] not in self._renames):
            if is_set(value) and saved not in wired:
                setting = self._setting(saved, value)
                if not setting or any(data.get(name, each) != each for name, each in setting.items()):
                    self._ignored[saved] = None
                else:
                    data |= setting
        data = dict(self._substitute.defaults) | data
        if host:
            data["model"] = {"provider": host, "id": node.type.rpartition(".")[2]}
        elif self._model and data.pop("model", None):
            self._ignored["model"] = None
        return node.model_copy(update={"type": self._substitute.type, "data": data})

    def into(self, edge: Edge) -> Edge:
        """An edge whose value has no effect still says when the node runs, and how often."""
        if name := self._input_for(edge.target_handle):
            return edge.model_copy(update={"target_handle": name})
        self._ignored[edge.target_handle] = None
        return edge.model_copy(update={"target_handle": "", "edge_type": "order"})

    def warning(self) -> str:
        ignored = ", ".join(f'"{name:.60}"' for name in self._ignored)
        rest = f" These of its settings have no effect: {ignored}." if ignored else ""
        return f'Node "{self._node.id}": {self._node.type} runs as {self._substitute.type}.{rest}'


def with_substitutes(graph: Graph, descriptors: Mapping[str, Descriptor], model: str | None) -> tuple[Graph, list[str]]:
    """The graph and its warnings. A type that a pack defines is left to that pack."""
    if comfy := [node for node in graph.nodes if node.type.startswith("comfy.") and node.type not in descriptors]:
        raise FlowqError(
            f'The workflow is a ComfyUI graph in NodeTool\'s format ("{comfy[0].type}" and others), which flowq does '
            "not convert. Export the same graph from ComfyUI in API format, and use it as a model: "
            "flowq generate TABLE --model comfyui:FILE --comfyui URL"
        )
    found = {
        node.id: _Substitution(node, substitute, descriptors[substitute.type], model)
        for node in graph.nodes
        if (substitute := substitute_for(node.type)) and node.type not in descriptors
    }
    wired: dict[str, set[str]] = {node: set() for node in found}
    edges = []
    for edge in graph.edges:
        if edge.source in found and edge.source_handle == "image":
            edge = edge.model_copy(update={"source_handle": "output"})
        if edge.target in found and edge.edge_type == "data":
            wired[edge.target].add(edge.target_handle)
            edge = found[edge.target].into(edge)
        edges.append(edge)
    nodes = [found[node.id].node(wired[node.id]) if node.id in found else node for node in graph.nodes]
    return graph.model_copy(update={"nodes": nodes, "edges": edges}), [each.warning() for each in found.values()]
