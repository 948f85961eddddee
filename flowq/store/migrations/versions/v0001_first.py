"""The first schema."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_TYPES = {
    "int": sa.Integer,
    "big": sa.BigInteger,
    "text": sa.Text,
    "bytes": sa.LargeBinary,
    "float": sa.Double,
    "bool": sa.Boolean,
}


def _table(name: str, keys: str, columns: str = "", *more: Any, **options: Any) -> None:
    """Columns are written name:type, with a question mark where null is allowed."""
    made: list[sa.Column[Any]] = []
    for column in (*keys.split(), *columns.split()):
        label, _, kind = column.partition(":")
        made.append(
            sa.Column(
                label,
                _TYPES[kind.rstrip("?")],
                primary_key=column in keys.split(),
                autoincrement=label == "serial",
                nullable=kind.endswith("?"),
            )
        )
    op.create_table(name, *made, *more, **options)


def upgrade() -> None:
    item = "job:int node:text trail:bytes"
    _table("leader", "id:int", "holder:text epoch:big expires:float commits:big cursor:text")
    _table("descriptors", "type:text", "descriptor:text")
    _table(
        "jobs",
        "serial:int",
        "id:text name:text workflow_id:text status:text request:text? run:int error:text? options:text progress:text "
        "failures:big assets:big last_seq:big created_at:float started_at:float? ended_at:float? owner:text?",
        sa.UniqueConstraint("id"),
        sqlite_autoincrement=True,
    )
    _table("workflows", "job:int", "graph:bytes descriptors:text origin:bytes")
    _table("events", "job:int seq:big", "type:text payload:bytes")
    _table("nodes", "job:int node:text", "run:int status:text next_index:big proven:bytes")
    _table(
        "outcomes", item, "input_hash:bytes run:int state:int seq:big? frames:big digest:bytes", sqlite_with_rowid=False
    )
    _table("frames", f"{item} position:big", "payload:bytes")
    _table("results", f"{item} handle:text", "run:int value:bytes")
    _table("failures", f"{item} handle:text run:int", "attempts:int crashes:int seq:big?")
    _table("assets", "job:int number:big", "node:text handle:text trail:bytes run:int retired:bool record:bytes")
    _table("pairings", item, "run:int sides:bytes")
    _table("pushes", "job:int node:text position:big", "value:bytes?")
    _table("cache", "key:bytes", f"{item} input_hash:bytes", sqlite_with_rowid=False)
    _table("holdings", "job:int sha256:bytes", sqlite_with_rowid=False)
    op.create_index("jobs_by_status", "jobs", ["status"])
    op.create_index("assets_by_key", "assets", ["job", "trail", "node", "number"])
    op.create_index("cache_by_job", "cache", ["job"])
    op.create_index("holdings_by_blob", "holdings", ["sha256"])
    op.execute("INSERT INTO leader VALUES (1, '', 0, 0, 0, '0-0')")
