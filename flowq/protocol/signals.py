"""What a slot says about single invocations. Signals travel inside a `tasks.Report`, as plain tuples.

A signal names its invocation by its trail and the hash of its inputs. Add fields only at the end, with a default.
"""

from typing import Literal, NamedTuple, TypeAlias

from flowq.protocol.events import NodeNotice
from flowq.protocol.models import Fingerprint
from flowq.protocol.values import Trail, Values

Fingerprints: TypeAlias = dict[str, Fingerprint]
"""By the name of a model or a LoRA. Each is a plain list once it is decoded."""

Cause: TypeAlias = Literal["node", "load", "lora", "memory", "storage", "device"]


class FrameSignal(NamedTuple):
    """A generator has yielded."""

    trail: Trail
    input_hash: bytes
    position: int
    digest: bytes
    """The running hash of its frames so far."""
    frame: bytes


class DroppedSignal(NamedTuple):
    trail: Trail
    input_hash: bytes
    handles: list[str]
    """The single outputs that no frame held."""


class ClosedSignal(NamedTuple):
    trail: Trail
    input_hash: bytes
    children: dict[str, int]
    """By series."""


class SuccessSignal(NamedTuple):
    """The node has returned, and the blobs that its outputs name are stored."""

    trail: Trail
    input_hash: bytes
    frames: int
    seeded: bool
    """It read its context's seed, or something that the seed is derived from."""
    outputs: bytes
    started: float | None = None
    """When its call began, in seconds since 1970 by the slot's clock."""
    seconds: float | None = None
    """In the node, without loading a model or waiting for an input. A batch's time is divided among its members."""
    of_job: bool = False
    """It read its job's id or channels, so the result is no other job's."""
    revision: str = ""
    """Of a cached node, as it ran."""
    weights: Fingerprints | None = None
    """Those with which a built-in generator drew it."""
    properties: Values | None = None
    """What only the slot knows of the call, such as which language model answered. They join its event's."""


class WeightsSignal(NamedTuple):
    """The slot has not run the invocation, and says with which weights it would."""

    trail: Trail
    input_hash: bytes
    weights: Fingerprints


class FailureSignal(NamedTuple):
    """An attempt has failed. From its `cause`, the coordinator's retry policy decides whether that costs a retry."""

    trail: Trail
    input_hash: bytes
    cause: Cause
    permanent: bool
    """A retry is pointless."""
    error: str
    traceback: str


Involvement: TypeAlias = Literal["", "sent", "running"]
"""How far an invocation had come when its server went: not to the server, perhaps to it, or into being run."""


class ServerSignal(NamedTuple):
    """The slot hands the invocation back, since its server is away or lacks something."""

    trail: Trail
    input_hash: bytes
    engine: str
    incident: int
    """Heartbeats that count fewer incidents are from before this."""
    error: str
    involvement: Involvement = ""
    lacks: list[tuple[str, str]] = []  # noqa: RUF012
    """The kind and name of each thing for which the server refused it."""


class UnstartedSignal(NamedTuple):
    """The slot hands the invocation back."""

    trail: Trail
    input_hash: bytes


class NoticeSignal(NamedTuple):
    """A display event. It names its invocation itself, so the first two fields are empty."""

    trail: Trail
    input_hash: bytes
    event: NodeNotice


class SubscribedSignal(NamedTuple):
    """The task's node does nothing but wait on a channel. It is repeated while that lasts, and names no invocation."""

    trail: Trail
    input_hash: bytes
    channel: str


Signal: TypeAlias = (
    WeightsSignal
    | FrameSignal
    | DroppedSignal
    | ClosedSignal
    | SuccessSignal
    | FailureSignal
    | ServerSignal
    | UnstartedSignal
    | NoticeSignal
    | SubscribedSignal
)
