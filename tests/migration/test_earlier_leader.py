"""A command of this flowq does not upgrade a SQLite database under the farm of an earlier one that is still running."""

import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from flowq.protocol.errors import FlowqError
from flowq.store.database import REVISIONS, Database
from migration.release_farm import unpack_farm
from servers import wait_for


@pytest.fixture
def earlier(tmp_path):
    """The earlier leader's connection to its database, in which it holds the lease."""
    unpack_farm(tmp_path)
    with closing(sqlite3.connect(tmp_path / ".flowq/flowq.db", isolation_level=None)) as connection:
        connection.execute("UPDATE leader SET expires = ?", (time.time() + 600,))
        yield connection


def revision_of(connection):
    return connection.execute("SELECT version_num FROM alembic_version").fetchone()[0]


def test_it_is_refused_while_the_lease_is_being_renewed(earlier, tmp_path):
    with closing(Database(tmp_path / ".flowq/flowq.db", lease_seconds=60)) as database, ThreadPoolExecutor() as threads:
        opening = threads.submit(database.prepare)
        wait_for(lambda: earlier.execute("UPDATE leader SET commits = commits + 1") and opening.done())
    with pytest.raises(FlowqError, match=r"An earlier flowq is still running a farm .* Nothing was changed"):
        opening.result()
    assert revision_of(earlier) == "0001"


def test_the_lease_of_a_leader_that_was_killed_does_not_prevent_it(earlier, tmp_path):
    Database(tmp_path / ".flowq/flowq.db", lease_seconds=0.2).prepare().close()
    assert revision_of(earlier) == REVISIONS[-1]
