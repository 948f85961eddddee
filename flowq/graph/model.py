"""A workflow as saved: NodeTool's format, read leniently and kept in one normal form."""

import json
import re
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from flowq.protocol.descriptors import DYNAMIC_OUTPUTS
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import OnError
from flowq.protocol.nesting import is_too_deep, too_deep

LONGEST_ID = 400
CONTROL = "__control__"
OUTPUT_TYPE = "nodetool.output.Output"
STREAM_TYPE = "flowq.input.Stream"
ANY_INPUT_TYPE = "flowq.input.Value"
LOOP_TYPE = "nodetool.control.Loop"
ENTRY_TYPE, ENTERED = "flowq.control.Enter", "__entered__"
"""The node that starts a subgraph for each key, and its output."""
SUBGRAPH_FIELDS = {
    "nodetool.workflows.subgraph.Subgraph": "graph",
    "nodetool.workflows.workflow_node.Workflow": "workflow_json",
}
"""The types that hold a workflow, with the input that has it."""

DECLARING_TYPES = (
    "nodetool.agents.Agent",
    "nodetool.agents.Extractor",
    "nodetool.generators.StructuredOutputGenerator",
)
"""Their declared outputs decide what they ask, so those are read as an input, which is in every hash."""

# NodeTool has moved these nodes twice. Those that flowq lacks keep their saved names, for errors and for packs.
_MOVED = re.compile(r"^(?:nodetool\.lib\.pillow|lib\.image)(?=\.enhance\.|\.draw\.(?:RenderText|Background)$)")


class Policy(BaseModel):
    """A node's "flowq" entry, which says how it runs and overrides the job's options."""

    model_config = ConfigDict(extra="forbid")

    tags: list[str] = []
    retries: int | None = Field(default=None, ge=0)
    timeout: float | None = Field(default=None, gt=0)
    on_error: OnError | None = None
    batch: int | None = Field(default=None, ge=1, le=256)
    """The most items in one call. Only a built-in generator goes beyond its type's own size."""


