"""The node types that the farm has ever had, so that a job can be accepted while its pool has no slot."""

import json

from sqlalchemy import Connection, select

from flowq.protocol.descriptors import Descriptor
from flowq.store import tables


def known(connection: Connection) -> dict[str, Descriptor]:
    rows = connection.execute(select(tables.descriptors))
    return {node_type: Descriptor.model_validate(json.loads(text)) for node_type, text in rows}
