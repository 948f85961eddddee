"""Builds in Python the same graph that a workflow file holds."""

import json
import os
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from flowq.graph.aliases import ALIASES
from flowq.graph.model import ANY_INPUT_TYPE, CONTROL, LOOP_TYPE, OUTPUT_TYPE, Edge, Graph, Node, Policy
from flowq.graph.parameters import with_stale_pins
from flowq.graph.rewriting import without_subgraphs
from flowq.protocol.errors import FlowqError, PermanentError, suggestion
from flowq.protocol.jobs import OnError
from flowq.sdk.conversion import to_plain
from flowq.sdk.decorators import definition_on
from flowq.sdk.media import Image
from flowq.sdk.registry import definitions

_INPUT_TYPES: dict[type, str] = {
    str: "nodetool.input.StringInput",
    int: "nodetool.input.IntegerInput",
    float: "nodetool.input.FloatInput",
    bool: "nodetool.input.BooleanInput",
    Image: "nodetool.input.ImageInput",
}
_NESTED_SOURCE = "a node inside a dict or a nested list cannot become an edge. Give it as an input of its own."


@dataclass(frozen=True, slots=True)
class Source:
    """One output of a node in a workflow that is being built. Give it as another node's input to draw an edge.

    `source["handle"]` is another output of the same node.
    """

    _workflow: "Workflow"
    id: str
    """The node's id."""
    handle: str = "output"
    """The output's name."""

    def __getitem__(self, handle: str) -> "Source":
        if not isinstance(handle, str):
            raise TypeError('Choose an output by its name, as in node["index"].')
        return Source(self._workflow, self.id, handle)

    def set(self, /, **inputs: Any) -> Self:
        """Give the node more inputs. Unlike `Workflow.add`, this also takes one that is named `id`."""
        for handle, value in inputs.items():
            self._workflow._connect(self.id, handle, value)
        return self

    def configure(
        self,
        *,
        tags: Iterable[str] = (),
        retries: int | None = None,
        timeout: float | None = None,
        on_error: OnError | None = None,
        batch: int | None = None,
    ) -> Self:
        """Set how this node runs, overriding the job's options and those of its type.

        `tags` add to the type's. `batch` is the most items in a call, and only a built-in generator can exceed its
        type's own size.
        """
        try:
            listed = [tags] if isinstance(tags, str) else list(tags)
            policy = Policy(tags=listed, retries=retries, timeout=timeout, on_error=on_error, batch=batch)
        except ValidationError as error:
            raise FlowqError(*(f'Node "{self.id}": {e["loc"][0]}: {e["msg"]}.' for e in error.errors())) from None
        node = self._workflow._nodes[self.id]
        node.flowq = node.flowq.model_copy(update=policy.model_dump(exclude_defaults=True))
        return self


