"""Faults to plant in the kernel's Loop, to show that the random graphs and the simulator can fail."""

from flowq.kernel import loops as passes
from flowq.kernel.loops import LoopActor
from flowq.kernel.messages import DROPPED, FAILED

_limit_of, _give_up, _close_series = passes.limit_of, LoopActor.give_up, LoopActor.close_series

LOOP_FAULTS = {
    "one pass too many": (passes, "limit_of", lambda step: _limit_of(step) + 1),
    "a failure counts as a drop": (LoopActor, "give_up", lambda self, trail, _: _give_up(self, trail, DROPPED)),
    "a drop counts as a failure": (LoopActor, "give_up", lambda self, trail, _: _give_up(self, trail, FAILED)),
    "the passes of a failed loop count as whole": (
        LoopActor,
        "close_series",
        lambda self, key, counts, _, sized: _close_series(self, key, counts, False, sized),
    ),
}


def plant(monkeypatch, fault):
    monkeypatch.setattr(*LOOP_FAULTS[fault])
