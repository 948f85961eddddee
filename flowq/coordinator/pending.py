"""What has happened since the last commit. Nobody hears of it, the kernel included, until it is in SQL."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from flowq.store.changes import Changes


class PendingCommit:
    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.changes = Changes()
        self.events: dict[str, list[bytes]] = defaultdict(list)
        """Packed, by job."""
        self.answers: list[tuple[Callable[..., None], tuple[Any, ...]]] = []
        """For the kernel."""
        self.ended_jobs: list[str] = []
