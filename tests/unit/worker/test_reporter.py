"""Which thread tells Redis that a task has ended."""

from types import SimpleNamespace
from unittest import mock

import pytest

from flowq_worker.reporting.reporter import Reporter
from flowq_worker.running.held_task import HeldTask
from flowq_worker.slot.shared_state import SharedState, Stage


@pytest.mark.parametrize(
    ("seconds", "round_trip", "waits"), [(0.001, 0, True), (0.001, 0.1, False), (0.3, 0, False), (0.3, 0.1, False)]
)
def test_the_nodes_thread_waits_for_redis_only_after_a_brief_task_and_when_redis_is_near(
    tmp_path, seconds, round_trip, waits
):
    reports, shared = mock.Mock(), SharedState(str(tmp_path))
    shared.round_trip = round_trip
    with mock.patch("threading.Thread"):  # So that only this thread can send.
        reporter = Reporter(reports, None, shared)
    held = HeldTask(SimpleNamespace(id="task", job="job", node="node"), "slot", shared, Stage.RUNNING)
    reporter.begin(held)

    reporter.announce(held, ending="done", slot_seconds=seconds)

    assert (reports.send_encoded.called, reporter.is_empty, not shared.held()) == (waits, waits, waits)
