"""What nodes reach through their Context when the kernel itself runs them."""

from collections.abc import Callable
from typing import Any, TypeVar

from flowq.protocol.errors import PermanentError
from flowq.protocol.events import NodeNotice
from flowq.sdk.context import Context
from flowq.sdk.engines.interface import Engine, LoadOptions
from flowq.sdk.interfaces import Blobs, ChannelLog

T = TypeVar("T")


class CoordinatorRuntime:
    """The `Runtime` of stream nodes and built-in plumbing. It has blobs and channels, and no GPU."""

    device = "cpu"

    def __init__(self, blobs: Blobs, channels: ChannelLog, show: Callable[[NodeNotice], None]) -> None:
        self.blobs, self.channels, self._show = blobs, channels, show
        self._models: dict[str, Any] = {}

    def model(self, name: str, load: Callable[[], T]) -> T:
        if name not in self._models:
            self._models[name] = load()
        model: T = self._models[name]
        return model

    def engine(self, model: Any, options: LoadOptions) -> Engine:
        raise PermanentError("An image model cannot run in the coordinator. Use it from a @flowq.node.")

    def notify(self, ctx: Context, event: NodeNotice) -> None:
        event["node_id"], event["key"], event["attempt"] = ctx.node, ctx.key, ctx.attempt
        self._show(event)

    def cancelled(self) -> bool:
        return False
