"""The blobs that a job's rows refer to, read a page at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from sqlalchemy import Connection

from flowq.protocol.values import BlobReference, references_in, unpack
from flowq.store.rows import DONE, RETIRED
from flowq.store.statements import event_of, execute, select_among

_PAGE = 4000


class OutcomeBlobs(NamedTuple):
    """The references in one outcome, or in one of its frames."""

    trail: bytes
    is_current: bool
    references: list[BlobReference]


def _pages(connection: Connection, columns: str, source: str, key: list[str], *values: Any) -> Iterator[Any]:
    """`source` is a table and a condition. `columns` begin with the key, and end with `packed`, which is unpacked.

    Rows that cannot hold a reference are left out, and their content is not even sent.
    """
    test = "instr(packed, ?)" if connection.dialect.name == "sqlite" else "position(? in packed)"
    names = ", ".join(column.partition(" AS ")[2] or column for column in columns.split(", ")[:-1])
    order, after = ", ".join(key), ()
    while True:
        later = f"AND ({order}) > ({', '.join('?' * len(key))})" if after else ""
        page = f"SELECT {columns} FROM {source} {later} ORDER BY {order} LIMIT {_PAGE}"
        sql = f"SELECT {names}, CASE WHEN {test} > 0 THEN packed END FROM ({page}) page ORDER BY {order}"
        rows = execute(connection, sql, (b"sha256", *values, *after)).all()
        yield from ((*row[:-1], unpack(row[-1])) for row in rows if row[-1])
        if len(rows) < _PAGE:
            return
        after = tuple(rows[-1][: len(key)])


def of_outcomes(connection: Connection, job: int, node: str, is_generator: bool) -> Iterator[OutcomeBlobs]:
    if is_generator:
        run = "(SELECT run FROM outcomes o WHERE o.job = f.job AND o.node = f.node AND o.trail = f.trail)"
        columns, source = f"trail, position, {run} AS run, payload AS packed", "frames f WHERE job = ? AND node = ?"
        for trail, _, last_run, frame in _pages(connection, columns, source, ["trail", "position"], job, node):
            yield OutcomeBlobs(trail, last_run != RETIRED, list(references_in(frame)))
    else:
        columns, source = f"trail, run, {event_of('o')} AS packed", "outcomes o WHERE job = ? AND node = ?"
        for trail, last_run, event in _pages(connection, columns, source, ["trail"], job, node):
            yield OutcomeBlobs(trail, last_run != RETIRED, list(references_in(event["outputs"])))


def of_results(connection: Connection, job: int) -> Iterator[tuple[str, int]]:
    """The hashes and sizes of the images that results have saved. A node in the coordinator leaves no other record."""
    source = "assets WHERE job = ? AND handle <> '' AND NOT retired"
    for _, record in _pages(connection, "number, record AS packed", source, ["number"], job):
        yield record["sha256"], record["size"]


def of_pushes(connection: Connection, job: int) -> Iterator[BlobReference]:
    columns = "node, position, value AS packed"
    for *_, value in _pages(connection, columns, "pushes WHERE job = ?", ["node", "position"], job):
        yield from references_in(value)


def held(connection: Connection, job: int) -> Iterator[str]:
    sql, after = f"SELECT sha256 FROM holdings WHERE job = ? AND sha256 > ? ORDER BY sha256 LIMIT {_PAGE}", b""
    while page := execute(connection, sql, (job, after)).scalars().all():
        yield from (sha256.hex() for sha256 in page)
        after = page[-1]


def done(connection: Connection, job: int, node: str, trails: list[bytes]) -> set[bytes]:
    """Those of the trails for which the node has a current success."""
    sql = f"SELECT trail FROM outcomes WHERE state = {DONE} AND run <> {RETIRED} AND job = ? AND node = ? AND trail"
    return {trail for (trail,) in select_among(connection, sql, (job, node), trails)}
