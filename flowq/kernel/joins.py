"""Zip and Cross, the only nodes that bring independent iterations together."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from flowq.graph.plan import Root, Step
from flowq.kernel.actor import ReadingActor
from flowq.kernel.messages import CLOSED, DROPPED, FAILED, VALUE, Close, Message
from flowq.kernel.outbox import Pairing
from flowq.kernel.readers import Reader
from flowq.kernel.state import EvaluationState
from flowq.protocol.descriptors import INDEX
from flowq.protocol.values import Trail

_UNMATCHED = "max_unmatched_pairs"


def _weight(state: EvaluationState, unmatched: int) -> int:
    """Such that this many items with no partner yet fill their source's window."""
    return max(state.options.window // max(unmatched, 1), 1)


class JoinActor(ReadingActor):
    """Starts a `_Zipping` or a `_Crossing` for each parent that its sides have in common."""

    def __init__(self, state: EvaluationState, step: Step) -> None:
        super().__init__(state, step)
        self._zips = step.descriptor.join == "zip"
        if self._zips:
            # A pair cannot be held back, so it counts against the sources of its sides.
            sides = tuple(root for link in step.links for root in link.shape.levels[self.depth :])
            state.windows[Root(step.id, "zip")] = state.windows_of(sides)
            saved = step.settings.get(_UNMATCHED, step.descriptor.inputs[_UNMATCHED].default)
            self.early_weight = _weight(state, saved) if type(saved) is int else 1

    def fire(self, trail: Trail, values: list[Any]) -> None:
        super().fire(trail, values)
        readers, inputs = self.readers(trail, values), self.inputs(values)
        name = _UNMATCHED if self._zips else "max_output_count"
        limit = inputs.get(name, self.step.descriptor.inputs[name].default)
        if type(limit) not in (int, float) or not 0 <= limit < math.inf:
            self.record(trail, inputs, f'"{name}" is {limit!r:.80}. Give a whole number.')
            self.discard(list(readers.values()))
            self.send_verdict(self.failure_kind, trail)
            self.leave(trail)
        elif self._zips:
            _Zipping(self, trail, readers, int(limit))
        else:
            _Crossing(self, trail, {"left": readers["left"]} | {"right": readers["right"]} | readers, int(limit))

    def send_pair(self, trail: Trail, sides: dict[str, Any]) -> None:
        for handle, outlet in self.outlets.items():
            outlet.send(VALUE, trail, trail[-1] if handle == INDEX and self._zips else sides[handle])

    def send_verdict(self, kind: int, trail: Trail) -> None:
        for outlet in self.outlets.values():
            outlet.send(kind, trail)

    def conclude(self, parent: Trail, close: Close) -> None:
        self.done += 1
        self.note_size(str(self.step.descriptor.join), close.children)
        self.close(parent, close)
        self.leave(parent)


class _Zipping:
    """Pairs one parent's items by token, in whatever order they come."""

    def __init__(self, actor: JoinActor, parent: Trail, sides: dict[str, Reader], unmatched: int) -> None:
        self._actor, self._parent, self._sides = actor, parent, sides
        self._weight = _weight(actor.state, unmatched)
        self._settled = 0
        for side in sides.values():
            side.listener = self._on_message
        self._on_message(parent)

    def _on_message(self, trail: Trail) -> None:
        parent, sides = self._parent, self._sides.values()
        for item in sorted({item for side in sides for item in side.items}) if trail == parent else [trail]:
            self._pair(item)
        for side in sides:
            side.weigh(self._weight)
        if all(side.closes for side in sides):
            closes = [side.closes[parent] for side in sides]
            if self._settled == max(close.children for close in closes):
                for side in sides:
                    side.end()
                self._actor.conclude(parent, Close(self._settled, any(close.failed for close in closes)))

    def _pair(self, trail: Trail) -> None:
        short: dict[str, Close] = {}
        for handle, side in self._sides.items():
            if trail not in side.items:
                if (close := side.closes.get(self._parent)) is None or trail[-1] < close.children:
                    return
                short[handle] = close
        present = {handle: side.pop(trail) for handle, side in self._sides.items() if handle not in short}
        kinds = {kind for kind, _, _ in present.values()} | {FAILED for close in short.values() if close.failed}
        values = {handle: value for handle, (_, _, value) in present.items()}
        self._settled += 1
        if kinds != {VALUE}:
            self._actor.send_verdict(FAILED if FAILED in kinds else DROPPED, trail)
        elif short:
            handle, close = next(iter(short.items()))
            error = f'Item {trail[-1]} has no partner: "{handle}" ended after {close.children:,}. Give Zip equal sides.'
            self._actor.record(trail, values, error, "zip")
            self._actor.send_verdict(self._actor.failure_kind, trail)
        else:
            self._actor.send_pair(trail, values)


class _Crossing:
    """Holds all sides but the first, and walks through that one in order as the window allows."""

    def __init__(self, actor: JoinActor, parent: Trail, sides: dict[str, Reader], cap: int) -> None:
        self._actor, self._parent, self._cap = actor, parent, cap
        self._handles = list(sides)
        self._left, *others = sides.values()
        self._held: list[list[Message]] = [[] for _ in others]
        self._combinations: Iterator[tuple[Message, ...]] = iter(())
        self._made = 0
        self._failed = False
        self._unread = len(others)
        for side, held in zip(others, self._held, strict=True):
            side.drain(lambda message, side=side, held=held: self._hold(side, held, message))  # type: ignore[misc]

    def _hold(self, side: Reader, held: list[Message], message: Message) -> None:
        if self._counts(message):
            held.append(message)
            self._actor.check_held(len(held))
        if side.ended:
            self._unread -= 1
            if not self._unread:
                trails = [[trail for _, trail, _ in messages] for messages in self._held]
                self._note(self._parent, dict(zip(self._handles[1:], trails, strict=True)))
                self._offer()

    def _note(self, trail: Trail, sides: dict[str, Any]) -> None:
        self._actor.state.outbox.pairings.append(Pairing(self._actor.step.id, trail, sides))

    def _counts(self, message: Message) -> bool:
        """A failed item keeps its number, so that recovering it shifts no other pair."""
        kind, _, payload = message
        self._failed |= kind == CLOSED and payload.failed
        return kind in (VALUE, FAILED)

    def _offer(self, _trail: Trail = ()) -> None:
        self._left.listener = None
        self._left.weigh(1)
        self._actor.state.producers.offer(self._actor.window, self._parent, self)

    def produce(self, room: int) -> bool:
        actor = self._actor
        for _ in range(room):
            if (combination := next(self._combinations, None)) is not None:
                trail = (*self._parent, self._made)
                self._made += 1
                if any(kind == FAILED for kind, _, _ in combination):
                    actor.send_verdict(FAILED, trail)
                else:
                    actor.send_pair(
                        trail, dict(zip(self._handles, [value for _, _, value in combination], strict=True))
                    )
            elif self._left.ended:
                actor.conclude(self._parent, Close(self._made, self._failed))
                return False
            elif (message := self._left.take()) is None:
                self._left.weigh(0)
                self._left.listener = self._offer
                return False
            elif self._counts(message):
                if self._made + math.prod(map(len, self._held)) > self._cap:
                    self._refuse()
                    return False
                if all(self._held):
                    self._note((*self._parent, self._made), {"left": message[1]})
                self._combinations = itertools.product([message], *self._held)
        return True

    def _refuse(self) -> None:
        actor = self._actor
        error = f"Cross would make more than {self._cap:,} pairs. Raise its max_output_count, or give it fewer items."
        actor.record(self._parent, {"max_output_count": self._cap}, error)
        self._left.drain()
        actor.close(self._parent, Close(self._made, self._failed or actor.failure_kind == FAILED))
        actor.leave(self._parent)
