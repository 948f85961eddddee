"""What goes into SQL and comes back, as plain values. The coordinator's core uses these, and knows no database."""

import functools
import json
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any, Final, NamedTuple, TypeAlias

from flowq.graph.model import Graph
from flowq.protocol.calls import OpenCalls
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.jobs import JobOrigin, Request
from flowq.protocol.values import Frame, Trail, pack, references_in, unpack

PARTIAL: Final = 0
DONE: Final = 1
BROKEN: Final = 2
"""An outcome's states. Only a generator's can be partial, or broken by a final failure."""

RETIRED: Final = 0
"""The `run` of an outcome that a finished run never reached. It is not current, but may spare a later run the work."""

SEEDED: Final = b"seeded"
"""The `digest` of a success that read its context's seed or key, unless its node is cached, whose key says that."""

Redraws: TypeAlias = Mapping[str, Mapping[bytes, int]]
"""The seeds that redos have given, by node and by one of `flowq.kernel.redraws.RedrawKeys`."""

ItemKey: TypeAlias = tuple[int, str, bytes]
"""A job's serial number, a node and an encoded trail."""

AFTER_DESCENDANTS: Final = b"\xff" * 5
"""An encoded trail with this added sorts after all its descendants."""


@functools.cache
def _trail_format(length: int) -> struct.Struct:
    return struct.Struct(f">{length}I")


def encode_trail(trail: Trail) -> bytes:
    """These sort as the trails do."""
    return _trail_format(len(trail)).pack(*trail)


