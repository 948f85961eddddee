"""What an invocation knows about itself, and its access to the process that runs it."""

import base64
import hashlib
import io
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from flowq.protocol.values import Key, pack
from flowq.sdk.channels import Channels
from flowq.sdk.interfaces import Engine, Runtime
from flowq.sdk.media import Image

if TYPE_CHECKING:
    import PIL.Image

T = TypeVar("T")

_PROGRESS_INTERVAL = 0.1
_PREVIEW_INTERVAL = 0.5
_PREVIEW_SIZE = (256, 256)


def derive_seed(job_seed: int, node: str, key: Key, chunk: int | None) -> int:
    """32 bits, which every generator accepts. Stored jobs depend on this formula: never change it."""
    return int.from_bytes(hashlib.sha256(pack([job_seed, node, key, chunk])).digest()[:4])


class Context:
    """Passed to any node that has a parameter annotated with it. flowq makes these; nodes do not."""

    def __init__(
        self, runtime: Runtime, job: str, job_seed: int, node: str, key: Key, chunk: int | None, attempt: int
    ) -> None:
        self.job = job
        self.job_seed = job_seed
        self.node = node
        self.key = key
        self.chunk = chunk
        self.attempt = attempt
        """Counted from 1."""
        self._runtime = runtime
        self._batch: list[Context] | None = None
        self._seed_was_read = False
        self._next_progress = self._next_preview = 0.0

    @property
    def device(self) -> str:
        """The slot's device as torch names it."""
        return self._runtime.device

    @property
    def seed(self) -> int:
        """The same on every attempt, and different for each node, key and chunk."""
        self._seed_was_read = True
        return derive_seed(self.job_seed, self.node, self.key, self.chunk)

    @property
    def members(self) -> "list[Context]":
        """In a batched call, each invocation's own context, in the order of the lists. Otherwise just this one."""
        return self._batch or [self]

    @property
    def cancelled(self) -> bool:
        """True once the result is no longer wanted. Stop soon, and the slot keeps its loaded models."""
        return self._runtime.cancelled()

    @property
    def channels(self) -> Channels:
        return Channels(self._runtime, self.job)

    def model(self, name: str, load: Callable[[], T]) -> T:
        """The model of that name, loaded only if this slot does not hold it."""
        return self._runtime.model(name, load)

    def progress(self, done: float, total: float) -> None:
        """Call it as often as you like; at most ten a second are sent, and the last step always."""
        if (now := time.monotonic()) >= self._next_progress or done >= total:
            self._next_progress = now + _PROGRESS_INTERVAL
            self._runtime.notify(self, {"type": "node_progress", "progress": float(done), "total": float(total)})

    def preview(self, value: "Image | PIL.Image.Image | str") -> None:
        """Show unfinished work. At most two a second are sent, images as thumbnails, and none is stored."""
        if (now := time.monotonic()) >= self._next_preview:
            self._next_preview = now + _PREVIEW_INTERVAL
            shown = value if isinstance(value, str) else _thumbnail(value)
            self._runtime.notify(
                self, {"type": "output_update", "output_name": "preview", "value": shown, "disposition": "replace"}
            )

    def log(self, message: object, severity: Literal["info", "warning", "error"] = "info") -> None:
        self._runtime.notify(self, {"type": "log_update", "content": str(message), "severity": severity})


def engine_for(ctx: Context, model: Any) -> Engine:
    """The loaded engine of a model, for the built-in generator nodes."""
    return ctx._runtime.engine(model)


def batch_context(batch: list[Context]) -> Context:
    """The context that a batched call receives."""
    batch[0]._batch = batch
    return batch[0]


def seed_was_read(ctx: Context) -> bool:
    return ctx._seed_was_read


def _thumbnail(image: "Image | PIL.Image.Image") -> dict[str, str]:
    small = (image.to_pil() if isinstance(image, Image) else image).convert("RGB")
    small.thumbnail(_PREVIEW_SIZE)
    encoded = io.BytesIO()
    small.save(encoded, "jpeg")
    return {"type": "image", "uri": f"data:image/jpeg;base64,{base64.b64encode(encoded.getvalue()).decode()}"}
