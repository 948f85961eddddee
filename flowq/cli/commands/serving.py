"""The commands that run a farm's parts in the foreground."""

import ipaddress
import logging
import math
import os
import secrets
import signal
import socket
import sys
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from flowq.cli import options as o
from flowq.cli.terminal import echo, echo_err
from flowq.protocol.errors import FarmUnavailable, FlowqError

if TYPE_CHECKING:
    from flowq.server.access.tokens import Tokens
    from flowq.settings import Settings


Host = Annotated[str, typer.Option(metavar="ADDRESS", help="Where the API listens. 0.0.0.0 lets other machines in.")]
Port = Annotated[
    int | None,
    typer.Option(min=0, max=65535, metavar="N", help="The API's port, or 0 for any.  [default: 7777, if it is free]"),
]


def _settings_and_logs() -> "Settings":
    """Before anything is printed, so that with JSON logs every line is JSON."""
    from flowq.protocol.logs import configure_logs
    from flowq.settings import load_settings

    settings = load_settings()
    configure_logs(settings.log_format == "json")
    return settings


def _announce(listener: socket.socket, port: int | None, settings: "Settings", tokens: "Tokens") -> list[str]:
    """The token is shown only on a terminal, since anything else may be a log."""
    from urllib.parse import quote

    from flowq.embedded.api import DEFAULT_PORT, url_of

    url, (host, bound) = url_of(listener), listener.getsockname()[:2]
    lines = [f"Port {DEFAULT_PORT} is taken, so this is another."] if port is None and bound != DEFAULT_PORT else []
    source = "FLOWQ_TOKEN" if settings.token else settings.home / "token"
    lines.append(f"API: {url} (its token is in {source})")
    shown = sys.stdout.isatty() and sys.stderr.isatty() and not settings.token
    lines.append(f"Dashboard: {url}/" + (f"login#token={quote(tokens.write, safe='')}" if shown else ""))
    if not ipaddress.ip_address(host).is_loopback:
        lines.append(f"It listens on {host}, without TLS. Outside a private network, put a TLS proxy before it.")
    return lines


def up(
    workers: o.Workers = None,
    tags: o.Tags = None,
    nodes: o.Nodes = None,
    comfyui: o.Comfyui = None,
    llm: o.Llm = None,
    llm_model: o.LlmModel = None,
    llm_requests: o.LlmRequests = None,
    host: Host = "127.0.0.1",
    port: Port = None,
) -> None:
    """Run the embedded farm in the foreground, with its API and dashboard. Other commands in this folder join it."""
    from flowq.cli.submission import read_embedded_options
    from flowq.embedded.api import ApiServer, listen
    from flowq.embedded.attachment import Attachment
    from flowq.farm.direct import DirectFarm
    from flowq.farm.storage.checks import check_store_at_start
    from flowq.protocol.liveness import Liveness
    from flowq.server.access.tokens import Tokens

    settings, embedded_options = (
        _settings_and_logs(),
        replace(
            read_embedded_options(workers, tags, nodes, comfyui, o.read_llm(llm, llm_model, llm_requests)),
            foreground=True,
        ),
    )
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
    no_api: Annotated[bool, typer.Option("--no-api", help="Serve no API, dashboard or metrics.")] = False,
) -> None:
    """Run a coordinator and its API on FLOWQ_REDIS_URL and FLOWQ_DATABASE_URL. A second one stands by."""
    from flowq.bus.connection import Bus, wait_for_redis
    from flowq.cli.submission import load_nodes
    from flowq.coordinator.service import Coordinator
    from flowq.embedded.api import ApiServer, listen
    from flowq.farm.direct import DirectFarm
    from flowq.farm.storage.checks import check_store_at_start
    from flowq.protocol.liveness import Liveness
    from flowq.server.access.tokens import Tokens

    settings = _settings_and_logs()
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


