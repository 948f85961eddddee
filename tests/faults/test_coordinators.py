"""Two coordinators on PostgreSQL, of which the leader is killed or frozen."""

import psycopg
import pytest

from faults import harm
from faults.rig import Job, doubling
from servers import wait_for


@pytest.fixture(scope="module")
def rig_options(postgres):
    return {"database": postgres.new_database(), "coordinators": 2}


@pytest.fixture
def farm(farm):
    wait_for(lambda: all("Standing by" in c.log.read_text() or harm.epoch(c) for c in farm.coordinators))
    return farm


def is_replaced(farm, leader):
    wait_for(lambda: farm.leader() is not leader, what=farm.logs)


def stands_by_again(leader):
    wait_for(lambda: leader.log.read_text().rstrip().endswith("Standing by."), what=leader.log.read_text)


def test_a_running_task_survives_the_death_of_its_leader_and_nothing_is_redone(farm):
    job, leader = Job(farm, doubling(12, odd=0, seconds=0.1), retries=0), farm.leader()
    job.running(0)
    job.committed(3)

    harm.kill(leader)

    is_replaced(farm, leader)
    job.committed(11)
    job.ends_undisturbed(12)
    assert (job.repeated(), job.attempts(), job.end().run) == ({}, {1}, 1)


def test_a_takeover_grants_no_fresh_retries(farm):
    job, leader = Job(farm, doubling(1, odd=0, how="fail then hold"), retries=2), farm.leader()
    job.running(0, times=2)

    leader.terminate()
    is_replaced(farm, leader)
    job.open_gate()

    assert (job.end().status, leader.wait()) == ("failed", 0)
    assert [attempt for *_, attempt in job.lines("double")] == [1, 2, 3]


@pytest.mark.slow
def test_a_leader_that_wakes_after_it_was_replaced_changes_nothing(farm):
    job, leader = Job(farm, doubling(12, odd=0, seconds=0.1), retries=0), farm.leader()
    job.running(0)
    job.committed(3)
    wake = harm.freeze(leader)
    job.committed(11)

    wake()

    stands_by_again(leader)
    job.ends_undisturbed(12)
    assert (job.repeated(), job.executions("cancelled")) == ({}, {})
    assert farm.leader() is not leader


@pytest.mark.slow
def test_a_leader_that_is_frozen_inside_a_transaction_is_replaced_and_its_writes_are_lost(farm):
    job, leader = Job(farm, doubling(4, odd=3, seconds=0.1), retries=0), farm.leader()
    job.committed(3)
    job.running(3)
    with psycopg.connect(farm.env["FLOWQ_DATABASE_URL"]) as connection:
        connection.execute("LOCK flowq.outcomes IN EXCLUSIVE MODE")
        job.open_gate()
        waiting = "SELECT 1 FROM pg_locks WHERE relation = 'flowq.outcomes'::regclass AND NOT granted"
        wait_for(lambda: connection.execute(waiting).fetchone())
        wake = harm.freeze(leader)

    job.ends_undisturbed(4)
    history = farm.events(job.id)
    wake()

    stands_by_again(leader)
    assert (farm.events(job.id), job.repeated()) == (history, {})
