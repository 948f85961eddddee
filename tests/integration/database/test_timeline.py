"""How the slots' timeline is stored, and summed up for display."""

import pytest

from flowq.farm.direct.timeline import timeline_of
from flowq.protocol.values import pack
from flowq.store import timeline
from flowq.store.database import Database
from flowq.store.rows import TICKS, TimelineRow

HOUR = 3600


def row(began, slot="gpu1-3fa2-0", steps=120):
    """Of 10 s each, for two jobs in turn."""
    spans = [[10 * TICKS * n, 10 * TICKS * (n + 1), n % 2, 7 * TICKS, 2 * TICKS, 0, TICKS] for n in range(steps)]
    return TimelineRow(began, slot, began + 10 * steps, 2.0, pack([["one", "two"], spans]))


def test_the_timeline_keeps_a_week_and_no_more_than_so_many_rows(database_url, monkeypatch):
    monkeypatch.setattr(timeline, "MOST_ROWS", 5)
    database, day = Database(database_url, "flowq", 10).prepare(), 24 * HOUR

    def add(*times):
        with database.write() as connection:
            timeline.write(connection, [row(float(time)) for time in times])
            return [each.began for each in timeline.since(connection, 0)]

    assert add(day, 2 * day) == add(2 * day) == [day, 2 * day]
    assert add(8.5 * day) == [2 * day, 8.5 * day]
    assert add(*(8.6 * day + n for n in range(6))) == [8.6 * day + n for n in range(1, 6)]
    database.close()


def test_a_night_is_few_enough_spans_to_draw_and_keeps_its_totals_within_the_hours_asked_for():
    [slot] = timeline_of([row(1200.0 * n) for n in range(36)], 2 * HOUR, ()).slots
    assert len(slot.spans) == 360
    assert (slot.busy, slot.loading, slot.waiting, slot.cost) == pytest.approx((7 * HOUR, 2 * HOUR, HOUR, 20))
    assert slot.jobs == pytest.approx({"one": 5 * HOUR, "two": 5 * HOUR})


def test_each_column_of_a_large_farm_has_its_own_time_and_jobs():
    quiet = [[0, 600 * TICKS, 0, 0, 0, 0, 600 * TICKS], [900 * TICKS, 1200 * TICKS, 0, 0, 0, 0, 300 * TICKS]]
    rows = [row(1200.0 * n) for n in range(35)] + [TimelineRow(42000.0, row(0).slot, 43200.0, 2.0, pack([[""], quiet]))]
    *mixed, before, after = timeline_of(rows, 0, ()).slots[0].spans
    assert {(span.end - span.start, span.busy, span.loading, *sorted(span.jobs)) for span in mixed} == {
        (120, 84, 24, "one", "two")
    }
    assert [(span.start, span.end, span.jobs) for span in (before, after)] == [(42000, 42600, []), (42900, 43200, [])]