def worker(
    tags: o.Tags = None,
    gpus: Annotated[list[str] | None, typer.Option(metavar="0,1", help="The GPUs to use.  [default: all]")] = None,
    device: Annotated[
        list[str] | None,
        typer.Option(metavar="D", help="A slot on this torch device: mps, cuda:0 (also ROCm), or a MIG UUID."),
    ] = None,
    gpus_per_slot: Annotated[
        int, typer.Option(min=1, metavar="N", help="Give each slot N cards, for a model that is larger than one.")
    ] = 1,
    slots: Annotated[int | None, typer.Option(min=1, max=1024, metavar="N", help="Run N slots on the CPU.")] = None,
    comfyui: o.Comfyui = None,
    llm: o.Llm = None,
    llm_model: o.LlmModel = None,
    llm_requests: o.LlmRequests = None,
    nodes: o.Nodes = None,
    name: Annotated[str, typer.Option(help="What its slots' names start with.  [default: the host's name]")] = "",
    max_tasks: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Recycle a slot's process after N tasks.")
    ] = None,
    max_memory_gb: Annotated[
        float | None, typer.Option(min=0.001, metavar="GB", help="Recycle a slot's process once it has used this much.")
    ] = None,
    max_models: Annotated[int | None, typer.Option(min=1, metavar="N", help="How many models a slot may hold.")] = None,
    model_budget_gb: Annotated[
        float | None,
        typer.Option(min=0.001, metavar="GB", help="Memory for a slot's models.  [default: 60% of its own]"),
    ] = None,
    drain_seconds: Annotated[
        float,
        typer.Option(min=0, metavar="S", help="After SIGTERM, how long running work has before it is handed back."),
    ] = 25,
    price_per_hour: Annotated[
        float | None, typer.Option(metavar="X", help="What each slot costs for an hour, so that jobs report a cost.")
    ] = None,
    exit_when_idle: Annotated[
        float | None,
        typer.Option(metavar="S", help="Exit with status 0 once no work has come or waited for this many seconds."),
    ] = None,
) -> None:
    """Run a slot for each GPU of this host, on FLOWQ_REDIS_URL and FLOWQ_STORAGE_URL."""
    from flowq.blobs import open_blobs
    from flowq.blobs.interface import StoreBusy
    from flowq.blobs.store import IDENTITY
    from flowq.bus.connection import NoAnswer, wait_for_redis
    from flowq.cli.submission import load_nodes
    from flowq.protocol.workers import COMMAND, WorkerSetup, longest_outage_seconds

    if price_per_hour is not None and not 0 <= price_per_hour < math.inf:
        raise FlowqError(f"--price-per-hour is {price_per_hour:g}. Give one slot's price, a finite number from 0 up.")
    if exit_when_idle is not None and not 0 <= exit_when_idle < math.inf:
        raise FlowqError(f"--exit-when-idle is {exit_when_idle:g}. Give seconds, a finite number from 0 up.")
    settings = _settings_and_logs()
    setup = WorkerSetup(
        redis_url=settings.needed_redis(),
        storage_url=settings.storage,
        namespace=settings.namespace,
        name=name,
        packs=load_nodes(nodes),
        tags=o.listed(tags),
        gpus=o.listed(gpus) or None,
        devices=o.listed(device),
        gpus_per_slot=gpus_per_slot,
        slots=slots,
        comfyui=o.read_servers(comfyui),
        llm=o.read_llm(llm, llm_model, llm_requests),
        max_tasks=max_tasks,
        max_memory_gb=max_memory_gb,
        max_models=max_models,
        model_budget_gb=model_budget_gb,
        drain_seconds=drain_seconds,
        price_per_hour=price_per_hour,
        exit_when_idle=exit_when_idle,
        json_logs=settings.log_format == "json",
    )
    try:
        open_blobs(setup.storage_url).label(IDENTITY)
    except StoreBusy:
        pass  # Its slots wait for that.
    except OSError as error:
        raise FlowqError(f"The blob store cannot be used: {error}. Check FLOWQ_STORAGE_URL.") from None
    # A rented host may boot before its farm's Redis is back, and have nothing that would start the worker again.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    patience = math.inf if exit_when_idle is None else longest_outage_seconds(exit_when_idle)
    if not wait_for_redis(setup.redis_url, setup.namespace, NoAnswer, patience):
        logging.getLogger("flowq.worker").warning("For %g s Redis has not answered, so the worker exits.", patience)
        return
    os.execve(COMMAND[0], COMMAND, setup.environment())
