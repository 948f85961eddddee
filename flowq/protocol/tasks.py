"""What the coordinator and its slots say to each other. Every message starts with the protocol's version.

These are plain tuples: both ends are flowq, the version is checked, and they are the hot path.
"""

from typing import Any, Final, Literal, NamedTuple, TypeAlias

from flowq.protocol.values import Trail, pack, unpack

PROTOCOL: Final = 1


class Item(NamedTuple):
    """One invocation in a task."""

    trail: Trail
    input_hash: bytes
    attempt: int
    inputs: dict[str, Any]
    frames: int = 0
    """How many of a generator's frames are committed. This attempt must reproduce them, and does not send them."""
    digest: bytes = b""
    """The running hash of those frames."""


class Task(NamedTuple):
    id: str
    job: str
    seed: int
    node: str
    node_type: str
    key_length: int
    model: str
    timeout: float | None
    budget: float
    """Seconds after which the items that have not begun are handed back."""
    items: list[Item]
    roots: tuple[str, ...] | None = None
    """The only folders from which it may load weights, if it is held to any."""


# A signal is [kind, trail, input hash, ...], followed by what the comment names.
FRAME: Final = "frame"  # position, running hash, packed frame
LINEAGE_DONE: Final = "lineage_done"  # the single outputs that no frame held
SCOPE_CLOSED: Final = "lineage_scope_closed"  # the number of children, by series
GENERATION: Final = "generation_complete"  # number of frames, whether the seed was read, packed outputs
FAILURE: Final = "failure"  # cause, whether a retry is pointless, error, traceback
RETURNED: Final = "returned"  # nothing: the item was not begun
NOTICE: Final = "notice"  # a display-only event

Signal: TypeAlias = list[Any]
Cause: TypeAlias = Literal["node", "load", "memory", "storage"]
Ending: TypeAlias = Literal["done", "crashed", "timeout", "revoked", "left"]


class Report(NamedTuple):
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


WAKE: Final = Report("", "")
"""From a client: the jobs table has changed."""


class Heartbeat(NamedTuple):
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
    """Those that it is running."""
    storage: str
    """The identity of its blob store, or nothing while it cannot read that."""
    peers: int
    """How many slots its worker has."""
    error: str


def encode(message: Task | Report | Heartbeat) -> bytes:
    return pack([PROTOCOL, *message])


class OtherProtocol(ValueError):
    def __init__(self, version: object) -> None:
        super().__init__(f"it speaks protocol {version!r:.20}, and this flowq speaks {PROTOCOL}")


def _fields(data: bytes) -> list[Any]:
    version, *fields = unpack(data)
    if version != PROTOCOL:
        raise OtherProtocol(version)
    return list(fields)


def decode_task(data: bytes) -> Task:
    task = Task(*_fields(data))
    return task._replace(items=[Item(tuple(trail), *rest) for trail, *rest in task.items])  # type: ignore[arg-type]


def decode_report(data: bytes) -> Report:
    return Report(*_fields(data))


def decode_heartbeat(data: bytes) -> Heartbeat:
    return Heartbeat(*_fields(data))
