"""Puts tasks on their slots' Celery queues."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext, suppress
from typing import Any

from kombu.exceptions import KombuError

from flowq.bus.celery_app import TASK, broker_prefix, make_app, queue_of
from flowq.bus.connection import Bus, BusError
from flowq.protocol.tasks import Task, encode


def _summary(task: Task) -> str:
    """What Flower shows in place of the arguments, which hold prompts."""
    if task.spilled:
        return f"job={task.job} node={task.node} (its inputs are in the blob store)"
    more = f" and {len(task.invocations) - 1} more" if len(task.invocations) > 1 else ""
    return f"job={task.job} node={task.node} key={list(task.invocations[0].trail)}{more}"


class Sender:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._app: Any = make_app(bus)
        self._producer: Any = None

    def send(self, tasks: Sequence[tuple[str, Task]]) -> None:
        """Raises BusError, after which any of the tasks may or may not have been sent."""
        amqp = self._app.amqp
        try:
            if self._producer is None:
                connection = self._app.connection_for_write().ensure_connection(max_retries=0)
                self._producer = amqp.Producer(connection, auto_declare=False)
            with self._producer.batch() if len(tasks) > 1 else nullcontext():
                for slot, task in tasks:
                    message = amqp.create_task_message(
                        task.id,
                        TASK,
                        (encode(task),),
                        shadow=task.node_type,
                        argsrepr=_summary(task),
                        kwargsrepr="{}",
                        ignore_result=True,
                    )
                    amqp.send_task_message(
                        self._producer, TASK, message, exchange="", routing_key=queue_of(slot), exchange_type=""
                    )
        except (BusError, KombuError, OSError) as error:
            self.close()
            raise BusError(str(error)) from error

    def sweep(self, live: Iterable[str]) -> None:
        """Remove the queues of slots that are gone. Celery never does."""
        redis, prefix, queues = self._bus.redis, broker_prefix(self._bus), set(map(queue_of, live))
        found = redis.scan_iter(match=f"{prefix}{queue_of('*')}", count=1000)
        if dead := [key for key in found if key.decode().removeprefix(prefix) not in queues]:
            redis.delete(*dead)

    def close(self) -> None:
        if self._producer is not None:
            with suppress(BusError, KombuError, OSError):
                self._producer.connection.collect()
            self._producer = None