class Workflow:
    """A graph of nodes, [built in Python](workflows.md) or read from a file."""

    def __init__(self, name: str = "") -> None:
        self.name = name
        self._nodes: dict[str, Node] = {}
        self._edges: list[Edge] = []
        self._params: dict[str, Any] = {}
        self._folder: Path | None = None
        self._counts: Counter[str] = Counter()

    def add(self, type: str | Callable[..., Any], /, *, id: str | None = None, **inputs: Any) -> Source:
        """Add a node, by its decorated function or its [type name](builtin-nodes.md), and return its output.

        An input that is given a `Source`, or a list with some in it, becomes edges. Any other value is saved in the
        node. The result is the output named `output`, or else the function's first. For a type name with no such
        output, choose one with `["handle"]`.
        """
        handle = "output"
        if not isinstance(type, str):
            definition = definition_on(type)
            descriptor = definition.descriptor
            definition.refuse_unknown(name for name in inputs if name not in ALIASES.get(descriptor.type, ()))
            type = descriptor.type
            handle = handle if handle in descriptor.outputs else next(iter(descriptor.outputs), handle)
        node_id = self._new_id(default_id(type)) if id is None else id
        if not node_id:
            raise FlowqError("The id is empty. Give the node another, or leave id= out.")
        if taken := self._nodes.get(node_id):
            raise FlowqError(f'The id "{node_id}" is taken by a {taken.type} node. Give one of the two another id.')
        try:
            node = Node(id=node_id, type=type)
        except ValidationError as error:
            raise FlowqError(f"The id {node_id!r:.80} cannot be used: {error.errors()[0]['msg']}.") from None
        nodes, edges = len(self._nodes), len(self._edges)
        self._nodes[node.id] = node
        try:
            return Source(self, node.id, handle).set(**inputs)
        except FlowqError:  # In a notebook the workflow outlives the error, and must not keep half a node.
            del self._edges[edges:]
            while len(self._nodes) > nodes:
                self._nodes.popitem()
            raise

    def input(self, name: str, default: Any = ..., *, type: type | None = None) -> Source:
        """Add a parameter. Without a default, every job must give it.

        It is checked if `type`, or the default's type, is `str`, `int`, `float`, `bool` or `flowq.Image`.
        """
        node_type = _INPUT_TYPES.get(type or default.__class__, ANY_INPUT_TYPE)
        return self.add(node_type, id=self._new_id(name), name=name, **({} if default is ... else {"value": default}))

    def output(self, name: str, source: Source) -> None:
        """Make the values of `source` a result with that name."""
        self.add(OUTPUT_TYPE, id=self._new_id(f"output_{name}"), name=name, value=source)

    def each(self, items: Source | Iterable[Any]) -> Source:
        """Make an item of each element of a list."""
        if isinstance(items, str | bytes):
            raise FlowqError(f"{items!r:.80} is one value, not a list of items. Put it in a list.")
        return self.add("nodetool.control.ForEach", input_list=items if isinstance(items, Source) else list(items))

    def collect(self, items: Source) -> Source:
        """Gather each parent's items into a list, in order."""
        return self.add("nodetool.control.Collect", input_item=items)

    def zip(self, *sources: Source | Iterable[Any]) -> tuple[Source, ...]:
        """Pair the items of two or more iterations or lists by position. Returns one source for each."""
        return self._join("nodetool.control.Zip", sources)

    def cross(self, *sources: Source | Iterable[Any]) -> tuple[Source, ...]:
        """Make every combination of two or more iterations or lists. Returns one source for each.

        The last varies fastest, and all but the first are held in memory.
        """
        return self._join("nodetool.control.Cross", sources)

    def loop(self, initial: Any = None, *, max_iterations: int = 10, id: str | None = None) -> Source:
        """Start a [loop](../explanation/scopes.md#loops) for each item of `initial`, and return each pass's value.

        `loop["index"]` is the pass's number. Close the loop with `loop.set(next=result, condition=again)`. Then
        `loop["done"]` is the last pass's result.
        """
        return self.add(LOOP_TYPE, id=id, initial=initial, max_iterations=max_iterations)["value"]

    def order(self, before: Source, after: Source) -> None:
        """Make each item of `after` wait for `before`, and fail if that failed. No data flows."""
        self._edge(before, after.id, "", "order")

    def control(self, events: Source, node: Source) -> None:
        """Call `node` once for each [control event](../explanation/scopes.md#order-and-control-edges) on `events`."""
        self._edge(events, node.id, CONTROL, "control")

    def include(self, workflow: "Workflow", /, *, id: str | None = None, **inputs: Any) -> dict[str, Source]:
        """[Nest](workflows.md#nesting-workflows) a copy of another workflow, and return its outputs by name."""
        prefix = f"{id or self._new_id(workflow.name or 'nested')}/"
        inner = without_subgraphs(graph_of(workflow), definitions).model_copy(deep=True)
        known = {node.label for node in inner.nodes if node.is_input}
        if unknown := sorted(inputs.keys() - known):
            raise FlowqError(f'The nested workflow has no input "{unknown[0]}".{suggestion(unknown[0], known)}')
        if any(prefix + node.id in self._nodes for node in inner.nodes):
            raise FlowqError(f'A workflow is already nested as "{prefix[:-1]}". Give this one another id.')
        values = inner.params | inputs
        given = [node for node in inner.nodes if node.is_input and node.label in values]
        changed = {node.id for node in given if not _is_same(values[node.label], node.data.get("value"))}
        stale = with_stale_pins(inner.nodes, inner.edges, changed)
        ends = {node.id: node.label for node in inner.nodes if node.type == OUTPUT_TYPE}
        loops = {node.id for node in inner.nodes if node.type == LOOP_TYPE}
        fed = {edge.target for edge in inner.edges if not (edge.leads_back and edge.target in loops)}
        wired = [value for value in inputs.values() if isinstance(value, Source)]
        used = {edge.source for edge in inner.edges}
        outputs: dict[str, Source] = {}
        for edge in inner.edges:
            if edge.target in ends and edge.edge_type == "data":
                outputs[ends[edge.target]] = Source(self, prefix + edge.source, edge.source_handle)
            if edge.target not in ends or edge.target in used:
                moved = {"id": None, "source": prefix + edge.source, "target": prefix + edge.target}
                self._edges.append(edge.model_copy(update=moved))
        for node in inner.nodes:
            if node.id in ends and node.id not in used:
                continue
            label, is_root = node.label, node.id not in fed
            if node.id in stale:
                node.pinned = {}
            node.id = prefix + node.id
            self._nodes[node.id] = node
            if node.is_input or node.type == OUTPUT_TYPE:
                node.name, node.data["name"] = None, prefix + label
            if node.is_input and label in values:
                self._connect(node.id, "value", values[label])
            # Its own sources start anew under each outer key, so that its Collect and Cross stay inside that key.
            for source in wired if is_root else ():
                self.order(source, Source(self, node.id))
        return outputs

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the workflow as a JSON file."""
        document = graph_of(self).document()
        if self._params:
            document = {"name": document.pop("name", ""), "params": document.pop("params"), "graph": document}
        try:
            text = json.dumps(document, indent=2)
        except TypeError:
            raise FlowqError("The workflow holds bytes, which JSON cannot. Give the path of a file instead.") from None
        Path(path).write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a workflow file, flowq's or NodeTool's. Its relative paths start beside that file."""
        try:
            graph = Graph.parse(Path(path).read_bytes(), str(path))
        except OSError as error:
            raise FlowqError(f"The workflow {path} cannot be read: {error.strerror}. Check the path.") from None
        workflow = cls(graph.name or Path(path).stem)
        workflow._nodes = {node.id: node for node in graph.nodes}
        if len(workflow._nodes) < len(graph.nodes):
            repeated = Counter(node.id for node in graph.nodes).most_common(1)[0][0]
            raise FlowqError(f'{path}: several nodes have the id "{repeated}". Give each its own.')
        workflow._edges, workflow._params, workflow._folder = graph.edges, graph.params, Path(path).absolute().parent
        return workflow

    def _new_id(self, stem: str) -> str:
        while True:
            self._counts[stem] += 1
            if (node_id := stem if self._counts[stem] == 1 else f"{stem}_{self._counts[stem]}") not in self._nodes:
                return node_id

    def _join(self, node_type: str, sources: tuple[Source | Iterable[Any], ...]) -> tuple[Source, ...]:
        if len(sources) < 2:
            raise FlowqError("A join needs at least two sources.")
        handles = ["left", "right", *(f"side_{number}" for number in range(3, len(sources) + 1))]
        sides = [source if isinstance(source, Source) else self.each(source) for source in sources]
        node = self.add(node_type).set(**dict(zip(handles, sides, strict=True)))
        return tuple(node[handle] for handle in handles)

    def _connect(self, node_id: str, handle: str, value: Any) -> None:
        sources = list(value) if isinstance(value, list | tuple) else [value]
        if any(isinstance(source, Source) for source in sources):
            for source in sources:
                constant = not isinstance(source, Source)
                self._edge(
                    self.add("nodetool.control.Reroute", input_value=source) if constant else source, node_id, handle
                )
            return
        try:
            self._nodes[node_id].data[handle] = to_plain(value, None)
        except PermanentError as error:
            fault = _NESTED_SOURCE if _holds_source(value) else error
            raise FlowqError(f'Node "{node_id}", input "{handle}": {fault}') from None

    def _edge(self, source: Source, target: str, handle: str, edge_type: str = "data") -> None:
        if source._workflow is not self:
            raise FlowqError(f'Node "{source.id}" belongs to another workflow. Nest that one with include().')
        fields = {"source": source.id, "sourceHandle": source.handle, "target": target, "targetHandle": handle}
        self._edges.append(Edge.model_validate(fields | {"edge_type": edge_type}))


def default_id(node_type: str) -> str:
    """The id of the first node of this type that is given none."""
    return node_type.rpartition(".")[2].lower()


def _is_same(given: Any, saved: Any) -> bool:
    """The types come first, since an array's == gives no truth value."""
    return type(given) is type(saved) and bool(given == saved)


def _holds_source(value: Any, levels: int = 8) -> bool:
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return isinstance(value, Source) or (levels > 0 and any(_holds_source(part, levels - 1) for part in parts))


def graph_of(workflow: Workflow) -> Graph:
    nodes = list(workflow._nodes.values())
    return Graph(name=workflow.name, nodes=nodes, edges=workflow._edges, params=workflow._params)


def folder_of(workflow: Workflow) -> Path | None:
    """Where its file lies, which is where its relative paths start."""
    return workflow._folder
