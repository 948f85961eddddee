"""The NVIDIA cards of this host, found through NVML, which leaves CUDA untouched."""

import logging
import os
import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from flowq.protocol.errors import FlowqError

log = logging.getLogger(__name__)


def name_tags(name: str) -> list[str]:
    """A card's whole name, and its model alone: "nvidia-a100-sxm4-80gb" and "a100"."""
    words = re.findall(r"[a-z0-9]+", name.lower())
    model = next((word for word in words if re.search(r"\d", word)), None)
    return ["-".join(words), *([model] if model else [])] if words else []


class Gpu(NamedTuple):
    number: int
    uuid: str
    name: str
    vram_gb: float

    @property
    def tags(self) -> list[str]:
        return name_tags(self.name)

    def is_named(self, name: str) -> bool:
        return name == str(self.number) or (name.startswith("GPU-") and self.uuid.startswith(name))


class Driver(NamedTuple):
    version: str = ""
    cuda: tuple[int, int] | None = None
    """The newest that it supports."""

    def __str__(self) -> str:
        supports = f" (for CUDA up to {self.cuda[0]}.{self.cuda[1]})" if self.cuda else ""
        return f"NVIDIA's driver {self.version}".rstrip() + supports


def find_driver() -> Driver:
    import pynvml

    driver = Driver()
    with suppress(pynvml.NVMLError):
        pynvml.nvmlInit()
        try:
            driver = Driver(pynvml.nvmlSystemGetDriverVersion())
            major, rest = divmod(pynvml.nvmlSystemGetCudaDriverVersion(), 1000)
            driver = Driver(driver.version, (major, rest // 10))
        finally:
            pynvml.nvmlShutdown()
    return driver


def ram_gb() -> float:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30


def _installed(warn: Callable[[str], None]) -> list[Gpu]:
    import pynvml

    def read(number: int) -> Gpu:
        handle = pynvml.nvmlDeviceGetHandleByIndex(number)
        try:
            vram_gb = pynvml.nvmlDeviceGetMemoryInfo(handle).total / 2**30
        except pynvml.NVMLError_NotSupported:  # It has no memory of its own, and shares the host's.
            vram_gb = ram_gb()
        # Rounded, since a "24 GB" card reports a little less, and a node that asks for 24 means that card.
        return Gpu(number, pynvml.nvmlDeviceGetUUID(handle), pynvml.nvmlDeviceGetName(handle), round(vram_gb))

    try:
        pynvml.nvmlInit()
        count = pynvml.nvmlDeviceGetCount()
    except pynvml.NVMLError_LibraryNotFound:
        return []
    except pynvml.NVMLError as error:
        warn(f"NVIDIA's driver is installed, but no GPU can be used: {error}.")
        return []
    gpus = []
    for number in range(count):
        try:
            gpus.append(read(number))
        except pynvml.NVMLError as error:  # One card that has fallen off the bus must not cost the host its others.
            warn(f"GPU {number} gets no slot: {error}.")
    pynvml.nvmlShutdown()
    return gpus


def find_gpus(wanted: list[str] | None, warn: Callable[[str], None] = log.warning) -> list[Gpu]:
    """The cards that CUDA_VISIBLE_DEVICES allows, or those of them that `wanted` names. The rest may be another's."""
    installed, visible = _installed(warn), os.environ.get("CUDA_VISIBLE_DEVICES")
    names = None if visible is None else [name.strip() for name in visible.split(",")]
    gpus = [gpu for gpu in installed if names is None or any(map(gpu.is_named, names))]
    for name in wanted or ():
        if any(gpu.is_named(name) for gpu in gpus):
            continue
        if any(gpu.is_named(name) for gpu in installed):
            raise FlowqError(f'GPU "{name}" is hidden by CUDA_VISIBLE_DEVICES={visible}. Unset that, or name another.')
        found = ", ".join(f"{gpu.number} ({gpu.name})" for gpu in installed)
        remedy = f"It has: {found}." if installed else "NVML finds none: check the driver, or use --slots N."
        raise FlowqError(f'This host has no GPU "{name}". {remedy}')
    return [gpu for gpu in gpus if wanted is None or any(map(gpu.is_named, wanted))]
