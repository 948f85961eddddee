"""Unpacks a farm that `make_release_farm.py` has stored."""

import json
import shutil
import sqlite3
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

import msgpack
import psycopg

ARCHIVE = Path(__file__).with_name("release-0.1.0.tar.xz")


def unpack_farm(folder, postgres_url=None, redis=None):
    """Puts the farm in `folder`, with its database there or in PostgreSQL. Returns what the release knew, by job."""
    with tempfile.TemporaryDirectory() as unpacked, tarfile.open(ARCHIVE) as archive:
        archive.extractall(unpacked, filter="data")
        shutil.copytree(Path(unpacked, "postgresql" if postgres_url else "sqlite"), folder, dirs_exist_ok=True)
    release = json.loads((folder / "release.json").read_text())
    if postgres_url:
        with psycopg.connect(postgres_url, autocommit=True) as database:
            lines = (folder / "dump.sql").read_text().splitlines(keepends=True)
            database.execute("".join(line for line in lines if not line.startswith("\\")))  # Those are for psql.
            _move_origins(database, "flowq.workflows", "%s", release["folder"], folder)
    else:
        with closing(sqlite3.connect(folder / ".flowq/flowq.db", isolation_level=None)) as database:
            _move_origins(database, "workflows", "?", release["folder"], folder)
    if redis:
        streams, hashes = msgpack.unpackb((folder / "redis.msgpack").read_bytes())
        for key, entries in streams.items():
            for position, fields in entries:
                redis.xadd(key, fields, position)
        for key, fields in hashes.items():
            redis.hset(key, mapping=fields)
    return release["jobs"]


def _move_origins(database, table, placeholder, old, new):
    """A job remembers its output folder and its packs by their whole paths. Nothing else of the farm is changed."""
    for job, origin in database.execute(f"SELECT job, origin FROM {table}").fetchall():
        moved = json.loads(json.dumps(msgpack.unpackb(origin)).replace(old, json.dumps(str(new))[1:-1]))
        sql = f"UPDATE {table} SET origin = {placeholder} WHERE job = {placeholder}"
        database.execute(sql, (msgpack.packb(moved), job))
