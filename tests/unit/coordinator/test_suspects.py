"""An item that may have killed a server is queued there with no other, so that the next death tells whose it is."""

from collections import deque
from types import SimpleNamespace

import pytest

from flowq.nodes.generation.metadata import TEXT_TO_IMAGE
from flowq.protocol.tasks import Task, TaskInvocation
from flowq_worker.running.lookahead import Lookahead
from simulator import MemoryRuntime


def task(suspect):
    invocation = TaskInvocation((0,), b"", 1, {"model": "procedural", "prompt": "a heron"})
    return Task("id", "job", 0, "draw", TEXT_TO_IMAGE, 1, "", None, 1, [invocation], suspect=suspect)


@pytest.mark.parametrize(("running", "following"), [(False, False), (True, False), (False, True)])
def test_nothing_is_queued_ahead_where_either_task_is_a_suspect(running, following):
    lookahead = Lookahead(MemoryRuntime(), lambda: False)
    lookahead.claimed = lambda: SimpleNamespace(task=task(following))
    lookahead.begin(task(running), deque())
    assert (lookahead.next_call() is None) == (running or following)
