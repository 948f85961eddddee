"""Puts the messages under one parent back in token order."""

from collections.abc import Callable
from typing import Any

from flowq.kernel.messages import CLOSED, Close, Message
from flowq.kernel.windows import LargeValues, Windows, charge
from flowq.protocol.values import Trail


class Reader:
    """One stream input's messages under one parent.

    `take` gives items depth first, each parent's close after its children, and the top parent's close last.
    """

    __slots__ = (
        "_alive",
        "_charged",
        "_cursor",
        "_large",
        "_registry",
        "_weight",
        "_windows",
        "closes",
        "items",
        "listener",
        "parent",
    )

    def __init__(
        self, parent: Trail, registry: "dict[Trail, Reader]", windows: Windows = (), large: LargeValues | None = None
    ) -> None:
        """It is listed in `registry` for as long as messages may come."""
        self.parent, self._windows, self._registry, self._large = parent, windows, registry, large
        self.items: dict[Trail, Message] = {}
        self.closes: dict[Trail, Close] = {}
        self.listener: Callable[[Trail], None] | None = None
        self._alive: set[Trail] = set()
        self._cursor: Trail | None = (*parent, 0)
        self._weight, self._charged = 1, 0
        registry[parent] = self

    @classmethod
    def of_one(cls, kind: int, trail: Trail, value: Any) -> "Reader":
        """The stream of an input that is no deeper than the node that reads it."""
        reader = cls(trail, {})
        reader._cursor = trail
        reader.items[trail] = (kind, trail, value)
        return reader

    @property
    def ended(self) -> bool:
        return self._cursor is None

    def add(self, kind: int, trail: Trail, payload: Any) -> None:
        if kind == CLOSED:
            self.closes[trail] = payload
        else:
            self.items[trail] = (kind, trail, payload)
            if self._large and self._large.held:
                self._large.hold(payload)
            if self._weight:
                self.weigh(self._weight)
        for length in range(len(self.parent) + 1, len(trail) + (kind == CLOSED)):
            self._alive.add(trail[:length])
        if self.listener:
            self.listener(trail)

    def take(self) -> Message | None:
        """The next message, or None if it has not come or there are no more."""
        while (cursor := self._cursor) is not None:
            if cursor in self.items:
                message = self.pop(cursor)
                self._pass(cursor)
                if self._charged:
                    self.weigh(self._weight)
                return message
            parent = cursor[:-1]
            if (close := self.closes.get(parent)) is not None and close.children <= cursor[-1]:
                del self.closes[parent]
                self._alive.discard(parent)
                self._pass(parent)
                return (CLOSED, parent, close)
            if cursor not in self._alive:
                break
            self._cursor = (*cursor, 0)
        return None

    def pop(self, trail: Trail) -> Message:
        """An item, whether or not it is next."""
        message = self.items.pop(trail)
        if self._large and self._large.held:
            self._large.release(message[2])
        return message

    def _pass(self, trail: Trail) -> None:
        if len(trail) > len(self.parent):
            self._cursor = (*trail[:-1], trail[-1] + 1)
        else:
            self.end()

    def end(self) -> None:
        self._cursor = self.listener = None
        del self._registry[self.parent]

    def weigh(self, weight: int) -> None:
        """Set how much each waiting item counts against its source's window."""
        load = len(self.items) * weight
        charge(self._windows, load - self._charged)
        self._weight, self._charged = weight, load

    def drain(self, consume: Callable[[Message], None] | None = None) -> None:
        """From now on, take each message as soon as it is next."""

        def take_all(_trail: Trail = ()) -> None:
            while (message := self.take()) is not None:
                if consume:
                    consume(message)

        self.listener = None if self.ended else take_all
        self.weigh(0)
        take_all()
