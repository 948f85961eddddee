"""One evaluation of a plan. Answers go in, an outbox comes out, and nothing here waits or touches a server."""

from collections.abc import Mapping

from flowq.graph.plan import Plan, Step
from flowq.kernel.actor import Actor, ReadingActor
from flowq.kernel.board import Board, Outbox
from flowq.kernel.buffered import BufferedActor
from flowq.kernel.display import Display
from flowq.kernel.joins import JoinActor
from flowq.kernel.messages import VALUE
from flowq.kernel.streams import StreamActor
from flowq.protocol.jobs import JobOptions
from flowq.sdk.definition import Definition
from flowq.sdk.ports import Runtime


def _actor(board: Board, step: Step) -> Actor:
    if step.descriptor.join:
        return JoinActor(board, step)
    return StreamActor(board, step) if step.descriptor.input_mode == "stream" else BufferedActor(board, step)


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
        board = self._board = Board(job, options, definitions, runtime)
        self.actors: dict[str, Actor] = {}
        self._displays: list[Display] = []
        for step in plan.steps.values():
            actor = self.actors[step.id] = _actor(board, step)
            for number, link in enumerate(step.links):
                outlet = self.actors[link.source.node].outlets[link.source.handle]
                outlet.receivers.append((actor.receiver(number), number))
            for outlet in actor.outlets.values():
                if outlet.port.displayed:
                    self._displays.append(Display(board, step, outlet.port, repeated))
                    outlet.receivers.append((self._displays[-1].receive, 0))
            if not step.links:
                board.queue.append(([(lambda *_, actor=actor: actor.fire((), []), 0)], VALUE, (), None))
        self._unended = len(self.actors)

    def advance(self, budget: int = 4096) -> bool:
        """Do about `budget` messages' worth of work. Returns whether more could be done at once.

        Raises FlowqError when a limit ends the job. After any exception the evaluation is of no further use.
        """
        board = self._board
        queue = board.queue
        if board.loop:
            board.loop.turn()
        more = True
        while more and budget > 0:
            budget -= 1
            if queue:
                receivers, kind, trail, payload = queue.popleft()
                for receive, link in receivers:
                    receive(link, kind, trail, payload)
            elif board.loop and board.loop.awake:
                board.loop.turn()
                budget -= 16
            elif not board.windows.release():
                # With no work out, paused sources are what the graph waits for: it must hold more.
                more = not board.awaited and not self.restless and board.windows.widen()
        for actor in board.winding_down:
            if not actor.ended and actor.finished:
                actor.ended = True
                self._unended -= 1
                board.outbox.ended.append(actor)
        board.winding_down.clear()
        return more

    def narrow(self, divisor: int) -> None:
        """From now on, use that fraction of each window."""
        self._board.windows.narrowing = divisor

    def take(self) -> Outbox:
        outbox, self._board.outbox = self._board.outbox, Outbox()
        return outbox

    @property
    def finished(self) -> bool:
        return not self._unended and not self._board.queue

    @property
    def restless(self) -> bool:
        """A stream node waits for a timer or a thread, so `advance` should be called again soon."""
        if self._board.loop is None:
            return False
        return any(run.restless for a in self.actors.values() if isinstance(a, StreamActor) for run in a.runs)

    def leftovers(self) -> list[str]:
        """What is still held. A finished evaluation holds nothing."""
        board = self._board
        found = (
            [f"{board.awaited} answers and {board.kept_frames} frames"] if board.awaited or board.kept_frames else []
        )
        found += ["a display" for display in self._displays if display.open_readers]
        for name, actor in self.actors.items():
            held = {
                "cells": len(actor.matcher.cells),
                "invocations": actor.running,
                "load": actor.gauge.load,
                "readers": sum(map(len, actor.open_readers.values())) if isinstance(actor, ReadingActor) else 0,
                "sequences": len(actor.sequences) if isinstance(actor, BufferedActor) else 0,
            }
            found += [f"{name}: {count} {what}" for what, count in held.items() if count]
        return found

    def close(self) -> None:
        if self._board.loop:
            self._board.loop.abandon()
            self._board.loop = None
