"""What a node may reach outside itself. Workers and the coordinator each supply these."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple, Protocol, TypeVar, runtime_checkable

from flowq.protocol.events import NodeNotice
from flowq.protocol.values import BlobReference
from flowq.sdk.engines.interface import Engine, EngineUsage, LoadOptions

if TYPE_CHECKING:
    import PIL.Image

    from flowq.sdk.context import Context

T = TypeVar("T")


class Blobs(Protocol):
    """Files named by the SHA-256 of their content."""

    def put(self, data: bytes) -> str: ...

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        """Store the rest of a file; return its hash and size."""

    def open(self, sha256: str) -> BinaryIO:
        """A seekable reader. Raises FileNotFoundError when there is no such blob."""

    def touch(self, sha256: str) -> bool:
        """Whether the blob exists. If so it counts as just written, which shields it from pruning."""


class Files(Protocol):
    """The submitter's files, while a workflow is being pinned. Every method raises FlowqError with the remedy."""

    def note(self, text: str) -> None:
        """Warn the submitter of something in a file."""

    def locate(self, path: str) -> Path:
        """An existing file or folder that the job may read: beside the workflow, or else from the working folder."""

    def pin(self, path: Path, *, listed: bool = False) -> BlobReference:
        """The reference to a File with this content. The job will not see later changes.

        One that is `listed`, in the `listing` of a Rows node, takes no memory meanwhile, and cannot be opened.
        """

    def keep_lines(self, lines: Iterable[bytes], name: str) -> BlobReference:
        """As `keep`, for more data than should be in memory."""

    def keep(self, data: bytes, name: str) -> BlobReference:
        """The reference to a File that holds this data."""

    def open(self, sha256: str) -> BinaryIO:
        """The content of a File that is pinned. Raises FileNotFoundError when there is none."""


class Processed(NamedTuple):
    picture: "PIL.Image.Image"
    notes: Sequence[str] = ()
    """Sentences for the manifest."""


class Processor(Protocol):
    """A loaded upscaler, background remover or depth estimator."""

    size_bytes: int

    def process(self, picture: "PIL.Image.Image", ctx: "Context", scale: float | None = None) -> Processed:
        """Only an upscaler takes a `scale`."""


class ProcessingRuntime(Protocol):
    """A `Runtime` that loads processors, as only a slot's does."""

    def processor(self, kind: str, weights: str) -> Processor: ...


class ChannelLog(Protocol):
    """The messages of a job's named channels, kept for as long as the job's run lasts."""

    def append(self, job: str, channel: str, message: bytes) -> None: ...

    def read(self, job: str, channel: str, after: int, wait: float) -> list[tuple[int, bytes]]:
        """Messages numbered from 1, later than `after`. Waits up to `wait` seconds for the first."""


class MeasuringRuntime(Protocol):
    """A `Runtime` that measures its engines, as only a slot's does."""

    def usage(self, model: Any, options: LoadOptions) -> EngineUsage: ...


@dataclass(frozen=True, slots=True, eq=False)
class NextCall:
    """The call of a generator that a slot will make after the one that is running, unless it hands that back."""

    node_type: str
    arguments: Mapping[str, Any]
    """One invocation's, with the defaults."""
    ctx: "Context"


@runtime_checkable
class QueueingRuntime(Protocol):
    """What a slot's `Runtime` offers an engine that queues its work on a server."""

    def next_call(self) -> NextCall | None: ...

    def untimed(self) -> AbstractContextManager[None]: ...


class Runtime(Protocol):
    """What a `Context` needs of the process in which its node runs: a slot, the coordinator or a test."""

    device: str
    blobs: Blobs
    channels: ChannelLog

    def model(self, name: str, load: Callable[[], T]) -> T: ...

    def engine(self, model: Any, options: LoadOptions) -> Engine:
        """`model` is a name, or a dict that describes a model."""

    def notify(self, ctx: "Context", event: NodeNotice) -> None:
        """Pass on a display-only event. It may be lost."""

    def cancelled(self) -> bool: ...
