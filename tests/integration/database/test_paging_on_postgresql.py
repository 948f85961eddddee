"""A page of a large job costs PostgreSQL that page's rows, also before it has any statistics of the job."""

import pytest

from flowq.farm.direct import DirectFarm
from flowq.settings import Settings
from flowq.store import browsing, reading
from stored_images import add_job

READ = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'assets'"


@pytest.fixture(scope="module")
def farm(postgres, tmp_path_factory):
    farm = DirectFarm(Settings(home=tmp_path_factory.mktemp("home"), database_url=postgres.new_database()))
    with farm.database.write() as connection:
        connection.exec_driver_sql("ALTER TABLE assets SET (autovacuum_enabled = false)")
    add_job(farm, "large", 10_000)
    yield farm
    farm.close()


@pytest.mark.parametrize(
    ("query", "arguments"),
    [
        (browsing.newest_assets, (0, 2**53, 100, False)),
        (reading.assets, (0, 100, False)),
        (reading.manifest, (0, 100)),
    ],
    ids=["newest", "oldest", "by key"],
)
def test_a_page_of_assets_reads_no_other_rows(farm, query, arguments):
    serial = farm.serial("large")
    with farm.database.write() as connection:
        before = connection.exec_driver_sql(READ).scalar()
        assert len(query(connection, serial, *arguments)) == 100
        assert connection.exec_driver_sql(READ).scalar() - before == 100
