"""Stands in for nvidia-ml-py where its folder is on the path. FAKE_GPUS lists [name, MiB] for each card, as JSON.

In place of the MiB, "lost" is a card that has fallen off the bus, and "shared" one without memory of its own.
"""

import json
import os
from types import SimpleNamespace


class NVMLError(Exception):
    pass


class NVMLError_LibraryNotFound(NVMLError):
    pass


class NVMLError_NotSupported(NVMLError):
    pass


def _cards():
    return json.loads(os.environ["FAKE_GPUS"])


def nvmlInit():
    if "FAKE_GPUS" not in os.environ:
        raise NVMLError_LibraryNotFound("NVML Shared Library Not Found")
    if _cards() is None:
        raise NVMLError("Driver/library version mismatch")


def nvmlShutdown():
    pass


def nvmlDeviceGetCount():
    return len(_cards())


def nvmlDeviceGetHandleByIndex(number):
    if _cards()[number][1] == "lost":
        raise NVMLError("GPU is lost")
    return number


def nvmlDeviceGetUUID(handle):
    return f"GPU-{handle}{handle}-fake"


def nvmlDeviceGetName(handle):
    return _cards()[handle][0]


def nvmlDeviceGetMemoryInfo(handle):
    if (mebibytes := _cards()[handle][1]) == "shared":
        raise NVMLError_NotSupported("Not Supported")
    return SimpleNamespace(total=mebibytes << 20)


def nvmlSystemGetDriverVersion():
    return "570.86.15"


def nvmlSystemGetCudaDriverVersion():
    return 12080
