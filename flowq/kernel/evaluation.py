"""One evaluation of a plan. Answers go in, an outbox comes out, and nothing here waits or touches a server."""

from collections.abc import Mapping

from flowq.graph.plan import Plan, Step
from flowq.kernel.actor import Actor, ReadingActor
from flowq.kernel.buffered import BufferedActor
from flowq.kernel.display import Display
from flowq.kernel.joins import JoinActor
from flowq.kernel.messages import VALUE
from flowq.kernel.state import EvaluationState, Outbox
from flowq.kernel.streams import StreamActor
from flowq.protocol.jobs import JobOptions
from flowq.sdk.definition import Definition
from flowq.sdk.interfaces import Runtime


def _actor(state: EvaluationState, step: Step) -> Actor:
    if step.descriptor.join:
        return JoinActor(state, step)
    return StreamActor(state, step) if step.descriptor.input_mode == "stream" else BufferedActor(state, step)


class Evaluation:
    def __init__(
        self,
        plan: Plan,
        job: str,
        options: JobOptions,
        definitions: Mapping[str, Definition],
        runtime: Runtime,
        *,
        repeated: bool = False,
    ) -> None:
        """`repeated` says that the job has been evaluated before."""
        state = self._state = EvaluationState(job, options, definitions, runtime)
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
        self._unended = len(self.actors)

    def advance(self, budget: int = 4096) -> bool:
        """Do about `budget` messages' worth of work. Returns whether more could be done at once.

        Raises FlowqError when a limit ends the job. After any exception the evaluation is of no further use.
        """
        state = self._state
        queue = state.queue
        if state.loop:
            state.loop.turn()
        more = True
        while more and budget > 0:
            budget -= 1
            if queue:
                receivers, kind, trail, payload = queue.popleft()
                for receive, link in receivers:
                    receive(link, kind, trail, payload)
            elif state.loop and state.loop.awake:
                state.loop.turn()
                budget -= 16
            elif not state.producers.release():
                # With no work out, paused sources are what the graph waits for: it must hold more.
                more = not state.awaited and not self.polling and state.producers.widen()
        for actor in state.maybe_ended:
            if not actor.ended and actor.finished:
                actor.ended = True
                self._unended -= 1
                state.outbox.ended.append(actor)
        state.maybe_ended.clear()
        return more

    def narrow(self, divisor: int) -> None:
        """From now on, use that fraction of each window."""
        self._state.producers.narrowing = divisor

    def take(self) -> Outbox:
        outbox, self._state.outbox = self._state.outbox, Outbox()
        return outbox

    @property
    def finished(self) -> bool:
        return not self._unended and not self._state.queue

    @property
    def polling(self) -> bool:
        """A stream node waits for a timer or a thread, so `advance` should be called again soon."""
        if self._state.loop is None:
            return False
        return any(call.polling for a in self.actors.values() if isinstance(a, StreamActor) for call in a.calls)

    def leftovers(self) -> list[str]:
        """What is still held. A finished evaluation holds nothing."""
        state = self._state
        found = (
            [f"{state.awaited} answers and {state.kept_frames} frames"] if state.awaited or state.kept_frames else []
        )
        found += ["a display" for display in self._displays if display.open_readers]
        for name, actor in self.actors.items():
            held = {
                "cells": len(actor.matcher.cells),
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
