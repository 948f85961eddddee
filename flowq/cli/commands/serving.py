"""`flowq up` and `flowq coordinator`, which run a coordinator and its HTTP server in the foreground."""

import ipaddress
import logging
import secrets
import signal
import socket
import sys
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from flowq.cli import options as o
from flowq.cli.parsing.declaring import option, switch
from flowq.cli.terminal import echo, echo_err
from flowq.protocol.errors import FarmUnavailable

if TYPE_CHECKING:
    from flowq.server.access.tokens import Tokens
    from flowq.settings import Settings


Host = Annotated[str, option("ADDRESS", "The address to listen on. 0.0.0.0 lets other machines in, without TLS.")]
Port = Annotated[
    int | None,
    option(
        "N",
        "The port of the API and dashboard, or 0 for any free one.",
        default="7777, or any if that is taken",
        min=0,
        max=65535,
    ),
]


def settings_and_logs() -> "Settings":
    """Load the settings and set up logging. Call it before anything is printed, so that every line can be JSON."""
    from flowq.protocol.logs import configure_logs
    from flowq.settings import load_settings

    settings = load_settings()
    configure_logs(settings.log_format == "json")
    return settings


def token_source(settings: "Settings") -> str:
    return "FLOWQ_TOKEN" if settings.token else str(settings.home / "token")


def _announce(listener: socket.socket, port: int | None, settings: "Settings", tokens: "Tokens") -> list[str]:
    """The token is shown only on a terminal, since anything else may be a log."""
    from urllib.parse import quote

    from flowq.embedded.api import DEFAULT_PORT, url_of

    url, (host, bound) = url_of(listener), listener.getsockname()[:2]
    lines = [f"Port {DEFAULT_PORT} is taken, so this is another."] if port is None and bound != DEFAULT_PORT else []
    lines.append(f"API: {url} (its token is in {token_source(settings)})")
    shown = sys.stdout.isatty() and sys.stderr.isatty() and not settings.token
    lines.append(f"Dashboard: {url}/" + (f"login#token={quote(tokens.write, safe='')}" if shown else ""))
    if not ipaddress.ip_address(host).is_loopback:
        lines.append(f"It listens on {host}, without TLS. Outside a private network, put a TLS proxy before it.")
    return lines


def up(host: Host = "127.0.0.1", port: Port = None, *, embedded: o.EmbeddedFlags) -> None:
    """Run a whole farm on this machine, with its API and dashboard.

    Other commands with the same FLOWQ_HOME, as those in this folder have, use this farm, so its models stay loaded
    between jobs. It runs until Ctrl-C, which pauses its jobs.
    """
    from flowq.cli.submission import read_embedded_options
    from flowq.embedded.api import ApiServer, listen
    from flowq.embedded.attachment import Attachment
    from flowq.farm.direct import DirectFarm
    from flowq.farm.storage.checks import check_store_at_start
    from flowq.protocol.liveness import Liveness
    from flowq.server.access.tokens import Tokens

    settings = settings_and_logs()
    embedded_options = replace(read_embedded_options(embedded), foreground=True)
    listener, tokens = listen(host, port), Tokens.of(settings)
    with closing(DirectFarm(settings)) as farm:
        check_store_at_start(farm.database, farm.blobs)
    attachment = Attachment(settings, embedded_options)
    try:
        redis_url, liveness = settings.redis_url or attachment.info.redis_url, Liveness.at(attachment.info.liveness)
        with ApiServer(listener, settings, redis_url, embedded_options.packs, liveness):
            state = "Joined the farm that was running" if attachment.joined else "The farm is up"
            echo("\n".join([f"{state} in {settings.home}.", *_announce(listener, port, settings, tokens)]))
            while attachment.is_alive():
                time.sleep(0.25)
        raise FarmUnavailable("The farm has ended by itself. Its last lines above say why.")
    except KeyboardInterrupt:
        pass
    finally:
        attachment.close()


def coordinator(
    nodes: o.Nodes = None,
    host: Host = "127.0.0.1",
    port: Port = None,
    no_api: Annotated[bool, switch("--no-api", "Serve no API, dashboard or metrics.")] = False,
) -> None:
    """Run the coordinator of a farm of several hosts, with its API and dashboard.

    It uses FLOWQ_REDIS_URL, FLOWQ_DATABASE_URL and FLOWQ_STORAGE_URL, and starts no slots. If another coordinator
    already leads the farm, this one stands by to take over.
    """
    from flowq.bus.connection import Bus, wait_for_redis
    from flowq.cli.submission import load_nodes
    from flowq.coordinator.service import Coordinator
    from flowq.embedded.api import ApiServer, listen
    from flowq.farm.direct import DirectFarm
    from flowq.farm.storage.checks import check_store_at_start
    from flowq.protocol.liveness import Liveness
    from flowq.server.access.tokens import Tokens

    settings = settings_and_logs()
    bus = Bus(settings.needed_redis(), settings.namespace)
    packs = load_nodes(nodes)
    wait_for_redis(bus.url, settings.namespace)
    if fault := bus.eviction_fault():
        echo_err(f"Warning: {fault}")
    farm = DirectFarm(settings)
    check_store_at_start(farm.database, farm.blobs)
    name = f"{socket.gethostname()}-{secrets.token_hex(3)}"
    liveness = Liveness.unnamed()
    service = Coordinator(name, settings, packs, farm.database, bus, farm.blobs, liveness)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: service.stop.set())
    with ExitStack() as running:
        if not no_api:
            listener, tokens = listen(host, port), Tokens.of(settings)
            running.enter_context(ApiServer(listener, settings, bus.url, packs, liveness))
            for line in _announce(listener, port, settings, tokens):
                logging.getLogger("flowq.server").info("%s", line)
        service.serve()
