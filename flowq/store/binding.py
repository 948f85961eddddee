"""Which blob store a database uses, and how a store can tell this database from every other."""

import hashlib
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, select, update

from flowq.store import tables
from flowq.store.database import Database

_SAMPLE = 16


class Binding(NamedTuple):
    token: str
    """Random, and the same in a copy of the database."""
    identity: str
    """The store's. Empty until the database has met one."""
    inspected: float
    """Until then, nothing in the store pointed to a database of an earlier flowq."""


def read(connection: Connection) -> Binding:
    columns = tables.blob_store.c
    return Binding(*connection.execute(select(columns.token, columns.identity, columns.inspected)).one())


def bind(database: Database, identity: str, instead_of: str) -> str:
    """Returns the identity that holds, which is another if some other process was first."""
    with database.write() as connection:
        connection.execute(update(tables.blob_store).filter_by(identity=instead_of).values(identity=identity))
        return read(connection).identity


def set_inspected(database: Database, time: float) -> None:
    with database.write() as connection:
        connection.execute(update(tables.blob_store).values(inspected=time))


def some_blobs(connection: Connection) -> set[str]:
    """A few of the latest job's, and a few of any."""
    held = tables.holdings.c
    queries = (select(held.sha256).order_by(order).limit(_SAMPLE) for order in (held.job.desc(), held.sha256))
    return {sha256.hex() for query in queries for sha256 in connection.scalars(query)}


def job_key(serial: int, created_at: float) -> str:
    """A copy of the database gives out the same serials, but at other times."""
    return f"{serial}-{round(created_at * 1000)}"


def runs(connection: Connection) -> dict[str, int]:
    """The number of each job's latest run, by its key. Jobs that are being pruned are among them."""
    job = tables.jobs.c
    rows = connection.execute(select(job.serial, job.created_at, job.run))
    return {job_key(serial, created_at): run for serial, created_at, run in rows}


def fingerprint(database: Database, connection: Connection, store: str) -> str:
    """It stays through a rename or a failover to a replica, and differs in a copied file or a restored dump."""
    if database.file is None:
        place = f"{_cluster(connection)} {connection.exec_driver_sql(_OIDS).one()}"
    elif is_beside(file := database.file.resolve(), store):
        # As in FLOWQ_HOME, where whoever copies the one folder has a store of their own too.
        place = f"{file.name} {Path(store).resolve().relative_to(file.parent)}"
    else:
        place = str(file.stat().st_ino)
    return hashlib.sha256(ascii([read(connection).token, place]).encode()).hexdigest()[:32]


def is_beside(file: Path, store: str) -> bool:
    """Not if the store is mounted there, since a copy of the folder would then mount the same one."""
    if "://" in store or file.parent not in (folder := Path(store).resolve()).parents[:2]:
        return False
    nearest = next(each for each in (folder, *folder.parents) if each.exists())
    return nearest.stat().st_dev == file.parent.stat().st_dev


_OIDS = "SELECT oid, 'blob_store'::regclass::oid FROM pg_database WHERE datname = current_database()"


def _cluster(connection: Connection) -> str:
    if not connection.exec_driver_sql("SELECT has_function_privilege('pg_control_system()', 'execute')").scalar():
        return ""  # A managed service may keep that to itself.
    return str(connection.exec_driver_sql("SELECT system_identifier FROM pg_control_system()").scalar())
