"""What the coordinator and its slots say to each other. Every message starts with the protocol's version.

These are plain tuples: both ends are flowq, the version is checked, and they are the hot path.
"""

from itertools import starmap
from typing import Any, Final, Literal, NamedTuple, TypeAlias

from flowq.protocol.servers import ServerStatus
from flowq.protocol.signals import (
    ClosedSignal,
    DroppedSignal,
    FailureSignal,
    FrameSignal,
    NoticeSignal,
    ServerSignal,
    Signal,
    SubscribedSignal,
    SuccessSignal,
    UnstartedSignal,
    WeightsSignal,
)
from flowq.protocol.values import Trail, Values, pack, unpack

PROTOCOL: Final = 2
_READABLE = (1, PROTOCOL)
"""Of reports and claims, which outlive an upgrade in Redis. Protocol 2 only added fields, at their ends."""

SPILL_BYTES: Final = 1 << 20
"""A task or report that is larger leaves its content in the blob store, which suits large or slow transfers."""

NO_STORE: Final = "none"
"""In a heartbeat, in place of the identity of a blob store that the slot has not found."""


NEVER_BEGUN: Final = "never begun"
"""The `detail` of a task that its slot gives back whole."""


class TaskInvocation(NamedTuple):
    """One invocation, as a slot gets it."""

    trail: Trail
    input_hash: bytes
    attempt: int
    inputs: Values
    frames: int = 0
    """How many of a generator's frames are committed. This attempt must reproduce them, and does not send them."""
    digest: bytes = b""
    """The running hash of those frames."""
    asks: bool = False
    """The cache has a result for it. The slot answers with a `WeightsSignal`, if it can tell without running it."""
    seed: int | None = None
    """Its `Context.seed`, if a redo has given it a new one."""


class Task(NamedTuple):
    """One Celery message: some invocations of one node, for one slot."""

    id: str
    job: str
    seed: int
    node: str
    node_type: str
    key_length: int
    model: str
    timeout: float | None
    budget: float
    """Seconds after which the invocations that have not begun are handed back."""
    invocations: list[TaskInvocation]
    roots: tuple[str, ...] | None = None
    """The only folders from which it may load weights, if it is held to any."""
    batch: int = 0
    """The most invocations that one call may take, if that is to be fewer than its node allows."""
    spilled: str = ""
    """The blob that has its invocations, if they are too large for a message."""
    revision: str = ""
    """Of the node, as the slot announced it. A process that has another by now hands the task back."""
    weights: dict[str, str] | None = None
    """By name, the fingerprints of the weights with which its job has drawn. It must use no others."""
    suspect: bool = False
    """A server has gone away while it had its item, so the server gets nothing beside it."""


class Claim(NamedTuple):
    """What Redis keeps of a task until it has ended, so that a later leader can adopt it."""

    slot: str
    job: str
    node: str
    trails: list[Trail]
    attempts: list[int] = []  # noqa: RUF012
    """Of each trail. An earlier flowq leaves them out."""


Ending: TypeAlias = Literal["done", "crashed", "timeout", "revoked", "left"]

_SIGNALS: dict[str, type[Signal]] = {
    "frame": FrameSignal,
    "lineage_done": DroppedSignal,
    "lineage_scope_closed": ClosedSignal,
    "generation_complete": SuccessSignal,
    "failure": FailureSignal,
    "returned": UnstartedSignal,
    "notice": NoticeSignal,
    "weights": WeightsSignal,
    "subscribed": SubscribedSignal,
    "server": ServerSignal,
}
_KINDS = {signal: kind for kind, signal in _SIGNALS.items()}
"""On the wire, a signal's fields follow its kind."""


