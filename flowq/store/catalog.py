"""The node types that the farm has ever had, so that a job can be accepted while its pool has no slot.

It is also how the farm knows which inputs a node has gained, and so finds the results that it cached without them.
"""

import json
from dataclasses import replace

from sqlalchemy import Connection, select

from flowq.protocol.descriptors import Descriptor
from flowq.protocol.values import Values
from flowq.store import tables
from flowq.store.rows import Pinned
from flowq.store.statements import insert


def known(connection: Connection, types: list[str] | None = None) -> dict[str, Descriptor]:
    query = select(tables.descriptors)
    rows = connection.execute(query if types is None else query.where(tables.descriptors.c.type.in_(types)))
    return {node_type: _as_announced(json.loads(text)) for node_type, text in rows}


def _as_announced(fields: Values) -> Descriptor:
    return Descriptor.model_validate(fields | {"pins_source": not fields.get("source")})


def remember(connection: Connection, rows: list[tuple[str, str]]) -> None:
    """Each replaces the one before it. Only a user's node has anything to take over from that."""
    latest = dict(rows)
    followed = [(node_type, json.loads(text)) for node_type, text in rows]
    followed = [(node_type, fields) for node_type, fields in followed if fields.get("source")]
    earlier = known(connection, [node_type for node_type, _ in followed]) if followed else {}
    for node_type, fields in followed:
        descriptor = Descriptor.model_validate(fields)
        earlier[node_type] = descriptor = descriptor.following(earlier.get(node_type, descriptor))
        latest[node_type] = json.dumps(descriptor.model_dump(exclude_defaults=True))
    insert(connection, tables.descriptors, list(latest.items()), replace=True)


def with_history(connection: Connection, pinned: Pinned) -> Pinned:
    """With the inputs marked that its users' cached nodes have gained."""
    if not (types := [name for name, each in pinned.descriptors.items() if each.cache and each.source]):
        return pinned
    earlier = known(connection, types)
    followed = {name: pinned.descriptors[name].following(descriptor) for name, descriptor in earlier.items()}
    return replace(pinned, descriptors={**pinned.descriptors, **followed})
