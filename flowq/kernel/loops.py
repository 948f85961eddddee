"""Loops: one for each key that reaches `initial`, each with one pass under way at a time."""

from collections.abc import Mapping
from typing import Any

from flowq.graph.loops import limit_of
from flowq.graph.plan import PASSES, Root, Step
from flowq.kernel.actor import Actor
from flowq.kernel.ancestry import as_chosen
from flowq.kernel.matching import ABSENT, Matcher
from flowq.kernel.messages import DROPPED, FAILED, VALUE, Close
from flowq.kernel.outbox import Pairing
from flowq.kernel.state import EvaluationState
from flowq.protocol.descriptors import INDEX
from flowq.protocol.errors import PermanentError
from flowq.protocol.events import LogUpdate
from flowq.protocol.values import Trail


class LoopActor(Actor):
    """Starts a loop when its own `matcher` fires, and takes each further step when a pass has come back.

    A pass is an item below the loop's key, so to the rest of the kernel it is one more iteration. Nothing of a loop is
    read back: in a job that is evaluated again, the committed outcomes lead it through the same passes.
    """

    def __init__(self, state: EvaluationState, step: Step) -> None:
        super().__init__(state, step)
        self._limit = limit_of(step)
        self._has_condition = any(link.handle == "condition" for link in step.feedback)
        self._repeats = self._closed = self._at_limit = 0
        """Over all keys: how often a loop has gone round again, how many have ended, and how many at the limit."""
        self._feedback = _Feedback(self)
        self.matchers.append(self._feedback.matcher)

    def connect(self, actors: Mapping[str, Actor]) -> None:
        self.outlets[INDEX].receivers.append((self._feedback.expect, 0))
        for number, link in enumerate(self.step.feedback, 1):
            outlet = actors[link.source.node].outlets[link.source.handle]
            outlet.receivers.append((self._feedback.matcher.receive, number))

    def fire(self, trail: Trail, values: list[Any]) -> None:
        super().fire(trail, values)
        self._estimate()
        self._offer((*trail, 0), self.inputs(values).get("initial"))

    def _offer(self, trail: Trail, value: Any) -> None:
        """A pass waits for room like any item, or a slow node that watches the passes would have to hold them all."""
        waiting = _Pass(self, trail, value)
        if trail[-1]:  # The loop itself holds its initial value.
            self.state.large.set_aside(value, waiting, self.window)
        self.state.producers.offer(self.window, trail, waiting)

    def begin(self, trail: Trail, value: Any) -> None:
        self.send_item(PASSES, trail, {"value": value})

    def on_feedback(self, trail: Trail, values: list[Any]) -> None:
        """`values` has `next`, and then `condition` if that is wired."""
        if any(value is ABSENT for value in values):
            self.give_up(trail, DROPPED)
            return
        key, result = trail[:-1], values[0]
        try:
            again = self._as_condition(values[1]) if self._has_condition else True
        except PermanentError as error:
            self.record(key, {"next": result, "condition": values[1]}, error)
            self._end(trail, self.failure_kind)
            return
        if again and trail[-1] + 1 < self._limit:
            self._repeats += 1
            self._estimate()
            self._offer((*key, trail[-1] + 1), result)
            return
        if limit_reached := again and self._has_condition:
            self._at_limit += 1
            text = f"The loop stopped at its max_iterations ({self._limit:,}) while its condition was still true."
            self._warn(f'{text} Its last pass goes to "done".', key)
        self.done += 1
        # Every pass's image may be an asset. These fields tell the last one's manifest line from the others.
        final = as_chosen(result, {"passes": trail[-1] + 1, "limit_reached": limit_reached})
        self.state.has_ancestry |= final is not result
        self._end(trail, VALUE, final)

    def _as_condition(self, value: Any) -> bool:
        """As If reads its own."""
        if type(value) is bool:
            return value
        definition = self.state.definitions[self.step.descriptor.type]
        return bool(definition.arguments({"condition": value}, self.state.runtime.blobs)["condition"])

    def give_up(self, trail: Trail, kind: int) -> None:
        """That pass was dropped, or has failed, somewhere in the body."""
        self.count_skip(kind)
        self._end(trail, kind)

    def _end(self, last: Trail, kind: int, result: Any = None) -> None:
        key = last[:-1]
        self._closed += 1
        self.state.outbox.pairings.append(Pairing(self.step.id, key, {"last": last}))
        self._estimate()
        self.send_singles(key, {"done": result}, kind)
        self.close_series(key, {PASSES: last[-1] + 1}, kind == FAILED, sized=True)
        self.leave(key)

    def _estimate(self) -> None:
        """The passes of an average loop, for progress. Short loops end first, so those under way count too."""
        loops = self._closed or self.running
        is_fixed = not (self._has_condition or self.dropped or self.aborted)
        most = self._limit * loops
        self.sizes[PASSES] = [loops, most if is_fixed else min(loops + self._repeats, most)]

    def on_ended(self) -> None:
        if self._at_limit > 1:
            self._warn(f"{self._at_limit:,} of its {self._closed:,} loops stopped at max_iterations.")

    def _warn(self, text: str, key: Trail | None = None) -> None:
        notice = LogUpdate(type="log_update", node_id=self.step.id, content=text, severity="warning")
        if key is not None:
            notice["key"] = key
        self.state.outbox.notices.append(notice)


class _Pass:
    """One that waits for room in its Loop's window."""

    __slots__ = ("_actor", "_trail", "_value")

    def __init__(self, actor: LoopActor, trail: Trail, value: Any) -> None:
        self._actor, self._trail, self._value = actor, trail, value

    def produce(self, room: int) -> bool:
        self._actor.state.large.release(self)
        self._actor.begin(self._trail, self._value)
        return False


class _Feedback:
    """Lines up a Loop's back edges with the passes that it has sent, which are this matcher's first link.

    The body may drop or fail a whole parent at once, as when a value from outside is missing, and then says nothing of
    the passes below it. The first link still speaks of each, so every pass gets its verdict.
    """

    def __init__(self, actor: LoopActor) -> None:
        state, step = actor.state, actor.step
        levels = (*step.shape.levels, Root(step.id, PASSES))
        windows = [state.windows_of(levels[:depth]) for depth in range(len(levels) + 1)]
        depths = [len(levels)] * (1 + len(step.feedback))
        self.matcher = Matcher(self, depths, [], windows, state.large, state.options.max_pending_keys)
        self._actor = actor

    def expect(self, link: int, kind: int, trail: Trail, payload: Any) -> None:
        self.matcher.receive(link, kind, trail, trail if kind == VALUE else payload)

    def fire(self, trail: Trail, values: list[Any]) -> None:
        self._actor.on_feedback(trail, values[1:])

    def discard(self, values: list[Any]) -> None:
        """No link is required, so only a failure keeps a pass from firing."""
        self._actor.give_up(values[0], FAILED)

    def skip(self, kind: int, trail: Trail) -> None:
        pass

    def close(self, trail: Trail, close: Close) -> None:
        pass

    def overflow(self) -> Exception:
        return self._actor.overflow()
