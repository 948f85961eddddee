"""A job's events. They are plain dicts with a "type", and docs/reference/events.md explains each field.

Durable events are committed with what they announce, and get a `job_seq`. Display events only pass through Redis.
Fields that are `NotRequired` in the first two classes are stamped when the event is recorded, so readers have them.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NotRequired, TypeAlias, TypedDict, cast

from flowq.protocol.job_defaults import JobStatus
from flowq.protocol.values import Frame, Values

if TYPE_CHECKING:
    from typing_extensions import TypeIs

NodeStatus: TypeAlias = Literal["running", "completed", "error", "cancelled"]
Severity: TypeAlias = Literal["info", "warning", "error"]


class _Durable(TypedDict, total=False):
    job_id: str
    workflow_id: str
    job_seq: int
    time: float


class _Display(TypedDict, total=False):
    job_id: str
    workflow_id: str
    after_seq: int
    """The durable event that it follows."""


class _NodeNames(TypedDict):
    node_id: str
    node_name: str
    node_type: str


class Position(TypedDict):
    """Which of a node's invocations."""

    key: Sequence[int]
    """Written as a tuple, and read back as a list."""
    chunk: NotRequired[int]


class JobUpdate(_Durable):
    type: Literal["job_update"]
    status: JobStatus
    run: int
    error: str | None
    failures: NotRequired[int]
    duration: NotRequired[float]


class NodeUpdate(_Durable, _NodeNames):
    """Only a node that has ended every key gives the counts and `result`."""

    type: Literal["node_update"]
    status: NodeStatus
    run: int
    error: NotRequired[str | None]
    done: NotRequired[int]
    failed: NotRequired[int]
    dropped: NotRequired[int]
    aborted: NotRequired[int]
    result: NotRequired[Frame | None]
    properties: NotRequired[Values]
    duration: NotRequired[float | None]
    seconds: NotRequired[float | None]
    cost: NotRequired[float | None]


class Lineage(TypedDict, total=False):
    lineage_done: list[str]
    """The single outputs that an invocation dropped."""
    lineage_scope_closed: dict[str, int]
    """How many children or chunks it made, by series."""


class GenerationComplete(_Durable, _NodeNames, Position, Lineage):
    type: Literal["generation_complete"]
    index: int
    attempt: int
    worker: str | None
    requested: NotRequired[float]
    started: NotRequired[float | None]
    seconds: NotRequired[float | None]
    """In the node. An event that an earlier flowq stored has none of these three."""
    outputs: Frame
    properties: Values
    frame: NotRequired[int]
    assets: NotRequired[list[int]]
    kept_from: NotRequired[int]
    """Where an update has moved or relabelled a result: the `job_seq` at which the job first had it."""


class ItemFailed(_Durable, _NodeNames, Position):
    type: Literal["item_failed"]
    inputs: Values
    error: str
    attempt: int
    run: int
    traceback: NotRequired[str]
    worker: NotRequired[str | None]
    requested: NotRequired[float]
    started: NotRequired[float | None]
    kept_from: NotRequired[int]
    """Where a redo or a retry has let it stand without running it: the `job_seq` of its first failure."""


class _OfNode(_Display, total=False):
    """A node gives the rest of the event, and the process that runs it adds these."""

    node_id: str
    node_name: str
    node_type: str
    key: Sequence[int]
    chunk: int
    attempt: int


class OutputUpdate(_OfNode):
    type: Literal["output_update"]
    output_name: str
    output_type: str
    value: Any
    metadata: Values
    disposition: Literal["replace", "append"]
    done: NotRequired[bool]


class NodeProgressUpdate(_OfNode):
    type: Literal["node_progress"]
    progress: float
    total: float


class LogUpdate(_OfNode):
    type: Literal["log_update"]
    content: str
    severity: Severity


class EdgeUpdate(_Display):
    type: Literal["edge_update"]
    edge_id: str
    status: Literal["active", "completed", "drained"]
    counter: int


class JobProgress(_Display):
    type: Literal["job_progress"]
    nodes: list[dict[str, Any]]
    """Each a `NodeProgress`, dumped."""
    waiting_for: list[str]
    rate: NotRequired[float | None]
    seconds_left: NotRequired[float | None]


DurableEvent: TypeAlias = JobUpdate | NodeUpdate | GenerationComplete | ItemFailed
NodeNotice: TypeAlias = OutputUpdate | NodeProgressUpdate | LogUpdate
DisplayEvent: TypeAlias = NodeNotice | EdgeUpdate | JobProgress
Event: TypeAlias = DurableEvent | DisplayEvent

PublicEvent: TypeAlias = dict[str, Any]
"""An event in the public API. Users annotate theirs as dicts, and type checkers take no TypedDict for one."""


def as_public(event: Event) -> PublicEvent:
    return cast(PublicEvent, event)


def is_durable(event: Event) -> "TypeIs[DurableEvent]":
    """Not by its type, so that a reader keeps its position across types that it does not know."""
    return "job_seq" in event


def last_seq(events: Iterable[Event], after: int) -> int:
    """The `job_seq` that a reader has reached, if it was at `after` before these events."""
    return max([after, *(event["job_seq"] for event in events if is_durable(event))])
