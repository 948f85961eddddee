"""What keeps an old leader out, in SQL and in Redis, at moments too narrow to hit with a signal."""

import os
import struct

import pytest

from flowq.bus.claims import Claims, Fenced
from flowq.bus.connection import Bus, BusError
from flowq.bus.events import Events
from flowq.bus.reports import Reports
from flowq.protocol.tasks import START, WAKE, Claim
from flowq.protocol.values import pack
from flowq.store.database import Database, Unavailable
from flowq.store.leadership import Deposed, acquire
from flowq.store.rows import Changes
from servers import wait_for

CLAIM = Claim("slot", "job", "node", [(0,)])


@pytest.fixture
def database(database_url):
    database = Database(database_url).prepare()
    yield database
    database.close()


def an_event(seq):
    changes = Changes()
    changes.events.append((1, seq, "job_update", b""))
    return changes


def stored(database):
    with database.read() as connection:
        return list(connection.exec_driver_sql("SELECT seq FROM events ORDER BY seq").scalars())


def test_a_deposed_leader_commits_nothing(database):
    old = acquire(database, "old", 60)
    assert acquire(database, "new", 60) is None
    old.release()
    acquire(database, "new", 60).commit(an_event(1), START)

    with pytest.raises(Deposed):
        old.commit(an_event(2), START)

    assert stored(database) == [1]


def test_a_commit_whose_answer_was_lost_is_not_written_again(database):
    lease = acquire(database, "leader", 60)
    lease.commit(an_event(1), START)
    lease.commits -= 1

    lease.commit(an_event(1), START)
    lease.commit(an_event(2), START)

    assert stored(database) == [1, 2]


def test_a_leader_does_not_go_on_over_a_database_that_has_lost_its_last_commit(database):
    lease = acquire(database, "leader", 60)
    lease.commit(an_event(1), START)
    with database.write() as connection:
        connection.exec_driver_sql("UPDATE leader SET commits = commits - 1")

    with pytest.raises(Deposed):
        lease.commit(an_event(2), START)


def test_a_leader_that_froze_halfway_through_sending_a_statement_is_replaced(postgres):
    database = Database(postgres.new_database(), lease_seconds=1).prepare()
    acquire(database, "old", 1)

    def takes_over():
        try:
            return acquire(database, "new", 1)
        except Unavailable:
            return None

    with database.read() as connection:
        connection.exec_driver_sql("BEGIN")
        connection.exec_driver_sql("UPDATE leader SET commits = commits + 1")
        # The first of a statement's messages, after which PostgreSQL no longer counts the transaction as idle.
        parse = b"\0SELECT 1\0\0\0"
        os.write(connection.connection.fileno(), b"P" + struct.pack(">I", len(parse) + 4) + parse)

        assert wait_for(takes_over, 30).commits == 0
        connection.invalidate()
    database.close()


def test_an_old_leader_can_neither_offer_nor_cancel_nor_trim(valkey):
    bus = Bus(valkey.url, "default")
    claims, reports = Claims(bus), Reports(bus)
    claims.offer(1, {"running": CLAIM})
    claims.establish(2, {})
    reports.send(WAKE)
    cursor = reports.read(START, 0, 1)[0]

    for change in (
        lambda: claims.offer(1, {"late": CLAIM}),
        lambda: claims.take_back(1, ["running"]),
        lambda: claims.remove(1, ["running"]),
        lambda: claims.establish(1, {}),
        lambda: reports.trim(1, cursor, ["running"]),
    ):
        with pytest.raises(Fenced):
            change()

    assert (claims.establish(2, {}), reports.read(START, 0, 1)[1]) == ({"running": CLAIM}, [WAKE])
    assert [claims.claim("running"), claims.claim("running"), claims.claim("late")] == [True, False, False]


def test_live_events_give_up_their_room_in_a_full_redis(valkey):
    events = Events(Bus(valkey.url, "default"))
    events.publish({"job": [pack("event")]})
    valkey.client.config_set("maxmemory", 1)

    with pytest.raises(BusError):
        events.publish({"job": [pack("event")]})

    assert valkey.client.keys() == []
