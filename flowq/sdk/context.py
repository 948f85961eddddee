"""What an invocation knows about itself, and its access to the process that runs it."""

import base64
import hashlib
import io
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, cast

from flowq.protocol.descriptors import ContextScope
from flowq.protocol.events import OutputUpdate
from flowq.protocol.values import Key, pack
from flowq.sdk.channels import Channels
from flowq.sdk.engines.interface import Engine, EngineUsage, LoadOptions
from flowq.sdk.images.colour import in_eight_bits
from flowq.sdk.interfaces import MeasuringRuntime, NextCall, ProcessingRuntime, Processor, QueueingRuntime, Runtime
from flowq.sdk.media import Image

if TYPE_CHECKING:
    import PIL.Image

T = TypeVar("T")

_PROGRESS_INTERVAL = 0.1
_PREVIEW_INTERVAL = 0.5
_PREVIEW_SIZE = (256, 256)
_OF_JOB = frozenset({"job", "channels"})
_OF_ITEM = frozenset({"job_seed", "node", "key", "chunk"})


def derive_seed(job_seed: int, node: str, key: Key, chunk: int | None) -> int:
    """32 bits, which every generator accepts. Stored jobs depend on this formula: never change it."""
    return int.from_bytes(hashlib.sha256(pack([job_seed, node, key, chunk])).digest()[:4])


def scope_of(reads: Iterable[str]) -> ContextScope:
    """What a result may depend on, if its node has read these attributes of its context.

    `attempt` and `device` do not count: any attempt on any slot may give an item's result.
    """
    names = set(reads)
    return "job" if names & _OF_JOB else "item" if names & _OF_ITEM else ""


class _Tracked(Generic[T]):
    """An attribute of a Context that records being read, since a cached result may then depend on it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name, self._field = name, f"_{name}"

    def __get__(self, ctx: "Context", owner: type | None = None) -> T:
        if ctx is None:
            return self
        ctx._reads.add(self._name)
        value: T = getattr(ctx, self._field)
        return value

    def __set__(self, ctx: "Context", value: T) -> None:
        setattr(ctx, self._field, value)


class Context:
    """What a running node knows about its item, and its way to load models and report progress.

    flowq passes one to any node that has a parameter annotated with this class. In a test, `flowq.NodeTester` does.
    """

    job = _Tracked[str]()
    """The job's id."""
    job_seed = _Tracked[int]()
    """The job's seed, which `--seed` sets."""
    node = _Tracked[str]()
    """The node's id in the workflow."""
    key = _Tracked[Key]()
    """The item's key, such as `(3, 0)`."""
    chunk = _Tracked[int | None]()
    """The chunk's position, if the node is called for each chunk of an item."""
    attempt: int
    """Which attempt at the item this is, counted from 1."""
    _redone_seed: int | None = None

    def __init__(
        self, runtime: Runtime, job: str, job_seed: int, node: str, key: Key, chunk: int | None, attempt: int
    ) -> None:
        self._job, self._job_seed, self._node, self._key, self._chunk = job, job_seed, node, key, chunk
        self.attempt = attempt
        self._runtime = runtime
        self._batch: list[Context] | None = None
        self._reads: set[str] = set()
        self._next_progress = self._next_preview = 0.0

    @property
    def device(self) -> str:
        """The slot's device as torch names it, such as `"cuda"` or `"cpu"`."""
        return self._runtime.device

    @property
    def seed(self) -> int:
        """A 32-bit seed for this item, derived from the job's seed, the node's id, the key and the chunk.

        It is the same on every attempt. A [redo](redo.md) gives its item a new one.
        """
        self._reads.add("seed")
        if self._redone_seed is not None:
            return self._redone_seed
        return derive_seed(self._job_seed, self._node, self._key, self._chunk)

    @property
    def members(self) -> "list[Context]":
        """In a batched call, each item's own context, in the order of the input lists. Otherwise only this one."""
        return self._batch or [self]

    @property
    def cancelled(self) -> bool:
        """True once the result is no longer wanted. If the node then returns soon, its slot keeps its loaded models."""
        return self._runtime.cancelled()

    @property
    def channels(self) -> Channels:
        """The job's named [channels](writing-nodes.md#channels)."""
        return Channels(self._runtime, self.job)

    def model(self, name: str, load: Callable[[], T]) -> T:
        """Return the model of that name. `load()` is called only if this slot does not hold the model already."""
        return self._runtime.model(name, load)

    def progress(self, done: float, total: float) -> None:
        """Report progress. Call it as often as you like: at most ten reports a second are sent, and always the last."""
        if (now := time.monotonic()) >= self._next_progress or done >= total:
            self._next_progress = now + _PROGRESS_INTERVAL
            self._runtime.notify(self, {"type": "node_progress", "progress": float(done), "total": float(total)})

    def preview(self, value: "Image | PIL.Image.Image | str") -> None:
        """Show unfinished work. At most two previews a second are sent, images as thumbnails, and none is stored."""
        if (now := time.monotonic()) >= self._next_preview:
            self._next_preview = now + _PREVIEW_INTERVAL
            shown = value if isinstance(value, str) else _thumbnail(value)
            event: OutputUpdate = {
                "type": "output_update",
                "output_name": "preview",
                "output_type": "str" if isinstance(value, str) else "image",
                "value": shown,
                "metadata": {},
                "disposition": "replace",
            }
            self._runtime.notify(self, event)

    def log(self, message: object, severity: Literal["info", "warning", "error"] = "info") -> None:
        """Send a line to those who watch the job. A slot also writes it to its own log."""
        self._runtime.notify(self, {"type": "log_update", "content": str(message), "severity": severity})


