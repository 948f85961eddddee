"""Puts tasks on their slots' Celery queues.

The message is written here, in version 2 of Celery's documented protocol, so that one fenced script can offer a claim
and queue its task. Celery's own producer would need a second round trip and several times the CPU, and the coordinator
would have to import it. A test holds these messages equal to those that it writes.
"""

import base64
import json
import os
import socket
from collections.abc import Iterable, Mapping, Sequence

import msgpack

from flowq.bus.claims import Claims
from flowq.bus.connection import Bus
from flowq.bus.queues import TASK, queue_key, queue_of
from flowq.protocol.tasks import Claim, Task, encode

_NO_CANVAS = dict.fromkeys(("callbacks", "errbacks", "chain", "chord"))
_UNSET = ("eta", "expires", "group", "group_index", "parent_id", "stamped_headers")
_HEADERS: dict[str, object] = {
    **dict.fromkeys(_UNSET),
    "lang": "py",
    "task": TASK,
    "retries": 0,
    "timelimit": [None, None],
    "kwargsrepr": "{}",
    "ignore_result": True,
    "replaced_task_nesting": 0,
    "stamps": {},
}


def _summary(task: Task) -> str:
    """What Flower shows in place of the arguments, which hold prompts."""
    if task.spilled:
        return f"job={task.job} node={task.node} (its inputs are in the blob store)"
    more = f" and {len(task.invocations) - 1} more" if len(task.invocations) > 1 else ""
    return f"job={task.job} node={task.node} key={list(task.invocations[0].trail)}{more}"


def celery_message(slot: str, task: Task, origin: str) -> str:
    own = {"shadow": task.node_type, "argsrepr": _summary(task), "origin": origin}
    return envelope(slot, task.id, [encode(task)], own)


def envelope(slot: str, task_id: str, arguments: Sequence[object], headers: Mapping[str, object]) -> str:
    return json.dumps(
        {
            "body": base64.b64encode(msgpack.packb([arguments, {}, _NO_CANVAS])).decode(),
            "content-encoding": "binary",
            "content-type": "application/x-msgpack",
            "headers": {**_HEADERS, "id": task_id, "root_id": task_id, **headers},
            "properties": {
                "correlation_id": task_id,
                "reply_to": "",
                "delivery_mode": 2,
                "delivery_info": {"exchange": "", "routing_key": queue_of(slot)},
                "priority": 0,
                "body_encoding": "base64",
                "delivery_tag": os.urandom(16).hex(),
            },
        }
    )


class Sender:
    """The leader's end of the slots' queues. It sends through `claims`, which offers each task in the same step."""

    def __init__(self, bus: Bus, claims: Claims) -> None:
        self._bus, self._claims = bus, claims
        self._origin = f"gen{os.getpid()}@{socket.gethostname()}"

    def send(self, epoch: int, tasks: Sequence[tuple[Claim, Task]]) -> None:
        """Raises Fenced, or BusError, after which the tasks may or may not have been sent."""
        messages = [
            (queue_key(self._bus, claim.slot), celery_message(claim.slot, task, self._origin)) for claim, task in tasks
        ]
        self._claims.offer(epoch, {task.id: claim for claim, task in tasks}, messages)

    def clean_up(self, live: Iterable[str]) -> None:
        """Remove the queues of slots that are gone. Celery never does."""
        redis, kept = self._bus.redis, {queue_key(self._bus, slot) for slot in live}
        found = redis.scan_iter(match=queue_key(self._bus, "*"), count=1000)
        if dead := [key for key in found if key.decode() not in kept]:
            redis.delete(*dead)
