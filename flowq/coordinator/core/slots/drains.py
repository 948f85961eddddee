"""The slots and hosts that an operator has drained. SQL has them, so they outlive this leader and Redis's data."""

from collections.abc import Mapping

from flowq.protocol.workers import names_of


class Drains:
    """The leader's copy. It comes with a listing of jobs, but only when it may have changed."""

    def __init__(self) -> None:
        self.names: Mapping[str, str] = {}
        """With their hosts."""
        self.is_stale = True
        """Set when a client says that it has changed them, and whenever Redis may have lost such a message."""

    def take_is_wanted(self) -> bool:
        """Whether the next listing must have them. While there are any it always does, so no undo can be missed."""
        is_wanted, self.is_stale = self.is_stale or bool(self.names), False
        return is_wanted

    def covering(self, slot: str) -> str | None:
        """The widest of the drained names that stand for the slot."""
        return next((name for name in names_of(slot) if name in self.names), None) if self.names else None
