"""A workflow's form, for the OpenAPI document.

Nothing is validated with these models: `Graph.from_document` reads a workflow, and gives better errors. They describe
what that takes, which is more than `Graph` itself keeps: NodeTool's other spellings, nulls, and any further fields.
"""

from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from flowq.graph.model import Policy

_Name: TypeAlias = str | float
"""A number is read as its text."""


class _Open(BaseModel):
    model_config = ConfigDict(extra="allow", use_attribute_docstrings=True)


class WorkflowNode(_Open):
    id: _Name
    """Unique in its workflow."""
    type: _Name = Field(examples=["nodetool.image.TextToImage"])
    """One of those that `GET /api/nodes` lists, with their inputs and outputs."""
    name: _Name | None = None
    """What its results are called, in place of its id."""
    data: dict[str, Any] | None = None
    """By name, the values of the inputs that no edge feeds. A file is an upload, or a path in FLOWQ_ROOTS."""
    properties: Any = None
    """NodeTool's other name for `data`. An object here replaces that."""
    dynamic_properties: Any = None
    """NodeTool's. An object here is laid over `data`."""
    ui_properties: dict[str, Any] | None = None
    """For an editor. With `bypassed`, the node is left out."""
    flowq: Policy | None = None
    pinned: dict[str, Any] | None = None
    """From flowq's own clients: the files that they have read and uploaded for this node."""


class WorkflowEdge(_Open):
    id: _Name | None = None
    source: _Name
    """A node's id."""
    sourceHandle: _Name = ""
    """One of its outputs. Also spelled `source_handle`."""
    target: _Name
    targetHandle: _Name = ""
    """One of its inputs. Also spelled `target_handle`."""
    edge_type: Literal["data", "control", "order", ""] | None = "data"
    """A `control` edge fires its target for each event. An `order` edge only makes it wait."""


class WorkflowGraph(_Open):
    nodes: list[WorkflowNode]
    edges: list[WorkflowEdge] | None = None


class Workflow(_Open):
    """It has its `nodes` and `edges` itself, as flowq saves it, or under `graph`, as NodeTool does."""

    name: str | None = None
    nodes: list[WorkflowNode] = []
    edges: list[WorkflowEdge] | None = None
    graph: WorkflowGraph | None = None
    params: dict[str, Any] | None = None
    """Values for its input nodes, by name."""


WorkflowDocument: TypeAlias = Annotated[
    dict[str, Any], BeforeValidator(lambda document: document, json_schema_input_type=Workflow)
]
