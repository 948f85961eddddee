"""Lines up one node's inputs by trail.

A trail is decided once its parent is, and every input that is still alive there has said something about it. So the
outermost level decides first, and no decision depends on the order of arrival.
"""

from collections.abc import Sequence
from typing import Any, Final, Protocol

from flowq.kernel.messages import CLOSED, DROPPED, FAILED, VALUE, Close
from flowq.kernel.windows import LargeValues, Windows
from flowq.protocol.values import Trail

_UNKNOWN: Final = object()
_ALIVE: Final = object()
_FAILED: Final = object()
ABSENT: Final = object()
"""Stands for the value of a link that dropped the key."""


class Target(Protocol):
    """Whoever a `Matcher` tells of each trail that it has decided, usually an `Actor`."""

    def fire(self, trail: Trail, values: list[Any]) -> None:
        """A full trail has all that it needs: for each link its value, or ABSENT."""

    def skip(self, kind: int, trail: Trail) -> None:
        """The trail is dropped or failed, with its descendants."""

    def close(self, trail: Trail, close: Close) -> None: ...

    def discard(self, values: list[Any]) -> None:
        """These values arrived for a full trail that will not fire."""

    def overflow(self) -> Exception: ...


class _Cell:
    """What has been heard about one trail, from each link."""

    __slots__ = (
        "alive",
        "children",
        "close",
        "closes",
        "early",
        "flawed",
        "heard",
        "large",
        "muted",
        "parent",
        "states",
        "trail",
    )

    def __init__(self, trail: Trail, parent: "_Cell | None", links: int) -> None:
        self.trail, self.parent = trail, parent
        self.states: list[Any] = [_UNKNOWN] * links
        self.heard = 0
        self.flawed = False
        """Some link is dropped or failed here."""
        self.alive: Sequence[int] | None = None
        """Once decided: the links that will speak of its children."""
        self.muted = False
        """It was skipped. What still arrives below it is counted, so that it can be forgotten."""
        self.early: list[_Cell] | None = None
        """Children that were heard of before it was decided."""
        self.large: tuple[Any, ...] = ()
        """The large values that arrived here."""
        self.close: Close | None = None
        self.closes = self.children = 0


class Matcher:
    """Collects one node's messages in a cell for each trail, and tells its target when a trail is decided."""

    def __init__(
        self,
        target: Target,
        depths: list[int],
        required: list[tuple[int, ...]],
        windows: list[Windows],
        large: LargeValues,
        limit: int,
    ) -> None:
        """`required` groups the links by input: the key is dropped when a whole group is. `windows` is by depth."""
        self._target, self._required, self._windows, self.limit = target, required, windows, limit
        self._large = large
        self._links = range(len(depths))
        self._depth = len(windows) - 1
        self.cells: dict[Trail, _Cell] = {}
        # One required edge has nothing to wait for.
        self.receive = self._pass_on if depths == [self._depth] and required else self._match

    def _pass_on(self, _link: int, kind: int, trail: Trail, payload: Any) -> None:
        if kind == VALUE:
            self._target.fire(trail, [payload])
        elif kind == CLOSED:
            self._target.close(trail, payload)
        else:
            self._target.skip(kind, trail)

    def _match(self, link: int, kind: int, trail: Trail, payload: Any) -> None:
        cell = self.cells.get(trail) or self._open(trail)
        if cell.parent is not None and cell.parent.states[link] is _UNKNOWN:
            self._mark_alive(cell.parent, link)
        cell.heard += cell.states[link] is _UNKNOWN
        if kind == VALUE:
            cell.states[link] = payload
            if self._large.held and self._large.hold(payload):
                cell.large += (payload,)
        elif kind == CLOSED:
            cell.states[link] = _ALIVE
            cell.closes += 1
            if cell.close is None or payload.failed:
                cell.close = payload
            if cell.alive is not None:
                self._announce(cell)
        else:
            cell.states[link] = ABSENT if kind == DROPPED else _FAILED
            cell.flawed = True
        self._decide(cell)

    def _open(self, trail: Trail) -> _Cell:
        parent = (self.cells.get(trail[:-1]) or self._open(trail[:-1])) if trail else None
        cell = self.cells[trail] = _Cell(trail, parent, len(self._links))
        if parent is not None and parent.alive is None:
            parent.early = parent.early or []
            parent.early.append(cell)
        for window in self._windows[len(trail)]:
            window.load += 1
        if len(self.cells) > self.limit + self._depth:
            raise self._target.overflow()
        return cell

    def _mark_alive(self, cell: _Cell, link: int) -> None:
        if cell.parent is not None and cell.parent.states[link] is _UNKNOWN:
            self._mark_alive(cell.parent, link)
        cell.states[link] = _ALIVE
        cell.heard += 1
        self._decide(cell)

    def _decide(self, cell: _Cell) -> None:
        parent, states = cell.parent, cell.states
        expected = self._links if parent is None else parent.alive
        if cell.alive is not None or expected is None or cell.heard < len(expected):
            return
        if parent is not None:
            cell.muted = parent.muted
            cell.flawed |= parent.flawed
            if len(expected) < len(states):
                for link, state in enumerate(parent.states):
                    if state is not _ALIVE:
                        states[link] = state
        full = len(cell.trail) == self._depth
        cell.alive = () if full else [link for link in expected if states[link] is _ALIVE]
        if not cell.muted and (cell.flawed or not (full or cell.alive)) and (kind := self._verdict(cell, full)):
            cell.muted = True
            self._target.skip(kind, cell.trail)
        if full:
            self._target.discard(states) if cell.muted else self._target.fire(cell.trail, states)
        if not cell.alive:
            self._forget(cell)
            return
        self._announce(cell)
        early, cell.early = cell.early, None
        for child in early or ():
            self._decide(child)

    def _verdict(self, cell: _Cell, full: bool) -> int | None:
        states = cell.states
        if any(state is _FAILED for state in states):
            return FAILED
        if any(all(states[link] is ABSENT for link in group) for group in self._required):
            return DROPPED
        # With its deeper inputs all dropped, nothing says which children it would have had.
        return None if full or cell.alive else DROPPED

    def _announce(self, cell: _Cell) -> None:
        """A parent closes once every link that is alive there has closed it."""
        if cell.close is not None and cell.closes == len(cell.alive or ()):
            if not cell.muted:
                self._target.close(cell.trail, cell.close)
            if cell.children == cell.close.children:
                self._forget(cell)

    def _forget(self, cell: _Cell) -> None:
        del self.cells[cell.trail]
        for value in cell.large:
            self._large.release(value)
        for window in self._windows[len(cell.trail)]:
            window.load -= 1
        if (parent := cell.parent) is not None:
            parent.children += 1
            close = parent.close
            if close is not None and parent.children == close.children and parent.closes == len(parent.alive or ()):
                self._forget(parent)
