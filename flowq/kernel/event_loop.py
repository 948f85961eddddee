"""An asyncio loop that runs only when the kernel turns it, so that stream nodes can use all of asyncio."""

import asyncio
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from flowq.graph.plan import Step
from flowq.kernel.observer import Observer

running_step: ContextVar[Step] = ContextVar("running_step")
"""Set in a stream node's task, and so inherited by every task that the node starts."""


class SteppedLoop(asyncio.SelectorEventLoop):
    """Runs the stream nodes of one evaluation, and tells the observer whose code each callback is."""

    def __init__(self, observer: Observer) -> None:
        super().__init__()
        self._observer = observer
        self.awake = False
        """Some callback is ready to run."""
        self.turned = False
        """Set by each turn."""

    def call_soon(self, callback: Callable[..., object], *args: Any, context: Any = None) -> asyncio.Handle:  # type: ignore[override]
        self.awake = True
        return super().call_soon(self._enter, callback, args, context=context)

    def call_at(  # type: ignore[override]
        self, when: float, callback: Callable[..., object], *args: Any, context: Any = None
    ) -> asyncio.TimerHandle:
        return super().call_at(when, self._enter, callback, args, context=context)

    def _enter(self, callback: Callable[..., object], args: tuple[Any, ...]) -> None:
        if (step := running_step.get(None)) is not None:
            self._observer.entering(step)
        callback(*args)

    def turn(self) -> None:
        """Run what is ready, without waiting."""
        self.stop()
        self.awake, self.turned = False, True
        self.run_forever()

    def abandon(self) -> None:
        for task in asyncio.all_tasks(self):
            task.cancel()
        # Bounded, because a node may swallow its cancellation.
        for _ in range(10):
            self.turn()
        self.close()
