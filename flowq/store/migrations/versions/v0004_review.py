"""What reviewing a job needs. No stored row is rewritten: an earlier job is indexed when it is first searched."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    _add_image_index()
    _add_marks()
    _add_calls()
    _add_notifications()
    _add_redraws()
    _add_operating()


def _add_image_index() -> None:
    op.create_table(
        "image_index",
        sa.Column("job", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("field", sa.LargeBinary, primary_key=True),
        sa.Column("block", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )
    retired = sa.text("retired")
    op.create_index("retired_assets", "assets", ["job", "number"], sqlite_where=retired, postgresql_where=retired)


def _add_notifications() -> None:
    op.add_column("jobs", sa.Column("notify_url", sa.Text))
    op.add_column("jobs", sa.Column("notifications", sa.Text))
    op.create_table(
        "outbox",
        sa.Column("job", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("url", sa.Text, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("due", sa.Double, nullable=False),
    )


def _add_marks() -> None:
    op.add_column("jobs", sa.Column("mark_changes", sa.Integer, nullable=False, server_default="0"))
    op.create_table(
        "marks",
        sa.Column("job", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("change", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("mark", sa.Text),
        sa.Column("undoes", sa.Integer),
        sa.Column("assets", sa.BigInteger, nullable=False),
        sa.Column("request_id", sa.Text),
        sa.Column("numbers", sa.LargeBinary, nullable=False),
    )


def _add_redraws() -> None:
    op.create_table(
        "redraws",
        sa.Column("job", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("run", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("node", sa.Text, primary_key=True),
        sa.Column("key", sa.LargeBinary, primary_key=True),
        sa.Column("seed", sa.BigInteger),
    )


def _add_calls() -> None:
    for column in ("started", "seconds", "cost"):
        op.add_column("nodes", sa.Column(column, sa.Double))
    op.create_table(
        "requesters",
        sa.Column("job", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("seq", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("identity", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "aborted_calls",
        sa.Column("job", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("run", sa.Integer, nullable=False),
        sa.Column("calls", sa.LargeBinary, nullable=False),
    )


def _add_operating() -> None:
    op.add_column("jobs", sa.Column("models", sa.Text, nullable=False, server_default="[]"))
    op.create_table(
        "drains",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("host", sa.Text, nullable=False),
        sa.Column("since", sa.Double, nullable=False),
    )
    op.create_table(
        "timeline",
        sa.Column("began", sa.Double, primary_key=True),
        sa.Column("slot", sa.Text, primary_key=True),
        sa.Column("ended", sa.Double, nullable=False),
        sa.Column("price_per_hour", sa.Double),
        sa.Column("spans", sa.LargeBinary, nullable=False),
    )
