"""A job's marks, as a log of changes. One is a single row however many images it marks, and so is its undoing."""

import zlib
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from sqlalchemy import Connection

from flowq.protocol.review import Mark
from flowq.protocol.values import pack, unpack
from flowq.store import jobs, tables
from flowq.store.database import Database
from flowq.store.statements import execute, insert


class Change(NamedTuple):
    number: int
    """From 1 in each job."""
    mark: Mark | None
    undoes: int | None
    assets: int
    """How many the job had."""
    request_id: str | None
    """By which the request that made it is known, if that is sent again."""
    bounds: Sequence[int]
    """Where each stretch of the assets' numbers starts and stops, in turn."""


def since(connection: Connection, job: int, after: int, last: int) -> list[Change]:
    sql = "SELECT change, mark, undoes, assets, request_id, numbers FROM marks WHERE job = ?"
    rows = execute(connection, f"{sql} AND change > ? AND change <= ? ORDER BY change", (job, after, last))
    return [
        Change(number, mark, undoes, assets, request_id, list(accumulate(unpack(zlib.decompress(steps)))))
        for number, mark, undoes, assets, request_id, steps in rows
    ]


def append(database: Database, job: int, change: Change) -> bool:
    """Returns False if another change has taken its number, or the job is gone."""
    steps = zlib.compress(pack([later - earlier for earlier, later in pairwise([0, *change.bounds])]))
    with database.write() as connection:
        sql = "UPDATE jobs SET mark_changes = ? WHERE serial = ? AND mark_changes = ? AND status != ?"
        if not execute(connection, sql, (change.number, job, change.number - 1, jobs.DELETING)).rowcount:
            return False
        insert(connection, tables.marks, [(job, *change[:-1], steps)])
    return True
