"""Celery as flowq uses it: a transport that may lose or repeat a task, since the coordinator owns delivery."""

from typing import Any
from urllib.parse import quote

from celery import Celery

from flowq.bus.connection import Bus

TASK = "flowq.invoke"


def queue_of(slot: str) -> str:
    return f"slot.{slot}"


def broker_prefix(bus: Bus) -> str:
    return bus.key("celery:")


def _broker(bus: Bus) -> dict[str, Any]:
    """The bus's connection as kombu wants it. Left alone, kombu would not verify certificates, as redis-py does."""
    options, db = bus.options, bus.options.get("db", 0)
    user, password = (quote(options.get(name, ""), safe="") for name in ("username", "password"))
    login = f"{user}:{password}@" if user or password else ""
    if "path" in options:
        return {"broker_url": f"redis+socket://{login}{quote(bus.address)}?virtual_host={db}"}
    broker: dict[str, Any] = {"broker_url": f"redis://{login}{bus.address}/{db}"}
    if bus.uses_tls:
        given = {name: value for name, value in options.items() if name.startswith("ssl_")}
        broker["broker_use_ssl"] = {"ssl_cert_reqs": "required", "ssl_check_hostname": True} | given
    return broker


def make_app(bus: Bus) -> Celery:
    broker = _broker(bus)
    app = Celery("flowq", set_as_current=False, fixups=[])
    app.conf.update(
        broker,
        # These win over a CELERY_BROKER_URL that the host has for some other program.
        broker_read_url=broker["broker_url"],
        broker_write_url=broker["broker_url"],
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        broker_transport_options={
            "global_keyprefix": broker_prefix(bus),
            "socket_timeout": 10,
            "socket_connect_timeout": 5,
            "socket_keepalive": True,
            "priority_steps": [0],
            # The coordinator finds lost tasks. Celery's own record of them would cost two round trips for each.
            "ack_emulation": False,
        },
        task_serializer="msgpack",
        accept_content=["msgpack", "json"],
        task_ignore_result=True,
        task_acks_late=False,
        task_publish_retry=False,
        # One task runs and one waits in the worker. Until that one is claimed, the coordinator can take it back.
        worker_prefetch_multiplier=1,
        worker_pool_start_method="spawn",
        worker_proc_alive_timeout=600,
        worker_lost_wait=0.1,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_hijack_root_logger=False,
        worker_redirect_stdouts=False,
    )
    return app
