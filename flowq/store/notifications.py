"""The notifications that are yet to be delivered. One is added in the transaction that stops its job, so none is lost.

A row is deleted once it is delivered or given up. What became of it stays in its job's `notifications`.
"""

import json
import secrets
import time
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy import Connection, delete, select, update

from flowq.protocol.jobs import Job, Notification
from flowq.protocol.values import json_line
from flowq.protocol.webhooks import shown
from flowq.store import tables
from flowq.store.database import Database

_jobs, _outbox = tables.jobs, tables.outbox
_REMEMBERED = 20
_LEFT_OUT = {"options", "progress", "request", "notify", "notifications"}


class Delivery(NamedTuple):
    job: int
    id: str
    url: str
    body: str
    attempts: int
    """Those that have ended."""
    due: float


def add(connection: Connection, serial: int, job: Job, url: str) -> None:
    """`job` has just stopped."""
    id, now = f"msg_{secrets.token_hex(16)}", time.time()
    data = job.model_dump(mode="json", exclude=_LEFT_OUT)
    body = json_line(
        {"type": f"job.{job.status}", "timestamp": datetime.fromtimestamp(now, UTC).isoformat(), "data": data}
    )
    # Due at once by any host's clock.
    connection.execute(_outbox.insert(), Delivery(serial, id, url, body, 0, 0)._asdict())
    added = Notification(id=id, to=shown(url), run=job.run, status=job.status)
    _record(connection, serial, [*job.notifications, added][-_REMEMBERED:])


def _record(connection: Connection, serial: int, notifications: list[Notification]) -> None:
    text = json.dumps([each.model_dump(mode="json") for each in notifications])
    connection.execute(update(_jobs).where(_jobs.c.serial == serial), {"notifications": text})


def earliest(connection: Connection, limit: int) -> list[Delivery]:
    return list(map(Delivery._make, connection.execute(select(_outbox).order_by(_outbox.c.due).limit(limit))))


def has_untried(connection: Connection) -> bool:
    return connection.scalar(select(_outbox.c.id).where(_outbox.c.attempts == 0).limit(1)) is not None


def claim(database: Database, delivery: Delivery, until: float) -> bool:
    """False if another sender has been quicker. If this one dies, the delivery is due again at that time."""
    same = _outbox.c.job == delivery.job, _outbox.c.id == delivery.id, _outbox.c.due == delivery.due
    with database.write() as connection:
        return bool(connection.execute(update(_outbox).where(*same), {"due": until}).rowcount)


def record_attempt(database: Database, delivery: Delivery, error: str | None, retry_at: float | None) -> None:
    """An attempt that has failed and is not to be retried is given up."""
    same, attempts = (_outbox.c.job == delivery.job, _outbox.c.id == delivery.id), delivery.attempts + 1
    state = "delivered" if error is None else "given_up" if retry_at is None else "pending"
    with database.write() as connection:
        listed = connection.scalar(
            select(_jobs.c.notifications).where(_jobs.c.serial == delivery.job).with_for_update()
        )
        retry = update(_outbox).where(*same).values(attempts=attempts, due=retry_at)
        if connection.execute(retry if state == "pending" else delete(_outbox).where(*same)).rowcount:
            outcome = {"state": state, "attempts": attempts, "error": error}
            known = (each | outcome if each["id"] == delivery.id else each for each in json.loads(listed or "[]"))
            _record(connection, delivery.job, list(map(Notification.model_validate, known)))