_warned: "weakref.WeakKeyDictionary[Runtime, deque[tuple[str, str]]]" = weakref.WeakKeyDictionary()


def warn_once(ctx: Context, message: str) -> None:
    """For what a built-in node would otherwise say of every item. A slot says it once for each job."""
    said = _warned.setdefault(ctx._runtime, deque(maxlen=100))
    if (ctx._job, message) not in said:
        said.append((ctx._job, message))
        ctx.log(message, "warning")


def engine_for(ctx: Context, model: Any, options: LoadOptions) -> Engine:
    """The loaded engine of a model, for the built-in generator nodes."""
    return ctx._runtime.engine(model, options)


def processor_for(ctx: Context, kind: str, weights: str) -> Processor:
    """The loaded model of that path or hub id, for the built-in processor nodes."""
    return cast(ProcessingRuntime, ctx._runtime).processor(kind, weights)


def usage_of(ctx: Context, model: Any, options: LoadOptions) -> EngineUsage:
    """The memory and time taken by an engine that `engine_for` has loaded."""
    return cast(MeasuringRuntime, ctx._runtime).usage(model, options)


def next_call(ctx: Context) -> NextCall | None:
    """The call that the slot will make after this one, as the same object each time. Only a slot knows of one."""
    return ctx._runtime.next_call() if isinstance(ctx._runtime, QueueingRuntime) else None


def untimed(ctx: Context) -> AbstractContextManager[None]:
    """For a wait that does not count towards the item's timeout."""
    return ctx._runtime.untimed() if isinstance(ctx._runtime, QueueingRuntime) else nullcontext()


def batch_context(batch: list[Context]) -> Context:
    """The context that a batched call receives."""
    batch[0]._batch = batch
    return batch[0]


def reseeded(ctx: Context, seed: int | None) -> Context:
    """Give the context the seed that a redo has chosen for its invocation, if any."""
    ctx._redone_seed = seed
    return ctx


def seed_was_read(ctx: Context) -> bool:
    """Whether the node has read its seed, or one of the attributes from which the seed is derived."""
    return bool(ctx._reads) and not ctx._reads <= _OF_JOB


def job_was_read(ctx: Context) -> bool:
    return "job" in ctx._reads


def place_of(ctx: Context) -> tuple[str, str, Key, int | None]:
    """Its job, node, key and chunk, for flowq's own use, which does not count as the node reading them."""
    return ctx._job, ctx._node, ctx._key, ctx._chunk


def _thumbnail(image: "Image | PIL.Image.Image") -> dict[str, str]:
    small = in_eight_bits(image.to_pil() if isinstance(image, Image) else image).convert("RGB")
    small.thumbnail(_PREVIEW_SIZE)
    encoded = io.BytesIO()
    small.save(encoded, "jpeg")
    return {"type": "image", "uri": f"data:image/jpeg;base64,{base64.b64encode(encoded.getvalue()).decode()}"}
