"""Which of a slot's waits are in a job's slot time."""

from types import SimpleNamespace

import pytest

from flowq.coordinator.core.recording.usage import RunUsage
from flowq.protocol.models import GPU, LLM
from flowq.protocol.tasks import NEVER_BEGUN, Report

NEW_JOB = SimpleNamespace(
    run=1, run_seconds=0, cost=None, unpriced_seconds=0, slot_seconds=0, node_seconds=0, stored_bytes=0,
    slot_seconds_partial=False, stored_bytes_partial=False, models=[],
)  # fmt: skip


def ended(number, waited):
    return Report("slot", f"{number:032x}", ending="done", slot_seconds=1, waited=waited)


def slot_seconds(reports, tag=GPU, price=None):
    usage = RunUsage(1, NEW_JOB)
    slot = SimpleNamespace(last_run=None, heartbeat=SimpleNamespace(tags=[tag], price_per_hour=price))
    for report in reports:
        usage.add_task(slot, report, [])
    return usage.take_changes()["slot_seconds"]


HANDED_BACK = Report("slot", f"{0:032x}", ending="done", detail=NEVER_BEGUN)
FIRST, SECOND, THIRD = ended(1, 3600), ended(2, 2), ended(3, 4)


@pytest.mark.parametrize(
    "reports", [[FIRST, SECOND, THIRD], [THIRD, SECOND, FIRST], [HANDED_BACK, FIRST, SECOND, THIRD]]
)
def test_the_idle_hour_before_a_run_is_not_charged_whichever_task_ends_first(reports):
    assert slot_seconds(reports) == 9


def test_nor_is_it_charged_when_a_task_that_was_sent_sooner_began_later():
    assert slot_seconds([ended(2, 3600), ended(1, 2), THIRD]) == 9


@pytest.mark.parametrize(("price", "seconds"), [(None, 3), (0.0, 3), (0.5, 9)])
def test_a_language_model_slots_waits_count_only_if_they_are_paid_for(price, seconds):
    assert slot_seconds([FIRST, SECOND, THIRD], LLM, price) == seconds
