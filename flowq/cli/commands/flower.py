"""`flowq flower`."""

import logging
import os
import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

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
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where it listens. 0.0.0.0 lets other machines in.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="Its port, or 0 for any.")] = 5555,
    read_only: Annotated[bool, typer.Option("--read-only", help="Let nobody revoke tasks or restart slots.")] = False,
) -> None:
    """Run Flower on FLOWQ_REDIS_URL or the running embedded farm. Log in as flowq, with the farm's token."""
    from flowq.bus.connection import Bus, wait_for_redis
    from flowq.bus.flower_site import USER, serve
    from flowq.embedded.api import listen, url_of
    from flowq.protocol.logs import configure_logs
    from flowq.server.access.tokens import Tokens
    from flowq.settings import load_settings

    settings = load_settings()
    configure_logs(settings.log_format == "json")
    url, folder = _redis_of(settings)
    bus = Bus(url, settings.namespace)
    wait_for_redis(url, settings.namespace)
    listener, password, stop = listen(host, port), Tokens.of(settings).write, threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    source = "FLOWQ_TOKEN" if settings.token else settings.home / "token"
    log.info("Flower: %s (the user is %s, and the password is in %s)", url_of(listener), USER, source)
    serve(bus, listener, password, read_only, lambda: not stop.is_set() and (folder is None or folder.exists()))
    if not stop.is_set():
        log.info("The embedded farm has ended, so Flower does too.")
    # Python would wait for Flower's threads, which wait for ever for a Redis that is gone.
    os._exit(0)
