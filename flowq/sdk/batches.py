"""Lets a batched call that fails part of the way keep the results that it has, and name the item that failed."""

from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from flowq.sdk.context import Context


@dataclass(slots=True)
class BatchProgress:
    """What one call has said of its members. Its caller looks at this only if the call raises."""

    kept: dict[Context, Any] = field(default_factory=dict)
    blamed: Context | None = None


PROGRESS: ContextVar[BatchProgress | None] = ContextVar("PROGRESS", default=None)


def keep(member: Context, result: Any) -> None:
    """This is the member's result, whatever becomes of the rest. A call that succeeds must still return it."""
    if progress := PROGRESS.get():
        progress.kept[member] = result


def blame(member: Context) -> None:
    """The error that is about to be raised is this member's. If it is ServerAway, the server was working on it."""
    if progress := PROGRESS.get():
        progress.blamed = member
