"""Which blob store the database uses. That is learnt when it is first opened, since a migration has no store."""

import uuid

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    table = op.create_table(
        "blob_store",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("token", sa.Text, nullable=False),
        sa.Column("identity", sa.Text, nullable=False),
        sa.Column("inspected", sa.Double, nullable=False),
    )
    op.execute(table.insert().values(id=1, token=uuid.uuid4().hex, identity="", inspected=0))
