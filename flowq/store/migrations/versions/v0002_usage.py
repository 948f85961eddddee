"""What each job has used over all its runs. Of the runs so far only the durations were kept, in their last events."""

from collections import defaultdict

import msgpack
import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for column in (
        sa.Column("run_seconds", sa.Double, nullable=False, server_default="0"),
        sa.Column("slot_seconds", sa.Double, server_default="0"),
        sa.Column("node_seconds", sa.Double, server_default="0"),
        sa.Column("slot_seconds_partial", sa.Boolean, nullable=False, server_default=sa.false()),
        sa.Column("cost", sa.Double),
        sa.Column("unpriced_seconds", sa.Double, nullable=False, server_default="0"),
        sa.Column("stored_bytes", sa.BigInteger, server_default="0"),
        sa.Column("stored_bytes_partial", sa.Boolean, nullable=False, server_default=sa.false()),
    ):
        op.add_column("jobs", column)
    op.execute(
        "UPDATE jobs SET slot_seconds = NULL, node_seconds = NULL, stored_bytes = NULL, "
        "slot_seconds_partial = true, stored_bytes_partial = true WHERE started_at IS NOT NULL"
    )
    connection = op.get_bind()
    durations: dict[int, float] = defaultdict(float)
    for job, payload in connection.exec_driver_sql("SELECT job, payload FROM events WHERE type = 'job_update'"):
        # Raw, since an error's text need not be valid UTF-8.
        durations[job] += max(msgpack.unpackb(payload, raw=True).get(b"duration", 0), 0)
    if rows := [{"job": job, "seconds": seconds} for job, seconds in durations.items()]:
        connection.execute(sa.text("UPDATE jobs SET run_seconds = :seconds WHERE serial = :job"), rows)
