"""The devices that `--device` names. NVML does not list them, so torch is asked, in a process of its own."""

import json
import os
import re
import sys
from typing import NamedTuple

from flowq.gpus.cards import name_tags, ram_gb
from flowq.gpus.driver import has_torch, run_probe
from flowq.protocol.errors import FlowqError, describe


class Device(NamedTuple):
    """One card, or whatever stands for one."""

    torch_name: str
    """Within its slot."""
    environment: dict[str, str]
    """Pins a slot to it."""
    tags: list[str]
    vram_gb: float


def find_device(name: str) -> Device:
    """Raises FlowqError unless torch can compute on it."""
    if not has_torch():
        raise FlowqError(f"--device {name} needs torch, which is not installed. Install a build for that device.")
    torch_name, environment = _pinned(name)
    report = run_probe([__name__, torch_name], environment, "bytes")
    if "error" in report:
        raise FlowqError(
            f'torch cannot use the device "{name}": {" ".join(report["error"].split()).rstrip("."):.300}. '
            "Name one such as mps, cuda:0 (also for ROCm) or a MIG instance's UUID, and install torch's build for it."
        )
    vram_gb = max(round(float(report["bytes"]) / 2**30 or ram_gb()), 1)
    return Device(torch_name, environment, name_tags(report["name"]), vram_gb)


def _pinned(name: str) -> tuple[str, dict[str, str]]:
    """A slot sees only its own card, as torch's memory counters and most nodes take for granted."""
    if name.startswith(("MIG-", "GPU-")):
        return "cuda", {"CUDA_VISIBLE_DEVICES": name}
    if (card := re.fullmatch(r"cuda(?::([0-9]+))?", name)) is None:
        return name, {}
    # ROCm reads either, and prefers its own.
    variable = "HIP_VISIBLE_DEVICES" if "HIP_VISIBLE_DEVICES" in os.environ else "CUDA_VISIBLE_DEVICES"
    number, visible = int(card[1] or 0), os.environ.get(variable)
    if visible is None:
        return "cuda", {variable: str(number)}
    if number >= len(allowed := [each.strip() for each in visible.split(",") if each.strip()]):
        raise FlowqError(f'There is no device "{name}" among {variable}="{visible}". Unset that, or name another.')
    return "cuda", {variable: allowed[number]}


def _report(name: str) -> dict[str, str | int]:
    try:
        import torch

        torch.ones(1, device=name).add(1).item()
        if (kind := torch.device(name).type) == "mps":
            return {"name": kind, "bytes": torch.mps.recommended_max_memory()}
        if properties := getattr(getattr(torch, kind, None), "get_device_properties", None):
            return {"name": properties(name).name, "bytes": properties(name).total_memory}
        return {"name": kind, "bytes": 0}
    except Exception as error:
        return {"error": describe(error).partition("\n")[0].rstrip(".")}


if __name__ == "__main__":
    print(f"\n{json.dumps(_report(sys.argv[1]))}", flush=True)
