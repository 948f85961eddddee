"""The NVIDIA cards of this host, found through NVML, which leaves CUDA untouched."""

import os
import re
from typing import NamedTuple

from flowq.protocol.errors import FlowqError


class Gpu(NamedTuple):
    number: int
    uuid: str
    name: str
    vram_gb: float

    @property
    def tags(self) -> list[str]:
        """The card's whole name, and its model alone: "nvidia-a100-sxm4-80gb" and "a100"."""
        words = re.findall(r"[a-z0-9]+", self.name.lower())
        model = next((word for word in words if re.search(r"\d", word)), None)
        return ["-".join(words), *([model] if model else [])]

    def is_named(self, name: str) -> bool:
        return name == str(self.number) or (name.startswith("GPU-") and self.uuid.startswith(name))


def _installed() -> list[Gpu]:
    import pynvml

    try:
        pynvml.nvmlInit()
    except pynvml.NVMLError:
        return []
    gpus = []
    try:
        for number in range(pynvml.nvmlDeviceGetCount()):
            try:
                handle = pynvml.nvmlDeviceGetHandleByIndex(number)
                uuid, name = pynvml.nvmlDeviceGetUUID(handle), pynvml.nvmlDeviceGetName(handle)
                # Rounded, since a "24 GB" card reports a little less, and a node that asks for 24 means that card.
                gpus.append(Gpu(number, uuid, name, round(pynvml.nvmlDeviceGetMemoryInfo(handle).total / 2**30)))
            except pynvml.NVMLError:  # One card that has fallen off the bus must not cost the host its others.
                continue
    finally:
        pynvml.nvmlShutdown()
    return gpus


def find_gpus(wanted: list[str] | None) -> list[Gpu]:
    """The cards that `wanted` names, or else all that CUDA_VISIBLE_DEVICES allows."""
    gpus = _installed()
    if wanted is None:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        names = None if visible is None else [name.strip() for name in visible.split(",")]
        return [gpu for gpu in gpus if names is None or any(map(gpu.is_named, names))]
    for name in wanted:
        if not any(gpu.is_named(name) for gpu in gpus):
            found = ", ".join(f"{gpu.number} ({gpu.name})" for gpu in gpus)
            remedy = f"It has: {found}." if gpus else "NVML finds none: check the driver, or use --slots N."
            raise FlowqError(f'This host has no GPU "{name}". {remedy}')
    return [gpu for gpu in gpus if any(map(gpu.is_named, wanted))]
