"""A new leader asks for a job's outcomes a page at a time, so no page may cost as much as the whole job."""

import pytest

from flowq.store import reuse
from flowq.store.database import Database
from flowq.store.rows import encode_trail

ROWS, PAGE = 3000, 100


def fill(connection, job):
    numbers = f"FROM generate_series(1, {ROWS}) n"
    connection.exec_driver_sql(f"INSERT INTO outcomes SELECT {job}, 'a', int4send(n), '', 1, 1, n, 0, '' {numbers}")
    connection.exec_driver_sql(f"INSERT INTO events SELECT {job}, n, 'generation_complete', 'event' {numbers}")


@pytest.mark.parametrize("analyzed_before_the_job", [False, True])
def test_a_page_of_outcomes_reads_only_its_own_rows_whatever_the_planner_knows(postgres, analyzed_before_the_job):
    database = Database(postgres.new_database(), lease_seconds=600).prepare()
    trails = [encode_trail((number,)) for number in range(ROWS - PAGE, ROWS)]
    rows_read = "SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_user_tables"
    with database.write() as connection:
        if analyzed_before_the_job:
            fill(connection, 1)
            connection.exec_driver_sql("ANALYZE outcomes, events")
        fill(connection, 2)
        before = connection.exec_driver_sql(rows_read).scalar()

        # Often enough for the driver to prepare the statement and for the server to settle on one plan.
        for _ in range(15):
            assert [outcome.event for outcome in reuse.outcomes(connection, 2, "a", trails).values()] == [
                b"event"
            ] * PAGE

        assert connection.exec_driver_sql(rows_read).scalar() - before <= 15 * PAGE * 3
    database.close()
