"""One evaluation of a plan. Answers go in, an outbox comes out, and nothing here waits or touches a server."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

from flowq.graph.plan import Plan, Step
from flowq.kernel.actor import Actor, ReadingActor
from flowq.kernel.answers import Answer
from flowq.kernel.buffered import BufferedActor
from flowq.kernel.display import Display
from flowq.kernel.joins import JoinActor
from flowq.kernel.messages import VALUE
from flowq.kernel.observer import Observer
from flowq.kernel.outbox import NodeEnded, Outbox
from flowq.kernel.state import EvaluationState
from flowq.kernel.streams.actor import StreamActor
from flowq.kernel.windows import byte_limit
from flowq.protocol.jobs import JobOptions
from flowq.sdk.definition import Definition
from flowq.sdk.interfaces import Runtime


def _actor(state: EvaluationState, step: Step) -> Actor:
    if step.feedback:
        from flowq.kernel.loops import LoopActor

        return LoopActor(state, step)
    if step.descriptor.join:
        return JoinActor(state, step)
    return StreamActor(state, step) if step.descriptor.input_mode == "stream" else BufferedActor(state, step)


class Evaluation:
    """Works out which invocations a job needs, and what its results are.

    Call `advance`, `take` the outbox, have its invocations run, `answer` them, and repeat until it is `finished`.
    Given the same answers, in whatever order, it asks for the same invocations and gives the same results.
    """

    def __init__(
        self,
        plan: Plan,
        job: str,
        options: JobOptions,
        definitions: Mapping[str, Definition],
        runtime: Runtime,
        *,
        repeated: bool = False,
        observer: Observer | None = None,
        window_bytes: int | None = None,
    ) -> None:
        """`repeated` says that the job has been evaluated before."""
        limit = window_bytes or byte_limit(options.window)
        state = self._state = EvaluationState(plan, job, options, definitions, runtime, observer or Observer(), limit)
        self.actors: dict[str, Actor] = {}
        self._displays: list[Display] = []
        for step in plan.steps.values():
            actor = self.actors[step.id] = _actor(state, step)
            for number, link in enumerate(step.links):
                outlet = self.actors[link.source.node].outlets[link.source.handle]
                outlet.receivers.append((actor.receiver(number), number))
            for outlet in actor.outlets.values():
                if outlet.port.displayed:
                    self._displays.append(Display(state, step, outlet.port, repeated))
                    outlet.receivers.append((self._displays[-1].receive, 0))
            if not step.links:
                state.queue.append(([(lambda *_, actor=actor: actor.fire((), []), 0)], VALUE, (), None))
        for actor in self.actors.values():
            actor.connect(self.actors)
        self._buffered = {node: actor for node, actor in self.actors.items() if isinstance(actor, BufferedActor)}
        self._streaming = [actor for actor in self.actors.values() if isinstance(actor, StreamActor)]
        self._unended = len(self.actors)
        self._throttled: list[str] = []

    def redraw(self, seeds: Mapping[str, Mapping[bytes, int]]) -> None:
        """Before the first `advance`: by node, the seeds that the job's redos have given. See `redraws`."""
        from flowq.kernel.redraws import redrawn

        for node, actor in self._buffered.items():
            if seeds.get(node):
                actor.redrawn = partial(redrawn, actor.step, seeds[node], self._state.options.seed or 0)

    def answer(self, answers: Iterable[Answer]) -> None:
        for answer in answers:
            self._buffered[answer.node].answer(answer)

    def advance(self, budget: int = 4096, expired: Callable[[], bool] = bool) -> bool:
        """Do about `budget` messages' worth of work, or less if `expired` says so. Returns whether there is more.

        Raises FlowqError when a limit ends the job. After any exception the evaluation is of no further use.
        """
        state = self._state
        queue, large, state.expired = state.queue, state.large, expired
        if state.loop and not queue:
            state.loop.turn()
        more = True
        while more and budget > 0:
            budget -= 1
            if queue:
                receivers, kind, trail, payload = queue.popleft()
                for receive, link in receivers:
                    receive(link, kind, trail, payload)
                if large.held:
                    large.release(payload)
            elif state.loop and state.loop.awake:
                state.loop.turn()
                state.called_node = True
                budget -= 16
            elif not state.producers.release():
                # With no work out, paused sources are what the graph waits for: it must hold more.
                more = not state.awaited and not self.polling and state.producers.widen()
            # Only a node's own code can take long, and asking costs as much as a message does.
            if state.called_node or not budget % 64:
                state.called_node = False
                if expired():
                    break
        self._note_endings()
        return more

    def _note_endings(self) -> None:
        for node in self._state.maybe_ended:
            if not (actor := self.actors[node]).ended and actor.finished:
                actor.ended = True
                actor.on_ended()
                self._unended -= 1
                counts = actor.done, actor.failed, actor.dropped, actor.aborted
                self._state.outbox.ended.append(NodeEnded(node, *counts, actor.values_sent(), actor.take_result()))
        self._state.maybe_ended.clear()

    def narrow(self, divisor: int) -> None:
        """From now on, use that fraction of each window."""
        self._state.producers.narrowing = divisor

    def change_limits(self, options: JobOptions) -> None:
        """From now on, use this window and these pending limits. What is in flight stays, and no result changes."""
        state = self._state
        if options.window != state.options.window:
            state.byte_limit = state.byte_limit * byte_limit(options.window) // byte_limit(state.options.window)
            for window in state.node_windows.values():
                window.limit, window.byte_limit = options.window, state.byte_limit
        for actor in self.actors.values():
            for matcher in actor.matchers:
                matcher.limit = options.max_pending_keys
        state.options = options

    def take(self) -> Outbox:
        outbox, self._state.outbox = self._state.outbox, Outbox()
        return outbox

    def throttled(self) -> list[str]:
        """The worker nodes whose values have filled a window's bytes, until half of those have gone again.

        Their sources may have let many keys go before anyone knew the size, so the caller must hold those back.
        """
        state = self._state

        def is_full(node: str) -> bool:
            window = state.node_windows[node]
            return state.producers.free_bytes(window) <= (window.bytes if node in self._throttled else 0)

        workers = (node for node, actor in self._buffered.items() if actor.step.descriptor.runs_on == "worker")
        self._throttled = list(filter(is_full, workers)) if state.large.held else []
        return self._throttled

    @property
    def finished(self) -> bool:
        return not self._unended and not self._state.queue

    @property
    def polling(self) -> bool:
        """A stream node waits for a timer or a thread, so `advance` should be called again soon."""
        return any(actor.awake for actor in self._streaming)

    def idle_stream_nodes(self, seconds: float) -> Iterator[tuple[Step, float]]:
        """That much time has passed. Gives for how long each polling call has taken and given nothing.

        Time does not count while the job has invocations out, since the call may be listening to one on a channel.
        """
        if (loop := self._state.loop) is None or not loop.turned:
            return  # They have had no chance to.
        loop.turned = False
        if self.polling and not any(actor.unanswered for actor in self._buffered.values()):
            for actor in self._streaming:
                for call in actor.awake:
                    actor.awake[call] += seconds
                    yield actor.step, actor.awake[call]

    def leftovers(self) -> list[str]:
        """What is still held. A finished evaluation holds nothing."""
        state = self._state
        totals = {"answers": state.awaited, "frames": state.kept_frames, "large values": len(state.large.held)}
        found = [f"{count} {what}" for what, count in totals.items() if count]
        found += ["a display" for display in self._displays if display.open_readers]
        for name, actor in self.actors.items():
            held = {
                "cells": sum(len(matcher.cells) for matcher in actor.matchers),
                "invocations": actor.running,
                "load": actor.window.load,
                "readers": sum(map(len, actor.open_readers.values())) if isinstance(actor, ReadingActor) else 0,
                "sequences": len(actor.sequences) if isinstance(actor, BufferedActor) else 0,
            }
            found += [f"{name}: {count} {what}" for what, count in held.items() if count]
        return found

    def close(self) -> None:
        if self._state.loop:
            self._state.loop.abandon()
            self._state.loop = None
