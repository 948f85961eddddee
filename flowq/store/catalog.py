"""The node types that the farm has ever had, so that a job can be accepted while its pool has no slot."""

import json
from collections.abc import Iterable

from sqlalchemy import Connection, select

from flowq.protocol.descriptors import Descriptor
from flowq.store import tables
from flowq.store.changes import Changes


def remember(changes: Changes, descriptors: Iterable[Descriptor]) -> None:
    rows = [(descriptor.type, json.dumps(descriptor.model_dump(exclude_defaults=True))) for descriptor in descriptors]
    changes.rows[tables.descriptors] += rows


def known(connection: Connection) -> dict[str, Descriptor]:
    rows = connection.execute(select(tables.descriptors))
    return {node_type: Descriptor.model_validate(json.loads(text)) for node_type, text in rows}
