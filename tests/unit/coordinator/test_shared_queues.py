"""All jobs share the threads that ask SQL and the blob store, and take turns on them."""

import threading
from unittest.mock import Mock

import pytest

from flowq.coordinator.core.instructions import (
    CheckBlobs,
    DiscardBlobs,
    FetchReport,
    LoadJob,
    LookUpCache,
    SpillTask,
)
from flowq.coordinator.shell import sql, store
from flowq.coordinator.shell.loop import LeaderLoop

BACKLOG = 200

CASES = {
    "a job that starts or is cancelled": (LookUpCache(1, "node", []), LoadJob("other")),
    "a look-up": (LookUpCache(1, "node", []), LookUpCache(2, "node", [])),
    "a cache hit": (SpillTask(Mock(job="busy")), CheckBlobs(2, {})),
    "a large task": (SpillTask(Mock(job="busy")), SpillTask(Mock(job="other"))),
    "a large report": (FetchReport("task", "blob", "busy"), FetchReport("task", "blob", "other")),
    "a cache hit behind a clean-up": (DiscardBlobs([]), CheckBlobs(2, {})),
}


@pytest.mark.parametrize("case", CASES)
def test_one_jobs_backlog_does_not_come_before_anothers_instruction(case, monkeypatch):
    busy, other = CASES[case]
    answers, ended, is_begun = threading.Semaphore(0), threading.Semaphore(0), threading.Event()

    def slow_server(_, instruction, **__):
        if instruction is other:
            is_begun.set()
        answers.acquire()
        ended.release()

    monkeypatch.setattr(sql, "look_up", slow_server)
    monkeypatch.setattr(store, "carry_out", slow_server)
    core = Mock(handle=lambda *_: [busy] * BACKLOG + [other])
    LeaderLoop(core, Mock(), Mock(), Mock(), Mock(), Mock(), threading.Event())._turn([])
    answers.release(3)
    has_had_its_turn = is_begun.wait(2)
    answers.release(BACKLOG)
    assert all(ended.acquire(timeout=10) for _ in range(BACKLOG + 1))
    assert has_had_its_turn
