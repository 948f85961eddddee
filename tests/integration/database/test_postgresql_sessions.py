"""The database behind PgBouncer in transaction mode, and behind an address that moves."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from sqlalchemy import event

from flowq.farm.diagnostics.servers import check_database
from flowq.protocol.errors import FlowqError
from flowq.settings import Settings
from flowq.store import postgresql
from flowq.store.database import Database, Unavailable, retrying
from flowq.store.leadership import Deposed, acquire, current_leader
from flowq.store.rows import Changes
from poolers import PgBouncer
from replicas import PostgresPair
from servers import wait_for


@pytest.fixture
def open_database():
    opened = []
    yield lambda *arguments: opened.append(Database(*arguments)) or opened[-1].prepare()
    for database in opened:
        database.close()


@pytest.fixture(scope="module")
def pooler(postgres):
    pooler = PgBouncer(postgres.port)
    yield pooler
    pooler.stop()


@pytest.fixture(scope="module")
def pair():
    pair = PostgresPair()
    yield pair
    pair.remove()


def persistently(attempt):
    def wait(failures, error):
        assert failures < 10, error

    return retrying(attempt, wait)


def test_namespaces_that_share_a_poolers_sessions_see_only_their_own_tables(postgres, pooler, open_database):
    url, names = pooler.url(postgres.new_database()), ["default", "one", "two"]
    databases = [open_database(url, name) for name in names]

    def lead(name, database):
        lease = acquire(database, name, 60)
        for _ in range(30):
            lease.commit(Changes(), name)
            assert current_leader(database) == name

    with ThreadPoolExecutor() as threads:
        list(threads.map(lead, names, databases))

    left = "SELECT current_setting('search_path'), current_setting('idle_in_transaction_session_timeout'), "
    left += "(SELECT count(*) FROM pg_prepared_statements)"
    with psycopg.connect(url, autocommit=True, prepare_threshold=None) as other:
        assert {other.execute(left).fetchone() for _ in range(6)} == {('"$user", public', "0", 0)}


def test_a_commit_through_a_pooler_takes_as_many_statements_as_a_direct_one(postgres, pooler, open_database):
    def statements(url):
        lease, sent = acquire(open_database(url), "leader", 60), []
        event.listen(lease.database.engine, "before_cursor_execute", lambda *arguments: sent.append(arguments[2]))
        lease.commit(Changes(), "0-1")
        return sent

    direct, pooled = statements(postgres.new_database()), statements(pooler.url(postgres.new_database()))

    assert direct[0] == "BEGIN" and direct[1:] == pooled[1:]


def test_a_leader_that_freezes_in_a_transaction_behind_a_pooler_is_replaced(postgres, pooler, open_database):
    url = pooler.url(postgres.new_database())
    frozen, standby = open_database(url, "default", 1), open_database(url, "default", 1)
    lease = acquire(frozen, "frozen", 1)

    with pytest.raises(Unavailable), frozen.write() as connection:
        connection.exec_driver_sql("UPDATE leader SET cursor = 'never committed'")
        successor = wait_for(lambda: persistently(lambda: acquire(standby, "standby", 60)))

    assert successor.cursor == lease.cursor
    with pytest.raises(Deposed):
        lease.commit(Changes(), "0-1")


def test_every_kind_of_address_leaves_the_old_primary_without_a_stale_read(pair, open_database):
    name = (url := pair.new_database()).rpartition("/")[2]
    hosts = f"postgresql://flowq@127.0.0.1:{pair.replica.port},127.0.0.1:{pair.primary.port}/{name}"
    urls = [url, hosts, f"{hosts}?target_session_attrs=read-write"]
    readers, writers = [[open_database(each) for each in urls] for _ in range(2)]
    lease = acquire(writers[0], "before", 60)
    lease.release()

    pair.failover()

    for database in writers:
        assert persistently(lambda database=database: acquire(database, "after", 60))
    assert [persistently(lambda database=database: current_leader(database)) for database in readers] == ["after"] * 3


def test_a_pooler_that_stays_on_the_old_primary_gives_no_stale_read(pair, open_database):
    name, pooler = pair.new_database().rpartition("/")[2], PgBouncer(pair.primary.port)
    try:
        database = open_database(pooler.url(pair.primary.url(name)))

        pair.failover()

        with pytest.raises(Unavailable, match="read-only"):
            current_leader(database)
    finally:
        pooler.stop()


def test_a_standby_can_be_read_on_purpose_and_doctor_names_it(pair, open_database):
    pair.rejoin()
    unused, used = (pair.new_database().rpartition("/")[2] for _ in range(2))
    acquire(open_database(pair.url(used)), "leader", 60)
    pair.catch_up()

    assert current_leader(open_database(pair.replica.url(used))) == "leader"
    verdict, text = list(check_database(Settings(database_url=pair.replica.url(used))))[-1]
    assert verdict == "FAULT" and "read-only" in text and "put the primary in FLOWQ_DATABASE_URL" in text
    with pytest.raises(FlowqError, match=r"read-only.*put the primary in FLOWQ_DATABASE_URL"):
        open_database(pair.replica.url(unused))


def test_a_postgresql_that_is_too_old_is_refused_by_name(postgres, open_database, monkeypatch):
    monkeypatch.setattr(postgresql, "OLDEST", 99)

    with pytest.raises(FlowqError, match=r"is PostgreSQL \d+, and flowq needs 99 or later"):
        open_database(postgres.url())
    with pytest.raises(FlowqError, match="needs 99 or later"):
        list(check_database(Settings(database_url=postgres.url())))


@pytest.mark.parametrize("hosts", ["127.0.0.1:1,", "127.0.0.1:one,127.0.0.1:2"])
def test_a_broken_list_of_hosts_is_refused(hosts):
    with pytest.raises(FlowqError, match="FLOWQ_DATABASE_URL is not usable"):
        Database(f"postgresql://flowq:hush@{hosts}/flowq")