class Report(NamedTuple):
    """One entry on the stream of reports: some of a task's signals, its end, a slot's goodbye or a client's wake-up."""

    slot: str
    task: str
    job: str = ""
    node: str = ""
    signals: list[Signal] = []  # noqa: RUF012
    ending: Ending | None = None
    """Set in a task's last report. Items that it has not answered by then are the coordinator's again."""
    detail: str = ""
    seconds: float = 0.0
    """Spent on the items that succeeded, without loading."""
    succeeded: int = 0
    load_seconds: float = 0.0
    models: list[str] | None = None
    computed: bool = False
    """Its calls are over and the slot has gone on, but its results are still being stored. The ending follows.

    This report and the ending both have the measurements, from `seconds` on.
    """
    spilled: str = ""
    """The blob that has its signals, if they are too large for a message."""
    node_seconds: float = 0.0
    """In the node, also for the calls that failed."""
    slot_seconds: float = 0.0
    """From when the slot turned to it until its last call was over, with loading and waiting for I/O."""
    waited: float = 0.0
    """For how long the slot had had nothing to do before that."""
    batch: int = 0
    """The most invocations that one successful call took."""
    batch_limit: int = 0
    """If a batch ran out of memory: the size that the slot went on with."""
    memory_share: float = 0.0
    """Of its card's memory, the most that was in use during its calls. 0 where that is not known."""


START: Final = "0-0"
"""The cursor before every report."""

WAKE: Final = Report("", "")
"""From a client: the jobs table has changed."""

DRAINS_CHANGED: Final = Report("", "", detail="drains")


class SlotSeconds(NamedTuple):
    """Where a slot's time has gone since it started. At any moment exactly one of these grows."""

    busy: float = 0.0
    """In a node."""
    loading: float = 0.0
    line: float = 0.0
    """Waiting for Redis or the blob store: for a claim, for an input, or for room behind the call."""
    waiting: float = 0.0
    """For work."""


class Heartbeat(NamedTuple):
    """What a slot says about itself, several times a second."""

    boot: str
    """Differs each time the slot starts."""
    beat: int
    state: Literal["starting", "ready", "draining"]
    tags: list[str]
    vram_gb: float
    device: str
    catalog: str
    """Names the descriptors of the nodes that it has."""
    models: list[str]
    tasks: list[str]
    """Those that it holds: about to run, running, or being stored and reported."""
    storage: str
    """The identity of its blob store, or NO_STORE. Nothing while it starts."""
    peers: int
    """How many slots its worker has."""
    error: str
    seconds: SlotSeconds = SlotSeconds()
    lead: float = 0.0
    """How long a task needs from leaving the coordinator until it can begin here, with its inputs and its claim."""
    trouble: str = ""
    """Why its results are not getting stored."""
    price_per_hour: float | None = None
    download: tuple[str, float] | None = None
    """The weights that it waits for from the hub, and the part of them that has come."""
    servers: tuple[ServerStatus, ...] = ()
    reads_heic: bool = False
    exits_when_idle: bool = False
    """Its worker wants to know for how long no job has needed it."""


def encode(message: Task | Claim | Report | Heartbeat) -> bytes:
    if isinstance(message, Report):
        signals = [(_KINDS[type(signal)], *signal) for signal in message.signals]
        return pack([PROTOCOL, *message[:4], signals, *message[5:]])
    return pack([PROTOCOL, *message])


class OtherProtocol(ValueError):
    def __init__(self, version: object) -> None:
        super().__init__(f"it speaks protocol {version!r:.20}, and this flowq speaks {PROTOCOL}")


def _fields(data: bytes, readable: tuple[int, ...] = (PROTOCOL,)) -> list[Any]:
    version, *fields = unpack(data)
    if version not in readable:
        raise OtherProtocol(version)
    return list(fields)


def decode_task(data: bytes) -> Task:
    fields = _fields(data)
    fields[9] = [TaskInvocation(tuple(trail), *rest) for trail, *rest in fields[9]]
    return Task(*fields)


def decode_claim(data: bytes) -> Claim:
    slot, job, node, trails, *rest = _fields(data, _READABLE)
    return Claim(slot, job, node, list(map(tuple, trails)), *rest)


def decode_report(data: bytes) -> Report:
    fields = _fields(data, _READABLE)
    fields[4] = [_SIGNALS[kind](tuple(trail), *rest) for kind, trail, *rest in fields[4]]
    return Report(*fields)


def decode_heartbeat(data: bytes) -> Heartbeat:
    beat = Heartbeat(*_fields(data))
    servers = tuple(starmap(ServerStatus, beat.servers)) if beat.servers else ()
    return beat._replace(seconds=SlotSeconds(*beat.seconds), servers=servers)
