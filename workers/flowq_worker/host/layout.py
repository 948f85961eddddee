"""Which slots a worker runs: one for each GPU or group of them, one for each ComfyUI server, and any on the CPU.

A language-model server gets one for each request that may run at once, and those share a plan and a process.
"""

import os
import re
import secrets
import socket
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from flowq.gpus.cards import find_gpus, ram_gb
from flowq.gpus.devices import Device, find_device
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import COMFYUI, GPU, LLM
from flowq.protocol.workers import LLM_KEY, WorkerSetup

_MODELS_SHARE = 0.6
"""Of a device's memory. The rest is for the work itself."""

_EMBEDDED_SLOTS = 4


class SlotPlan(NamedTuple):
    """What the supervisor needs to start one slot's process."""

    setup: WorkerSetup
    environment: dict[str, str]


def _grouped(cards: list[Device], size: int) -> list[Device]:
    """Neighbours share a slot, which has the memory of all and the tags that they have in common."""
    if size == 1:
        return cards
    if not cards or len(cards) % size:
        raise FlowqError(
            f"--gpus-per-slot is {size}, and this worker has {len(cards)} cards. "
            f"Choose a multiple of {size} with --gpus."
        )
    pins = [pin for card in cards for pin in card.environment.values() if not pin.startswith("MIG-")]
    if len(pins) != len(cards):
        raise FlowqError("Only whole CUDA or ROCm cards can share a slot. Leave out --gpus-per-slot.")
    groups = []
    for start in range(0, len(cards), size):
        group = cards[start : start + size]
        environment = dict.fromkeys(group[0].environment, ",".join(pins[start : start + size]))
        tags = [tag for tag in group[0].tags if all(tag in card.tags for card in group)]
        groups.append(Device("cuda", environment, tags, sum(card.vram_gb for card in group)))
    return groups


def plan_slots(worker: WorkerSetup) -> list[SlotPlan]:
    if worker.gpus and worker.devices:
        raise FlowqError("--gpus and --device both choose this worker's cards. Give one of them.")
    automatic = worker.gpus is None and worker.slots is None and not (worker.comfyui or worker.devices)
    gpus = find_gpus(worker.gpus) if automatic or worker.gpus or (worker.embedded and worker.slots) else []
    cores = os.cpu_count() or 1
    on_cpu = worker.slots or 0
    if worker.embedded:
        wanted = (len(gpus) or min(cores, _EMBEDDED_SLOTS)) if automatic else on_cpu
        gpus = gpus[:wanted]
        on_cpu = wanted - len(gpus)
    elif automatic and not gpus and not worker.llm:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        allowed = "" if visible is None else f' and that CUDA_VISIBLE_DEVICES="{visible}" allows'
        raise FlowqError(
            f"This host has no NVIDIA GPU that NVML can see{allowed}. Give --slots N to run on the CPU, "
            "or --device for another kind of card."
        )
    # By UUID, because CUDA and NVML can number the cards differently.
    cards = [Device("cuda", {"CUDA_VISIBLE_DEVICES": gpu.uuid}, gpu.tags, gpu.vram_gb) for gpu in gpus]
    cards += map(find_device, dict.fromkeys(worker.devices))

    # The random part keeps two workers apart, even on rented hosts that share a name.
    stem = f"{re.sub(r'[^A-Za-z0-9_.-]', '-', worker.name or socket.gethostname())[:60]}-{secrets.token_hex(2)}"
    plans: list[SlotPlan] = []

    def add(tags: list[str], memory_gb: float, environment: dict[str, str], **fields: object) -> None:
        setup = replace(
            worker,
            name=f"{stem}-{len(plans)}",
            tags=sorted({*tags, *worker.tags}),
            model_budget_gb=worker.model_budget_gb or memory_gb * _MODELS_SHARE,
            llm=None,
            **fields,  # type: ignore[arg-type]
        )
        # Users' nodes have no use for the key, and might print their environment.
        plans.append(SlotPlan(setup, environment | ({LLM_KEY: ""} if worker.llm else {})))

    for card in _grouped(cards, worker.gpus_per_slot):
        add([GPU, *card.tags], card.vram_gb, card.environment, device=card.torch_name, vram_gb=card.vram_gb)
    for url in worker.comfyui:
        add([COMFYUI], ram_gb(), {"FLOWQ_COMFYUI_URL": url}, max_models=worker.max_models or 1)
    for _ in range(on_cpu):
        threads = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(max(cores // on_cpu, 1)))}
        # Standing in for a GPU, a slot takes work of any size rather than leave it waiting for ever.
        stands_in = worker.embedded and not gpus
        add([GPU] if stands_in else [], ram_gb() / on_cpu, threads, vram_gb=float("inf") if stands_in else 0)
    plans += _language_plans(worker, stem, len(plans))
    peers = sum(len(setup.thread_slots) or 1 for setup, _ in plans)
    return [SlotPlan(replace(setup, peers=peers), environment) for setup, environment in plans]


def _language_plans(worker: WorkerSetup, stem: str, others: int) -> Iterator[SlotPlan]:
    """A worker's price is that of its `others` slots. If it has none, a server's slots share one slot's price."""
    if not (llm := worker.llm):
        return
    price = worker.price_per_hour and (0.0 if others else worker.price_per_hour / llm["requests"])
    for number, url in enumerate(llm["urls"]):
        names = [f"{stem}-{others + number * llm['requests'] + each}" for each in range(llm["requests"])]
        setup = replace(
            worker,
            name=names[0],
            thread_slots=names,
            tags=sorted({LLM, *worker.tags}),
            llm=llm | {"urls": [url]},
            price_per_hour=price,
            max_tasks=None,  # Recycling is for users' nodes, which may leak.
            max_memory_gb=None,
        )
        yield SlotPlan(setup, {})