class Node(BaseModel):
    """One node of a saved workflow: its type, and the values that are saved for its inputs in `data`."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    id: str = Field(min_length=1, max_length=LONGEST_ID, pattern=r"^[^\x00]*$")
    type: str
    name: str | None = None
    data: dict[str, Any] = {}
    ui_properties: dict[str, Any] = {}
    flowq: Policy = Field(default_factory=Policy)
    pinned: dict[str, Any] = {}
    """Files that a constant or an input named, as they were at submission. They replace what its edge carries."""

    @model_validator(mode="before")
    @classmethod
    def _normalized(cls, saved: Any) -> Any:
        if not isinstance(saved, dict):
            return saved
        node = {field: value for field, value in saved.items() if value is not None}
        data = node["properties"] if isinstance(node.get("properties"), dict) else node.get("data", {})
        dynamic = node.get("dynamic_properties")
        if node.get(DYNAMIC_OUTPUTS) and node.get("type") in DECLARING_TYPES and isinstance(data, dict):
            data = data | {DYNAMIC_OUTPUTS: node[DYNAMIC_OUTPUTS]}
        return node | {"data": data | dynamic if isinstance(data, dict) and isinstance(dynamic, dict) else data}

    @field_validator("type")
    @classmethod
    def _current_name(cls, saved: str) -> str:
        return _MOVED.sub("lib.pillow", saved)

    @property
    def is_input(self) -> bool:
        return self.type.startswith("nodetool.input.") or self.type == ANY_INPUT_TYPE

    @property
    def is_constant(self) -> bool:
        return self.type.startswith("nodetool.constant.")

    @property
    def holds_workflow(self) -> bool:
        return self.type in SUBGRAPH_FIELDS and not self.ui_properties.get("bypassed")

    @property
    def names_itself(self) -> bool:
        return self.is_input or self.type in (OUTPUT_TYPE, STREAM_TYPE, "nodetool.workflows.base_node.Preview")

    @property
    def label(self) -> str:
        """What a parameter or a result calls this node."""
        return str((self.names_itself and self.data.get("name")) or self.name or self.id)


class Edge(BaseModel):
    """Leads an output of one node to an input of another."""

    model_config = ConfigDict(coerce_numbers_to_str=True, validate_by_name=True, serialize_by_alias=True)

    id: str | None = None
    source: str
    source_handle: str = Field(default="", alias="sourceHandle")
    target: str
    target_handle: str = Field(default="", alias="targetHandle")
    edge_type: Literal["data", "control", "order"] = "data"

    @field_validator("edge_type", mode="before")
    @classmethod
    def _data_when_null(cls, value: object) -> object:
        return value or "data"

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        """Its fields are all text. Copying them one by one would be a fifth of the time that checking a graph takes."""
        return self.model_copy()

    @property
    def name(self) -> str:
        return self.id or f"{self.source}:{self.source_handle}->{self.target}:{self.target_handle}"

    @property
    def leads_back(self) -> bool:
        """Whether it is a back edge, given that it ends at a Loop."""
        return self.edge_type == "data" and self.target_handle in ("next", "condition")


class Graph(BaseModel):
    """A workflow as data. It is what a file holds, what a job stores, and what the analysis reads."""

    name: str = ""
    nodes: list[Node] = []
    edges: list[Edge] = []
    params: dict[str, Any] = {}

    @classmethod
    def parse(cls, content: bytes, source: str) -> Self:
        """Read a file's content. `source` is what errors call the file."""
        return cls.from_document(_json_of(content, source), source)

    @classmethod
    def from_document(cls, document: object, source: str = "The workflow") -> Self:
        """Accepts a bare graph, or one under "graph" beside metadata or params."""
        outer = document if isinstance(document, dict) else {}
        graph = outer.get("graph", outer)
        if any(isinstance(entry, dict) and "class_type" in entry for entry in outer.values()):
            raise FlowqError(f"{source} is a ComfyUI workflow. Use it as a model, with --model comfyui:FILE.")
        if not isinstance(graph, dict) or "nodes" not in graph:
            raise FlowqError(f'{source} is not a workflow: it has no "nodes", at the top or under "graph".')
        if "links" in graph and "edges" not in graph:
            raise FlowqError(
                f'{source} has "links" and no "edges", like a ComfyUI file. Give a flowq or NodeTool workflow.'
            )
        fields = {"name": outer.get("name"), "params": outer.get("params"), "edges": graph.get("edges")}
        try:
            return cls.model_validate({"nodes": graph["nodes"]} | {name: v for name, v in fields.items() if v})
        except ValidationError as error:
            faults = error.errors()[:20]
            raise FlowqError(*(f"{source}: {_json_path(fault['loc'])}: {fault['msg']}." for fault in faults)) from None

    def document(self) -> dict[str, Any]:
        return {"edges": []} | self.model_dump(exclude_defaults=True) | ({} if self.nodes else {"nodes": []})


def _json_of(content: bytes, source: str) -> object:
    is_named_as_table = source.lower().endswith((".csv", ".tsv", ".txt", ".xlsx", ".parquet"))
    if is_named_as_table and b'"nodes"' not in content:
        raise FlowqError(f"{source} is not a workflow. To draw a table of prompts, use `flowq generate`.")
    if content.startswith((b"PK\3\4", b"\x89PNG", b"\xff\xd8\xff")):
        raise FlowqError(f"{source} is an archive or an image, not a workflow. Give the workflow's JSON file.")
    try:
        document = json.loads(content)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise FlowqError(
            f"{source} is not JSON: {error.msg.removesuffix(' at')} at {place}. {_remedy(error)}"
        ) from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise FlowqError(f"{source}, line {line}, is not valid {error.encoding.upper()}. Save it as UTF-8.") from None
    except RecursionError:
        raise too_deep(source) from None
    except ValueError:
        raise FlowqError(f"{source} holds too long a number. Write it as text.") from None
    if is_too_deep(document):
        raise too_deep(source)
    return document


def _remedy(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :].lstrip()
    if not after:
        return "The file is empty or cut off. Save it again."
    if after.startswith(("//", "/*", "#")):
        return "JSON has no comments. Remove it."
    if after.startswith("```"):
        return "Remove the ``` lines around it."
    if re.match(r",\s*[]}]", before[-1:] + after) or re.match(r",\s*[]}]", after):
        return "Remove the comma before the closing bracket."
    if "escape" in error.msg:
        return "Write each backslash twice, or use / in paths."
    return "Correct it there."


def _json_path(steps: tuple[int | str, ...]) -> str:
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps).lstrip(".")
