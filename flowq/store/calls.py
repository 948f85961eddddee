"""Who asked for each of a job's runs, and the calls that its last stop cut off."""

from typing import NamedTuple

from sqlalchemy import Connection

from flowq.protocol.calls import Identity, OpenCalls, caller, decode_open_calls, encode_open_calls
from flowq.protocol.values import pack, unpack
from flowq.store import tables
from flowq.store.statements import execute, insert


class Requester(NamedTuple):
    seq: int
    """Of the event that queued the run."""
    identity: Identity


def note_requester(connection: Connection, job: int, seq: int) -> None:
    insert(connection, tables.requesters, [(job, seq, pack(caller()))], replace=True)


def requesters(connection: Connection, job: int) -> list[Requester]:
    """The earliest first. Runs that 0.1.0 started have none."""
    rows = execute(connection, "SELECT seq, identity FROM requesters WHERE job = ? ORDER BY seq", (job,))
    return [Requester(seq, unpack(identity)) for seq, identity in rows]


def note_aborted(connection: Connection, job: int, run: int, calls: OpenCalls) -> None:
    insert(connection, tables.aborted_calls, [(job, run, encode_open_calls(calls))], replace=True)


def aborted(connection: Connection, job: int, run: int) -> OpenCalls | None:
    data = execute(connection, "SELECT calls FROM aborted_calls WHERE job = ? AND run = ?", (job, run)).scalar()
    return None if data is None else decode_open_calls(data)
