"""The commands that run a farm's parts in the foreground."""

import os
import secrets
import signal
import socket
import time
from dataclasses import replace
from typing import Annotated

import typer

from flowq.cli import options as o
from flowq.cli.terminal import mention, say
from flowq.protocol.errors import FarmUnavailable, FlowqError


def up(workers: o.Workers = None, tags: o.Tags = None, nodes: o.Nodes = None, comfyui: o.Comfyui = None) -> None:
    """Run the embedded farm in the foreground. Other commands in this folder join it, and its models stay loaded."""
    from flowq.cli.submission import wish_of
    from flowq.embedded.attachment import Attachment
    from flowq.farm.direct import DirectFarm
    from flowq.settings import load_settings

    settings, wish = load_settings(), replace(wish_of(workers, tags, nodes, comfyui), foreground=True)
    DirectFarm(settings).database.close()
    attachment = Attachment(settings, wish)
    try:
        say(f"{'Joined the farm that was running' if attachment.joined else 'The farm is up'} in {settings.home}.")
        while attachment.is_alive():
            time.sleep(0.25)
        raise FarmUnavailable("The farm has ended by itself. Its last lines above say why.")
    except KeyboardInterrupt:
        pass
    finally:
        attachment.leave()


def coordinator(nodes: o.Nodes = None) -> None:
    """Run a coordinator on FLOWQ_REDIS_URL and FLOWQ_DATABASE_URL. A second one stands by."""
    from flowq.bus.connection import Bus
    from flowq.cli.submission import load_nodes
    from flowq.coordinator.service import Coordinator
    from flowq.farm.direct import DirectFarm
    from flowq.protocol.logs import configure_logs
    from flowq.settings import load_settings

    settings = load_settings()
    bus = Bus(settings.needed_redis(), settings.namespace)
    load_nodes(nodes)
    bus.check()
    if fault := bus.eviction_fault():
        mention(f"Warning: {fault}")
    farm = DirectFarm(settings)
    name = f"{socket.gethostname()}-{secrets.token_hex(3)}"
    service = Coordinator(name, farm.database, bus, farm.blobs, settings.lease_seconds)
    configure_logs(settings.log_format == "json")
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: service.stop.set())
    service.serve()


def worker(
    tags: o.Tags = None,
    gpus: Annotated[list[str] | None, typer.Option(metavar="0,1", help="The GPUs to use.  [default: all]")] = None,
    slots: Annotated[int | None, typer.Option(min=1, max=1024, metavar="N", help="Run N slots on the CPU.")] = None,
    comfyui: o.Comfyui = None,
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
) -> None:
    """Run a slot for each GPU of this host, on FLOWQ_REDIS_URL and FLOWQ_STORAGE_URL."""
    from flowq.blobs import open_blobs
    from flowq.bus.connection import Bus
    from flowq.cli.submission import load_nodes
    from flowq.protocol.workers import COMMAND, WorkerSetup
    from flowq.settings import load_settings

    settings = load_settings()
    setup = WorkerSetup(
        redis_url=settings.needed_redis(),
        storage_url=settings.storage,
        namespace=settings.namespace,
        name=name,
        packs=load_nodes(nodes),
        tags=o.listed(tags),
        gpus=o.listed(gpus) or None,
        slots=slots,
        comfyui=o.read_servers(comfyui),
        max_tasks=max_tasks,
        max_memory_gb=max_memory_gb,
        max_models=max_models,
        model_budget_gb=model_budget_gb,
        drain_seconds=drain_seconds,
        json_logs=settings.log_format == "json",
    )
    Bus(setup.redis_url, setup.namespace).check()
    try:
        open_blobs(setup.storage_url).identity()
    except OSError as error:
        raise FlowqError(f"The blob store cannot be used: {error}. Check FLOWQ_STORAGE_URL.") from None
    os.execve(COMMAND[0], COMMAND, setup.environment())
