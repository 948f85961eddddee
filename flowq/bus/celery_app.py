"""Celery as flowq uses it: a transport that may lose or repeat a task, since the coordinator owns delivery."""

import ssl
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from celery import Celery

from flowq.bus.connection import Bus

TASK = "flowq.invoke"


def queue_of(slot: str) -> str:
    return f"slot.{slot}"


def broker_prefix(bus: Bus) -> str:
    return bus.key("celery:")


def _broker(url: str) -> dict[str, Any]:
    """redis-py's URL as kombu wants it. redis-py verifies certificates unless told not to, so kombu must too."""
    parts = urlsplit(url)
    query = dict(parse_qsl(parts.query))
    if parts.scheme == "unix":
        return {"broker_url": f"redis+socket://{parts.netloc}{parts.path}?virtual_host={query.get('db', 0)}"}
    address = f"{parts.netloc}/{query.get('db') or parts.path.strip('/') or 0}"
    if parts.scheme != "rediss":
        return {"broker_url": f"redis://{address}"}
    options: dict[str, Any] = {name: value for name, value in query.items() if name.startswith("ssl_")}
    checks = {"none": ssl.CERT_NONE, "optional": ssl.CERT_OPTIONAL}
    options["ssl_cert_reqs"] = checks.get(options.get("ssl_cert_reqs", ""), ssl.CERT_REQUIRED)
    if "ssl_check_hostname" in options:
        options["ssl_check_hostname"] = options["ssl_check_hostname"].lower() not in ("0", "f", "false", "n", "no")
    return {"broker_url": f"redis://{address}", "broker_use_ssl": options}


def make_app(bus: Bus) -> Celery:
    broker = _broker(bus.url)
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
            "visibility_timeout": 120,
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
