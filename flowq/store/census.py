"""Counts over all jobs."""

from sqlalchemy import Connection

from flowq.store.statements import execute


def jobs_by_status(connection: Connection) -> dict[str, int]:
    return dict(execute(connection, "SELECT status, count(*) FROM jobs GROUP BY status").tuples().all())
