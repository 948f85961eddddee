"""An asyncio loop that runs only when the kernel turns it, so that stream nodes can use all of asyncio."""

import asyncio
from collections.abc import Callable
from typing import Any


class SteppedLoop(asyncio.SelectorEventLoop):
    awake = False
    """Some callback is ready to run."""

    def call_soon(self, callback: Callable[..., object], *args: Any, context: Any = None) -> asyncio.Handle:  # type: ignore[override]
        self.awake = True
        return super().call_soon(callback, *args, context=context)

    def turn(self) -> None:
        """Run what is ready, without waiting."""
        self.stop()
        self.awake = False
        self.run_forever()

    def abandon(self) -> None:
        for task in asyncio.all_tasks(self):
            task.cancel()
        # Bounded, because a node may swallow its cancellation.
        for _ in range(10):
            self.turn()
        self.close()
