"""Which slots a worker runs: one for each GPU, one for each ComfyUI server, and any on the CPU."""

import os
import re
import secrets
import socket
from dataclasses import replace
from typing import NamedTuple

from flowq.gpus.cards import find_gpus, ram_gb
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import COMFYUI, GPU
from flowq.protocol.workers import WorkerSetup

_MODELS_SHARE = 0.6
"""Of a device's memory. The rest is for the work itself."""

_EMBEDDED_SLOTS = 4


class SlotPlan(NamedTuple):
    setup: WorkerSetup
    environment: dict[str, str]


def plan_slots(worker: WorkerSetup) -> list[SlotPlan]:
    automatic = worker.gpus is None and worker.slots is None and not worker.comfyui
    gpus = find_gpus(worker.gpus) if automatic or worker.gpus or (worker.embedded and worker.slots) else []
    cores = os.cpu_count() or 1
    on_cpu = worker.slots or 0
    if worker.embedded:
        wanted = (len(gpus) or min(cores, _EMBEDDED_SLOTS)) if automatic else on_cpu
        gpus = gpus[:wanted]
        on_cpu = wanted - len(gpus)
    elif automatic and not gpus:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        allowed = "" if visible is None else f' and that CUDA_VISIBLE_DEVICES="{visible}" allows'
        raise FlowqError(f"This host has no NVIDIA GPU that NVML can see{allowed}. Give --slots N to run on the CPU.")

    # The random part keeps two workers apart, even on rented hosts that share a name.
    stem = f"{re.sub(r'[^A-Za-z0-9_.-]', '-', worker.name or socket.gethostname())[:60]}-{secrets.token_hex(2)}"
    plans: list[SlotPlan] = []

    def add(tags: list[str], memory_gb: float, environment: dict[str, str], **fields: object) -> None:
        setup = replace(
            worker,
            name=f"{stem}-{len(plans)}",
            tags=sorted({*tags, *worker.tags}),
            model_budget_gb=worker.model_budget_gb or memory_gb * _MODELS_SHARE,
            **fields,  # type: ignore[arg-type]
        )
        plans.append(SlotPlan(setup, environment))

    for gpu in gpus:
        # By UUID, because CUDA and NVML can number the cards differently.
        add([GPU, *gpu.tags], gpu.vram_gb, {"CUDA_VISIBLE_DEVICES": gpu.uuid}, device="cuda", vram_gb=gpu.vram_gb)
    for url in worker.comfyui:
        add([COMFYUI], ram_gb(), {"FLOWQ_COMFYUI_URL": url}, max_models=worker.max_models or 1)
    for _ in range(on_cpu):
        threads = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(max(cores // on_cpu, 1)))}
        # Standing in for a GPU, a slot takes work of any size rather than leave it waiting for ever.
        stands_in = worker.embedded and not gpus
        add([GPU] if stands_in else [], ram_gb() / on_cpu, threads, vram_gb=float("inf") if stands_in else 0)
    return [SlotPlan(replace(setup, peers=len(plans)), environment) for setup, environment in plans]
