"""Refuses cards that the installed torch cannot use. Their slots would fail every item, or run it on the CPU."""

import json
import os
import re
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, cast

from flowq.gpus.cards import Driver, Gpu, find_driver, find_gpus
from flowq.gpus.probe import TorchReport
from flowq.protocol.errors import FlowqError

_PROBE_SECONDS = 300
_ON_THE_CPU = "To run on the CPU instead, set CUDA_VISIBLE_DEVICES to nothing, and give a worker --slots N."
_ARCHITECTURE = re.compile(r"(sm|compute)_(\d+)([af]?)")


def has_torch() -> bool:
    return find_spec("torch") is not None


def check_local_torch(wanted: list[str] | None = None, most: int | None = None) -> str | None:
    """As `check_torch`, for the cards that a worker would take. It is for that worker to log those that are unfit."""
    return check_torch(find_gpus(wanted, warn=lambda _: None)[:most]) if has_torch() else None


def check_torch(gpus: list[Gpu]) -> str | None:
    """Raises FlowqError unless torch can use them all. Returns the versions, or None without a card or torch."""
    if not gpus or not has_torch():
        return None
    visible = {"CUDA_VISIBLE_DEVICES": ",".join(gpu.uuid for gpu in gpus)}
    driver, report = find_driver(), cast(TorchReport, run_probe(["flowq.gpus.probe"], visible, "version"))
    if problems := _problems(gpus, driver, report):
        raise FlowqError(*problems[:-1], f"{problems[-1]} {_ON_THE_CPU}")
    return f"{_torch(report)} on {driver}"


def run_probe(module: list[str], environment: dict[str, str], field: str) -> dict[str, Any]:
    """Runs a module with its arguments. Returns the JSON that it prints, which has `field` or else an "error"."""
    command, environment = [sys.executable, "-P", "-m", *module], os.environ | environment
    try:
        done = subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, timeout=_PROBE_SECONDS, check=False
        )
    except subprocess.TimeoutExpired:
        return {"error": f"It did not answer in {_PROBE_SECONDS} s"}
    for line in reversed(done.stdout.splitlines()):  # A driver may print before it, and after it.
        with suppress(ValueError):
            if isinstance(report := json.loads(line), dict) and report.keys() & {field, "error"}:
                return report
    last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return {"error": f"Its process ended with status {done.returncode}. {last_line}"}


def _torch(report: TorchReport) -> str:
    build = f"for CUDA {report['cuda']}" if report["cuda"] else "without CUDA"
    return f"torch {report['version']} (built {build})"


def _problems(gpus: list[Gpu], driver: Driver, report: TorchReport) -> list[str]:
    fitting = f"a build of torch for CUDA {driver.cuda[0]}" if driver.cuda else "a CUDA build of torch"
    error = " ".join(report.get("error", "").split())[:300].rstrip(".")
    if "version" not in report:
        return [f"torch cannot be loaded beside {driver}: {error}. Install {fitting} again."]
    if not (cuda := report["cuda"]):
        if find_spec("diffusers") is None:
            return []  # flowq itself will not use it, and the nodes may reach the card in another way, as JAX does.
        return [
            f"torch {report['version']} is built without CUDA, so it cannot use this host's {gpus[0].name} "
            f"with {driver}. Install {fitting}."
        ]
    # Only once torch has failed: NVIDIA's compatibility package can make an older driver serve.
    if error and driver.cuda and driver.cuda[0] < int(major := cuda.partition(".")[0]):
        return [
            f"This host has {driver}, which is too old for {_torch(report)}. "
            f"Upgrade the driver to one for CUDA {major}, or install {fitting}."
        ]
    if error or len(report["capabilities"]) != len(gpus):
        cause = error or f"it finds {len(report['capabilities'])} of {len(gpus)} cards"
        return [
            f"{_torch(report)} cannot use {driver}: {cause}. "
            "Check `nvidia-smi`, and that a container has the driver's compute capability and devices."
        ]
    built = report["architectures"]
    return [
        f"GPU {gpu.number} ({gpu.name}, with {driver}) is sm_{capability}, and {_torch(report)} has code only for "
        f"{', '.join(built)}. Install a build of torch that has it, or leave the card out of CUDA_VISIBLE_DEVICES."
        for gpu, capability in zip(gpus, report["capabilities"], strict=True)
        if built and not any(_runs_on(architecture, capability) for architecture in built)
    ]


def _runs_on(architecture: str, capability: int) -> bool:
    """Machine code runs on later cards of its generation, and PTX on all later ones. A suffix narrows either."""
    if (match := _ARCHITECTURE.fullmatch(architecture)) is None:
        return True  # What is not understood refuses nobody.
    kind, built_for, suffix = match[1], int(match[2]), match[3]
    if suffix == "a":
        return capability == built_for
    return capability >= built_for and (capability // 10 == built_for // 10 or (kind == "compute" and not suffix))
