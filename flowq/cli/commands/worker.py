"""`flowq worker`, which checks its flags and then becomes the process of `flowq_worker`."""

import logging
import math
import os
import signal
import sys
from typing import Annotated

from flowq.cli import options as o
from flowq.cli.commands.serving import settings_and_logs
from flowq.cli.parsing.declaring import FlagGroup, option
from flowq.protocol.errors import FlowqError


class DeviceFlags(FlagGroup):
    title = "Devices"

    gpus: Annotated[
        list[str] | None,
        option(
            "0,1",
            "The NVIDIA cards to use, by nvidia-smi's number or by UUID. Those that CUDA_VISIBLE_DEVICES hides are "
            "never used.",
            default="all, unless other slots are asked for",
        ),
    ] = None
    device: Annotated[
        list[str] | None,
        option("DEVICE", "A slot on this torch device: `mps`, `cuda:0` (also for ROCm), or a MIG UUID. May repeat."),
    ] = None
    gpus_per_slot: Annotated[
        int, option("N", "Let each N cards, in order, share a slot, for a model that is larger than one card.", min=1)
    ] = 1
    slots: Annotated[
        int | None,
        option(
            "N", "Run N slots on the CPU, in place of the cards unless --gpus or --device is given.", min=1, max=1024
        ),
    ] = None


class MemoryFlags(FlagGroup):
    title = "Memory"

    model_budget_gb: Annotated[
        float | None,
        option(
            "GB",
            "The memory for one slot's loaded models.",
            default="60% of its card, or of its part of the host's memory",
            min=0.001,
        ),
    ] = None
    max_models: Annotated[int | None, option("N", "How many models a slot may hold at once.", min=1)] = None
    max_tasks: Annotated[
        int | None, option("N", "Replace a slot's process after N tasks. Short items share a task.", min=1)
    ] = None
    max_memory_gb: Annotated[
        float | None,
        option("GB", "Replace a slot's process after the task in which its peak host memory passed this.", min=0.001),
    ] = None


class RentalFlags(FlagGroup):
    title = "Rented hosts"

    price_per_hour: Annotated[
        float | None,
        option(
            "X",
            "The price of one slot for an hour, in any currency, so that jobs report a cost.",
            default="FLOWQ_PRICE_PER_HOUR",
        ),
    ] = None
    exit_when_idle: Annotated[
        float | None, option("S", "Exit with status 0 once no work has come or waited for this many seconds.")
    ] = None
    drain_seconds: Annotated[
        float, option("S", "How long running work has to finish after SIGTERM, before it is handed back.", min=0)
    ] = 25


def worker(
    name: Annotated[str, option("NAME", "What the slots' names start with.", default="the host's name")] = "",
    tags: o.Tags = None,
    nodes: o.Nodes = None,
    *,
    devices: DeviceFlags,
    servers: o.ServerFlags,
    memory: MemoryFlags,
    rental: RentalFlags,
) -> None:
    """Add this host's GPUs to a farm, as one slot each.

    It uses FLOWQ_REDIS_URL and FLOWQ_STORAGE_URL, and needs no database.

        flowq worker
        flowq worker --gpus 0,1 --price-per-hour 0.45 --exit-when-idle 600
        flowq worker --comfyui http://127.0.0.1:8188
    """
    from flowq.blobs import open_blobs
    from flowq.blobs.interface import StoreBusy
    from flowq.blobs.store import IDENTITY
    from flowq.bus.connection import NoAnswer, wait_for_redis
    from flowq.cli.submission import load_nodes
    from flowq.protocol.workers import COMMAND, WorkerSetup, longest_outage_seconds

    price_per_hour, exit_when_idle = rental.price_per_hour, rental.exit_when_idle
    if price_per_hour is not None and not 0 <= price_per_hour < math.inf:
        raise FlowqError(f"--price-per-hour is {price_per_hour:g}. Give one slot's price, a finite number from 0 up.")
    if exit_when_idle is not None and not 0 <= exit_when_idle < math.inf:
        raise FlowqError(f"--exit-when-idle is {exit_when_idle:g}. Give seconds, a finite number from 0 up.")
    settings = settings_and_logs()
    setup = WorkerSetup(
        redis_url=settings.needed_redis(),
        storage_url=settings.storage,
        namespace=settings.namespace,
        name=name,
        packs=load_nodes(nodes),
        tags=o.listed(tags),
        gpus=o.listed(devices.gpus) or None,
        devices=o.listed(devices.device),
        gpus_per_slot=devices.gpus_per_slot,
        slots=devices.slots,
        comfyui=o.read_servers(servers.comfyui),
        llm=servers.llm_setup(),
        json_logs=settings.log_format == "json",
        price_per_hour=settings.price_per_hour if price_per_hour is None else price_per_hour,
        exit_when_idle=exit_when_idle,
        drain_seconds=rental.drain_seconds,
        **vars(memory),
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
