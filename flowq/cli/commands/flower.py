"""`flowq flower`."""

import logging
import os
import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from flowq.cli.commands.serving import Host, settings_and_logs, token_source
from flowq.cli.parsing.declaring import option, switch
from flowq.protocol.errors import FlowqError

if TYPE_CHECKING:
    from flowq.settings import Settings

log = logging.getLogger("flowq.flower")


def _redis_of(settings: "Settings") -> tuple[str, Path | None]:
    """Its URL, and for the embedded farm a folder that lasts as long as that does."""
    from flowq.embedded.home import FarmInfo

    if settings.redis_url:
        return settings.redis_url, None
    if settings.url:
        raise FlowqError("Flower reads the farm's Redis, and cannot work through FLOWQ_URL. Set FLOWQ_REDIS_URL.")
    if (info := FarmInfo.read(settings)) is None or not Path(info.control_socket).exists():
        raise FlowqError(f"No farm is running in {settings.home}. Start one with `flowq up`, or set FLOWQ_REDIS_URL.")
    return info.redis_url, Path(info.folder)


def flower(
    host: Host = "127.0.0.1",
    port: Annotated[int, option("N", "Flower's port, or 0 for any free one.", min=0, max=65535)] = 5555,
    read_only: Annotated[bool, switch("--read-only", "Let nobody revoke tasks or restart slots.")] = False,
) -> None:
    """Run Flower, Celery's web monitor, for the farm.

    It uses FLOWQ_REDIS_URL, or else the embedded farm that is running. Log in as `flowq`, with the farm's token as the
    password.
    """
    from flowq.bus.connection import Bus, wait_for_redis
    from flowq.bus.flower_site import USER, serve
    from flowq.embedded.api import listen, url_of
    from flowq.server.access.tokens import Tokens

    settings = settings_and_logs()
    url, folder = _redis_of(settings)
    bus = Bus(url, settings.namespace)
    wait_for_redis(url, settings.namespace)
    listener, password, stop = listen(host, port), Tokens.of(settings).write, threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    log.info("Flower: %s (the user is %s, and the password is in %s)", url_of(listener), USER, token_source(settings))
    serve(bus, listener, password, read_only, lambda: not stop.is_set() and (folder is None or folder.exists()))
    if not stop.is_set():
        log.info("The embedded farm has ended, so Flower does too.")
    # Python would wait for Flower's threads, which wait for ever for a Redis that is gone.
    os._exit(0)