def decode_trail(data: bytes) -> Trail:
    return _trail_format(len(data) // 4).unpack(data)


def storable(text: str) -> str:
    """PostgreSQL's text holds no NUL, and no database's holds half a surrogate pair."""
    return text.replace("\0", "\ufffd").encode(errors="replace").decode()


def unsaved(value: Any) -> Any:
    """A copy for a job to take in. An image that another job has marked as saved is not yet saved in this one."""
    copy = unpack(pack(value))
    for reference in references_in(copy):
        reference.pop("saved", None)
    return copy


@dataclass(frozen=True, slots=True)
class Pinned:
    """What a job runs: its workflow and its node types as they were fixed at submission. A row of `workflows`."""

    graph: Graph
    descriptors: Mapping[str, Descriptor]
    origin: JobOrigin

    def columns(self) -> tuple[bytes, str, bytes]:
        described = {name: found.model_dump(exclude_defaults=True) for name, found in self.descriptors.items()}
        return pack(unsaved(self.graph.document())), json.dumps(described), pack(self.origin)

    @classmethod
    def from_columns(cls, graph: bytes, descriptors: str, origin: bytes) -> "Pinned":
        described = {name: Descriptor.model_validate(found) for name, found in json.loads(descriptors).items()}
        return cls(Graph.model_validate(unpack(graph)), described, unpack(origin))


class ActiveJob(NamedTuple):
    """A queued or running job, as the leader lists them."""

    serial: int
    id: str
    request: Request | None
    owner: str | None
    options: str = ""
    """As JSON, which is read only when it has changed."""
    notifies: bool = False


class NodeRow(NamedTuple):
    """What a later leader or run must know of one node of a job."""

    node: str
    run: int
    status: str
    next_index: int
    proven: list[str]
    """The models with which it has succeeded."""
    started: float | None = None
    seconds: float | None = None
    cost: float | None = None


class Outcome(NamedTuple):
    """An invocation's committed success, or a generator's committed frames."""

    job: int
    node: str
    trail: bytes
    input_hash: bytes
    run: int
    state: int
    frames: int
    digest: bytes
    event: bytes | None
    """Its generation_complete, packed."""

    @property
    def outputs(self) -> Frame:
        return unpack(self.event)["outputs"] if self.event else {}


class CacheEntry(NamedTuple):
    """An outcome that may answer another invocation, with its packed frames."""

    outcome: Outcome
    frames: list[bytes]
    blobs: dict[str, int]
    """The sizes of those that its values refer to. It is a hit only if they are all there, and whole."""

    @classmethod
    def of(cls, outcome: Outcome, frames: list[bytes]) -> "CacheEntry":
        values = list(map(unpack, frames)) or outcome.outputs
        return cls(outcome, frames, {found["sha256"]: found["size"] for found in references_in(values)})


class Attempts(NamedTuple):
    """What an invocation has spent in one run."""

    attempts: int
    crashes: int
    final: bool


class Retirement(NamedTuple):
    """How far a finished run has come with retiring the rows of earlier runs that it did not use."""

    job: int
    run: int
    table: int = 0
    start: tuple[Any, ...] = ()
    """The key of that table's next row."""
    is_done: bool = False


TICKS: Final = 100
"""In a second of a timeline."""


class TimelineRow(NamedTuple):
    """Up to about an hour of one slot. It is written again as it grows."""

    began: float
    slot: str
    ended: float
    price_per_hour: float | None
    spans: bytes
    """Packed: a list of jobs' ids, and the spans. A span is its start and end in ticks since `began`, its job's place
    in that list, and its ticks in the order of `SlotSeconds`. The empty id stands for no job."""


@dataclass(slots=True)
class Changes:
    """Everything that one commit writes. A list that is named after a table has its rows, in column order."""

    events: list[tuple[int, int, str, bytes]] = field(default_factory=list)
    outcomes: list[tuple[int, str, bytes, bytes, int, int, int | None, int, bytes]] = field(default_factory=list)
    frames: list[tuple[int, str, bytes, int, bytes]] = field(default_factory=list)
    results: list[tuple[int, str, bytes, str, int, bytes]] = field(default_factory=list)
    failures: list[tuple[int, str, bytes, str, int, int, int, int | None]] = field(default_factory=list)
    assets: list[tuple[int, int, str, str, bytes, int, bool, bytes]] = field(default_factory=list)
    pairings: list[tuple[int, str, bytes, int, bytes]] = field(default_factory=list)
    nodes: list[tuple[int, str, int, str, int, bytes, float | None, float | None, float | None]] = field(
        default_factory=list
    )
    cache: list[tuple[bytes, int, str, bytes, bytes]] = field(default_factory=list)
    holdings: list[tuple[int, bytes]] = field(default_factory=list)
    descriptors: list[tuple[str, str]] = field(default_factory=list)
    timeline: list[TimelineRow] = field(default_factory=list)

    superseded: list[ItemKey] = field(default_factory=list)
    """Outcomes that no longer hold. They go, with their frames and assets, before the new rows come."""
    reached: list[tuple[int, int, str, bytes]] = field(default_factory=list)
    """A run, and the key of an earlier run's outcome that it has used."""
    reached_assets: list[tuple[int, int, str, str, bytes]] = field(default_factory=list)
    """A run, and the job, node, handle and trail of assets that it keeps."""
    retired_assets: list[tuple[int, str, str, bytes]] = field(default_factory=list)
    retirements: list[Retirement] = field(default_factory=list)
    aborted: list[tuple[int, int, OpenCalls]] = field(default_factory=list)
    """A job, a run that has stopped, and the calls that it leaves unfinished."""
    jobs: dict[int, dict[str, Any]] = field(default_factory=dict)
    """By serial, the columns to set."""
    notifies: bool = False
    """Set as it is written, if it stops a job that has an address to notify."""

    def remember(self, descriptor: Descriptor) -> None:
        """Add a node type to those that the farm has ever had."""
        self.descriptors.append((descriptor.type, json.dumps(descriptor.model_dump(exclude_defaults=True))))

    def __len__(self) -> int:
        return sum(map(len, _lists_of(self)))


_lists_of = attrgetter(*(each.name for each in fields(Changes) if each.name != "notifies"))
