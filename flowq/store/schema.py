"""Makes a new database's tables, or brings an old one's up to date. Both run in the caller's transaction."""

import uuid

from sqlalchemy import Column, Connection, MetaData, PrimaryKeyConstraint, String, Table

from flowq.protocol.tasks import START
from flowq.store import tables

_alembic_version = Table(
    "alembic_version",
    MetaData(),
    Column("version_num", String(32), nullable=False),
    PrimaryKeyConstraint("version_num", name="alembic_version_pkc"),
)


def create(connection: Connection, revision: str) -> None:
    """Without Alembic, whose import would cost every new farm a fifth of a second and 10 MB."""
    if connection.dialect.name == "postgresql":  # Only here, since naming a dialect imports it.
        tables.retired_assets.dialect_kwargs["postgresql_where"] = tables.retired_assets.dialect_kwargs["sqlite_where"]
    tables.metadata.create_all(connection, checkfirst=False)
    _alembic_version.create(connection)
    connection.execute(_alembic_version.insert().values(version_num=revision))
    connection.execute(tables.leader.insert().values(id=1, holder="", epoch=0, expires=0, commits=0, cursor=START))
    connection.execute(tables.blob_store.insert().values(id=1, token=uuid.uuid4().hex, identity="", inspected=0))


def migrate(connection: Connection, revision: str) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", "flowq.store:migrations")
    command.upgrade(config, revision)
