"""The schema. A test keeps these tables and the migrations equal.

`events` is the append-only log. Everything else is a projection of it, or says which of its entries are current.
Users' values and texts rest in msgpack, so that no character or number is beyond a database.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    false,
    text,
)

metadata = MetaData()


def _key(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, primary_key=True, autoincrement=False)


def _column(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


def _item() -> list[Column[Any]]:
    return [_key("job", Integer), _key("node", Text), _key("trail", LargeBinary)]


leader = Table(
    "leader",
    metadata,
    _key("id", Integer),
    _column("holder", Text),
    _column("epoch", BigInteger),
    _column("expires", Double),
    _column("commits", BigInteger),
    _column("cursor", Text),
)

blob_store = Table(
    "blob_store",
    metadata,
    _key("id", Integer),
    _column("token", Text),  # As `Binding` explains them.
    _column("identity", Text),
    _column("inspected", Double),
)

drains = Table("drains", metadata, _key("name", Text), _column("host", Text), _column("since", Double))

timeline = Table(
    "timeline",
    metadata,
    _key("began", Double),  # As `TimelineRow` explains them.
    _key("slot", Text),
    _column("ended", Double),
    Column("price_per_hour", Double),
    _column("spans", LargeBinary),
)

descriptors = Table("descriptors", metadata, _key("type", Text), _column("descriptor", Text))

jobs = Table(
    "jobs",
    metadata,
    Column("serial", Integer, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    _column("name", Text),
    _column("workflow_id", Text),
    _column("status", Text),
    Column("request", Text),
    _column("run", Integer),
    Column("error", Text),
    _column("options", Text),
    _column("progress", Text),
    _column("failures", BigInteger),
    _column("assets", BigInteger),
    _column("last_seq", BigInteger),
    _column("created_at", Double),
    Column("started_at", Double),
    Column("ended_at", Double),
    Column("owner", Text),  # The embedded farm that pauses it when its client goes away.
    # Over all its runs, as `Job` explains them.
    Column("run_seconds", Double, nullable=False, server_default="0"),
    Column("slot_seconds", Double, server_default="0"),
    Column("node_seconds", Double, server_default="0"),
    Column("slot_seconds_partial", Boolean, nullable=False, server_default=false()),
    Column("cost", Double),
    Column("unpriced_seconds", Double, nullable=False, server_default="0"),
    Column("stored_bytes", BigInteger, server_default="0"),
    Column("stored_bytes_partial", Boolean, nullable=False, server_default=false()),
    Column("mark_changes", Integer, nullable=False, server_default="0"),  # Its rows in `marks`.
    Column("notify_url", Text),  # It may hold a secret.
    Column("notifications", Text),
    Column("models", Text, nullable=False, server_default="[]"),
    Index("jobs_by_status", "status"),
    sqlite_autoincrement=True,
)

workflows = Table(
    "workflows",
    metadata,
    _key("job", Integer),
    _column("graph", LargeBinary),
    _column("descriptors", Text),
    _column("origin", LargeBinary),  # The node packs and output folder of the command that submitted it.
)

events = Table(
    "events",
    metadata,
    _key("job", Integer),
    _key("seq", BigInteger),
    _column("type", Text),
    _column("payload", LargeBinary),
)

nodes = Table(
    "nodes",
    metadata,
    _key("job", Integer),
    _key("node", Text),
    _column("run", Integer),
    _column("status", Text),
    _column("next_index", BigInteger),
    _column("proven", LargeBinary),  # The models with which it has succeeded.
    # In that run, for the `node_update` that ends it.
    Column("started", Double),
    Column("seconds", Double),
    Column("cost", Double),
)

requesters = Table(
    "requesters", metadata, _key("job", Integer), _key("seq", BigInteger), _column("identity", LargeBinary)
)

aborted_calls = Table(
    "aborted_calls", metadata, _key("job", Integer), _column("run", Integer), _column("calls", LargeBinary)
)

outcomes = Table(
    "outcomes",
    metadata,
    *_item(),
    _column("input_hash", LargeBinary),
    _column("run", Integer),  # The last that reached it.
    _column("state", Integer),
    Column("seq", BigInteger),  # Its generation_complete.
    _column("frames", BigInteger),
    _column("digest", LargeBinary),
    sqlite_with_rowid=False,
)

frames = Table("frames", metadata, *_item(), _key("position", BigInteger), _column("payload", LargeBinary))

results = Table(
    "results", metadata, *_item(), _key("handle", Text), _column("run", Integer), _column("value", LargeBinary)
)

failures = Table(
    "failures",
    metadata,
    *_item(),
    _key("handle", Text),
    _key("run", Integer),  # Negative for an earlier failure that is to stand in that run.
    _column("attempts", Integer),
    _column("crashes", Integer),
    Column("seq", BigInteger),  # Its item_failed, once it is final.
)

assets = Table(
    "assets",
    metadata,
    _key("job", Integer),
    _key("number", BigInteger),
    _column("node", Text),
    _column("handle", Text),  # Of the result that holds it. Empty when its node saved it.
    _column("trail", LargeBinary),
    _column("run", Integer),
    _column("retired", Boolean),
    _column("record", LargeBinary),
    Index("assets_by_key", "job", "trail", "node", "number"),
)

# No asset is in it when it is saved, so it costs a commit nothing.
retired_assets = Index("retired_assets", assets.c.job, assets.c.number, sqlite_where=text("retired"))

image_index = Table(
    "image_index",
    metadata,
    _key("job", Integer),
    _key("field", LargeBinary),
    _key("block", Integer),
    _column("data", LargeBinary),  # That field's values for a block of assets. It can be made again from them.
)

marks = Table(
    "marks",
    metadata,
    _key("job", Integer),
    _key("change", Integer),
    Column("mark", Text),  # A change either gives a mark or undoes an earlier change.
    Column("undoes", Integer),
    _column("assets", BigInteger),  # How many the job had then.
    Column("request_id", Text),
    _column("numbers", LargeBinary),
)

redraws = Table(
    "redraws",
    metadata,
    _key("job", Integer),
    _key("run", Integer),  # The redo that gave it. A later one under the same key replaces it.
    _key("node", Text),
    _key("key", LargeBinary),  # One of `RedrawKeys`.
    Column("seed", BigInteger),  # Null only takes the earlier one back.
)

outbox = Table(
    "outbox",
    metadata,
    _key("job", Integer),
    _key("id", Text),
    _column("url", Text),
    _column("body", Text),
    _column("attempts", Integer),
    _column("due", Double),
)

pairings = Table("pairings", metadata, *_item(), _column("run", Integer), _column("sides", LargeBinary))

pushes = Table(
    "pushes",
    metadata,
    _key("job", Integer),
    _key("node", Text),
    _key("position", BigInteger),
    Column("value", LargeBinary),  # Null ends the stream.
)

cache = Table(
    "cache",
    metadata,
    _key("key", LargeBinary),
    _column("job", Integer),
    _column("node", Text),
    _column("trail", LargeBinary),
    _column("input_hash", LargeBinary),
    Index("cache_by_job", "job"),
    sqlite_with_rowid=False,
)

holdings = Table(
    "holdings",
    metadata,
    _key("job", Integer),
    _key("sha256", LargeBinary),
    Index("holdings_by_blob", "sha256"),
    sqlite_with_rowid=False,
)
