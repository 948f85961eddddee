"""What Flower and `celery control` may do to a slot: look at it without seeing prompts, revoke, and restart it.

The rest is refused. A slot is one process on one GPU with one queue, and the coordinator sets its pace.
"""

import logging
from collections.abc import Callable, Iterable
from typing import Any

from celery.worker import state
from celery.worker.control import Panel, control_command

log = logging.getLogger(__name__)

_KEPT = frozenset(
    {"ping", "clock", "stats", "conf", "registered", "active_queues", "revoked"}
    | {"heartbeat", "enable_events", "disable_events"}
)


def _refuse(*_: Any, **__: Any) -> dict[str, str]:
    return {"error": "a flowq slot runs one task at a time, as the coordinator says. Start or stop workers instead."}


def _described(requests: Iterable[Any]) -> list[dict[str, Any]]:
    """Celery's own answers hold the tasks' arguments."""
    return [request.info(safe=True) for request in requests]


def _revoke(_: Any, task_id: str | list[str], **__: Any) -> dict[str, str]:
    """`terminate` and its signal are ignored: the watchdog stops the task, and spares the loaded models if it can."""
    celery: Any = state
    for task in [task_id] if isinstance(task_id, str) else task_id:
        celery.revoked.add(task)
        if (request := celery.requests.get(task)) is None:
            continue
        if request in celery.active_requests:
            request.send_event("task-revoked", terminated=True, signum=None, expired=False)
            request.eventer = None  # However it ends now, Flower is to go on showing it as revoked.
        else:
            # At once, or the coordinator might first take it back and send its items elsewhere.
            request.revoked()
    return {"ok": "revoked"}


def restrict_remote_control(drain: Callable[[], None]) -> None:
    """Registers flowq's commands under the names of Celery's own, which replaces those."""
    celery: Any = state

    def restart(*_: Any, **__: Any) -> dict[str, str]:
        log.info("Asked to shut down. The slot drains, and its worker then starts it again.")
        drain()
        return {"ok": "draining"}

    commands: dict[str, Callable[..., object]] = dict.fromkeys(Panel.data.keys() - _KEPT, _refuse)
    commands.update(
        active=lambda *_, **__: _described(celery.active_requests),
        reserved=lambda *_, **__: _described(set(celery.reserved_requests) - set(celery.active_requests)),
        scheduled=lambda *_, **__: [],
        revoke=_revoke,
        terminate=_revoke,
        shutdown=restart,
        pool_restart=restart,
    )
    for name, command in commands.items():
        control_command(name=name)(command)
