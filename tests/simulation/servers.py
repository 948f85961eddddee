"""SQL and the blob store, with their faults."""

import functools
import hashlib
import sqlite3
from contextlib import contextmanager

from sqlalchemy import StaticPool, create_engine, exc

from flowq.blobs.interface import is_whole
from flowq.store import tables
from flowq.store.database import Database
from flowq.testing.runtime import MemoryBlobs


@functools.cache
def _engine():
    """One for the process, since preparing its statements costs more than a simulation does."""
    engine, empty = create_engine("sqlite://", poolclass=StaticPool, isolation_level="AUTOCOMMIT"), sqlite3.connect("")
    tables.metadata.create_all(engine)
    with engine.connect() as connection:
        connection.exec_driver_sql("INSERT INTO leader VALUES (1, '', 0, 0, 0, '0-0')")
        live = connection.connection.driver_connection
    live.backup(empty)
    return engine, live, empty


def unavailable():
    return exc.OperationalError("", (), Exception("server closed the connection"))


class MemoryDatabase(Database):
    """SQLite in memory, on the simulation's clock."""

    now, is_sqlite, file, name = "simulated_now()", True, None, "memory"

    def __init__(self, world):
        self.engine, self.raw, empty = _engine()
        empty.backup(self.raw)
        self.raw.create_function("simulated_now", 0, lambda: world.now)
        self.loses_answer = False
        """The next transaction goes through, and its client hears that it did not."""

    @contextmanager
    def write(self):
        lost, self.loses_answer = self.loses_answer, False
        with super().write() as connection:
            yield connection
        if lost:
            raise unavailable()

    def close(self):
        pass


class Store(MemoryBlobs):
    def __init__(self):
        super().__init__()
        self.down = False
        self.shielded = set()
        """Blobs that were written or touched, and so will not be pruned."""

    def _reach(self):
        if self.down:
            raise OSError("503 Service Unavailable")

    def put(self, data):
        self._reach()
        self.shielded.add(sha256 := super().put(data))
        return sha256

    def open(self, sha256):
        self._reach()
        return super().open(sha256)

    def touch(self, sha256, size=None):
        if is_there := is_whole(self, sha256, self.sizes([sha256]).get(sha256), size):
            self.shielded.add(sha256)
        return is_there

    def sizes(self, blobs):
        self._reach()
        return {sha256: len(self.content[sha256]) for sha256 in blobs if sha256 in self.content}

    def has_whole(self, sha256):
        """For the audit, which no fault keeps from looking."""
        return sha256 in self.content and hashlib.sha256(self.content[sha256]).hexdigest() == sha256

    def remove(self, sha256, _older_than):
        self._reach()
        self.content.pop(sha256, None)

    def identity(self):
        self._reach()
        return "store"
