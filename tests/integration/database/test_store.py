"""The schema, the leader's lease and the jobs table, on SQLite and on PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import inspect, select

from flowq.graph.model import Graph, Node
from flowq.protocol.errors import FlowqError, NotFound
from flowq.protocol.jobs import JobOptions
from flowq.store import jobs, schema, tables
from flowq.store.database import REVISIONS, Database
from flowq.store.leadership import Deposed, acquire
from flowq.store.rows import Changes, Pinned


@pytest.fixture
def database(database_url):
    database = Database(database_url).prepare()
    yield database
    database.close()


def create(database, job_id="job", name="", **data):
    pinned = Pinned(Graph(name=name, nodes=[Node(id="n", type="t", data=data)]), {}, {})
    return jobs.create(database, job_id, "0", pinned, JobOptions(seed=2**64 - 1), [], None)


def one_event(seq):
    changes = Changes()
    changes.events.append((1, seq, "test", b""))
    return changes


def sequence(database):
    with database.read() as connection:
        return list(connection.scalars(select(tables.events.c.seq).order_by(tables.events.c.seq)))


def described(connection):
    """Rows are written by position, so the order of columns counts."""
    inspector = inspect(connection)
    columns = {
        table: [(c["name"], str(c["type"]), c["nullable"], c["default"]) for c in inspector.get_columns(table)]
        for table in inspector.get_table_names()
    }
    rows = {table: connection.exec_driver_sql(f"SELECT * FROM {table}").all() for table in columns}
    return columns, rows | {"blob_store": [row._asdict() | {"token": len(row.token)} for row in rows["blob_store"]]}


def test_the_migrations_make_exactly_what_a_new_database_has(database):
    with database.write() as connection:
        new = described(connection)
        tables.metadata.drop_all(connection, checkfirst=False)
        connection.exec_driver_sql("DROP TABLE alembic_version")
        schema.migrate(connection, REVISIONS[-1])
        assert described(connection) == new
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []
    config = Config()
    config.set_main_option("script_location", "flowq.store:migrations")
    assert tuple(script.revision for script in ScriptDirectory.from_config(config).walk_revisions())[::-1] == REVISIONS


def test_several_can_open_an_empty_database_at_once(database_url):
    with ThreadPoolExecutor(4) as threads:
        databases = list(threads.map(lambda _: Database(database_url).prepare(), range(4)))
    assert [create(database) for database in databases] == [True, False, False, False]
    for database in databases:
        database.close()


def test_a_database_from_a_newer_flowq_is_refused_untouched(database, database_url):
    with database.write() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    database.close()
    before = database.file and database.file.read_bytes()
    newer = Database(database_url)
    with pytest.raises(FlowqError, match=r"newer flowq \(schema 9999.*Upgrade flowq"):
        newer.prepare()
    with newer.read() as connection:
        assert connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar() == "9999"
    newer.close()
    assert (database.file and database.file.read_bytes()) == before


def test_namespaces_share_a_server_and_no_jobs(database, database_url):
    create(database)
    other = Database(database_url, "other").prepare()
    with other.read() as connection, pytest.raises(NotFound):
        jobs.find(connection, "job")
    other.close()


def test_awkward_text_and_the_largest_seed_come_back(database):
    text = "nul \0, half a pair \ud800, '); DROP TABLE jobs; --"
    create(database, name="a\0b", prompt=text, seed=2**64 - 1)
    with database.read() as connection:
        row = jobs.find(connection, "job")
        assert jobs.pinned(connection, row.serial).graph.nodes[0].data == {"prompt": text, "seed": 2**64 - 1}
        assert (jobs.as_job(row).options.seed, row.name) == (2**64 - 1, "a\ufffdb")
        with pytest.raises(NotFound):
            jobs.find(connection, text)


def test_only_one_leads_and_a_deposed_leader_commits_nothing(database):
    first = acquire(database, "first", 60)
    assert acquire(database, "second", 60) is None
    first.commit(one_event(1), "1-0")
    first.release()
    second = acquire(database, "second", 60)
    with pytest.raises(Deposed):
        first.commit(one_event(2), "2-0")
    assert (second.epoch, second.cursor, sequence(database)) == (first.epoch + 1, "1-0", [1])


def test_a_commit_whose_answer_was_lost_is_not_applied_twice(database):
    lease = acquire(database, "leader", 60)
    lease.commit(one_event(1), "1-0")
    lease.commits -= 1
    lease.commit(one_event(1), "1-0")
    lease.commit(one_event(2), "2-0")
    assert sequence(database) == [1, 2]


def test_a_firmer_request_replaces_a_milder_one_and_not_the_other_way(database):
    create(database)
    requests = []
    for request in ("pause", "cancel", "interrupt"):
        jobs.request_stop(database, "job", request)
        with database.read() as connection:
            requests.append(jobs.find(connection, "job").request)
    assert requests == ["pause", "cancel", "cancel"]


@pytest.mark.parametrize(
    "url", ["mysql://user:secret@host/db", "secret", "postgresql://user:secret@/db?host=/no/such/folder"]
)
def test_a_bad_database_url_is_explained_without_its_password(url):
    with pytest.raises(FlowqError, match="FLOWQ_DATABASE_URL") as refusal:
        Database(url).prepare()
    assert "secret" not in str(refusal.value)


def test_the_index_of_retired_assets_leaves_the_others_out(database):
    sqlite = "SELECT sql FROM sqlite_master WHERE name = 'retired_assets'"
    postgresql = "SELECT indexdef FROM pg_indexes WHERE indexname = 'retired_assets'"
    with database.read() as connection:
        assert (
            connection.exec_driver_sql(sqlite if database.is_sqlite else postgresql).scalar().endswith("WHERE retired")
        )
