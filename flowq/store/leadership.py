"""One coordinator leads, under a lease in SQL. Every commit checks its epoch, so an old leader changes nothing."""

import time
from dataclasses import dataclass

from flowq.store.database import Database
from flowq.store.rows import Changes, Retirement
from flowq.store.statements import change, execute
from flowq.store.writing import write

# PostgreSQL's own timeout ends a transaction that is idle, but not one whose client froze halfway through a statement.
_END_FROZEN = """
SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
WHERE relation = 'leader'::regclass AND datname = current_database() AND mode = 'RowExclusiveLock'
AND usename = current_user AND wait_event_type = 'Client' AND extract(epoch from clock_timestamp() - query_start) > ?
"""


class Deposed(Exception):
    """Another coordinator leads, or the database has gone back to before this leader's last commit."""


@dataclass(slots=True)
class Lease:
    """The right to lead, for as long as it is renewed. One thread at a time may use it."""

    database: Database
    seconds: float
    epoch: int
    commits: int
    cursor: str
    """In the stream of reports: everything up to here is committed."""
    follows_failure: bool
    """The last leader did not step down. It died or was stuck, perhaps because of a job."""

    def commit(self, changes: Changes, cursor: str) -> list[Retirement]:
        """Write the changes and renew the lease. Safe to repeat after an error: the count shows if it went through.

        Returns where its retirements go on. After such a repeat that is where they were, which does no harm.
        """
        retirements = changes.retirements
        with self.database.write() as connection:
            renewal = f"UPDATE leader SET commits = commits + 1, cursor = ?, expires = {self.database.now} + ?"
            values = (cursor, self.seconds, self.epoch, self.commits)
            if change(connection, f"{renewal} WHERE epoch = ? AND commits = ?", values):
                began = time.monotonic()
                retirements = write(connection, changes)
                if time.monotonic() - began > self.seconds / 4:
                    execute(connection, f"UPDATE leader SET expires = {self.database.now} + ?", (self.seconds,))
            elif execute(connection, "SELECT epoch, commits FROM leader").one() != (self.epoch, self.commits + 1):
                raise Deposed
        self.commits += 1
        self.cursor = cursor
        return retirements

    def release(self) -> None:
        with self.database.write() as connection:
            execute(connection, "UPDATE leader SET expires = 0 WHERE epoch = ?", (self.epoch,))


def acquire(database: Database, holder: str, seconds: float, after_epoch: int = 0) -> Lease | None:
    """Take the lease if it has run out, or if it is this holder's own from before a restart."""
    if current_leader(database) not in (None, holder):
        return None
    with database.write() as connection:
        if not database.is_sqlite:
            execute(connection, _END_FROZEN, (seconds / 2,))
            execute(connection, "SET LOCAL lock_timeout = '1s'")
        follows_failure = bool(execute(connection, "SELECT expires FROM leader").scalar())
        taken = execute(
            connection,
            f"UPDATE leader SET holder = ?, epoch = 1 + CASE WHEN epoch > ? THEN epoch ELSE ? END, "
            f"expires = {database.now} + ? WHERE expires < {database.now} OR holder = ?",
            (holder, after_epoch, after_epoch, seconds, holder),
        ).rowcount
        epoch, commits, cursor = execute(connection, "SELECT epoch, commits, cursor FROM leader").one()
    return Lease(database, seconds, epoch, commits, cursor, follows_failure) if taken else None


def current_leader(database: Database) -> str | None:
    with database.read() as connection:
        holder: str | None = execute(connection, f"SELECT holder FROM leader WHERE expires >= {database.now}").scalar()
    return holder
