"""When a worker with `--exit-when-idle` ends."""

import pytest

from flowq.bus.connection import NoAnswer, wait_for_redis
from flowq_worker.host.idle_exit import IdleExit

HOUR = 3600


def test_a_worker_exits_only_when_all_its_slots_are_idle():
    worker = IdleExit(["a", "b"], 60)
    assert worker.reason({"a": 500, "b": 59, "another's": 0}, False, 0) is None
    assert worker.reason({"a": 500, "b": 60}, True, 1) is None
    assert worker.reason({"a": 500, "b": 60, "another's": 0}, False, 2) == "No work has come or waited for 60 s"


@pytest.mark.parametrize("said", [{}, {"a": 9999}, {"a": 9999, "b": None}])
def test_a_worker_waits_an_unbroken_hour_for_a_farm_that_does_not_say(said):
    worker = IdleExit(["a", "b"], 60)
    assert worker.reason(said, False, 0) is None
    assert worker.reason({"a": 0, "b": 0}, False, HOUR - 1) is None
    assert worker.reason(said, False, HOUR) is None
    assert worker.reason(said, True, 2 * HOUR) is None
    assert worker.reason(said, False, 2 * HOUR + 1) is None
    assert "no coordinator has said" in worker.reason(said, False, 3 * HOUR + 1)


def test_a_worker_that_starts_gives_up_on_redis_when_its_time_is_over(tmp_path):
    assert wait_for_redis(f"unix://{tmp_path}/none", "flowq", NoAnswer, 0.01) is False
