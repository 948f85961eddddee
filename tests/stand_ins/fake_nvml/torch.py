"""Stands in for a CUDA build of torch beside the fake cards. FAKE_TORCH changes what it says of itself, as JSON."""

import json
import os
from types import SimpleNamespace

_FACTS = {"cuda": "12.6", "architectures": ["sm_75", "sm_80", "sm_90"], "capabilities": {}, "error": None}
_FACTS |= json.loads(os.environ.get("FAKE_TORCH", "{}"))
_VISIBLE = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")

if _FACTS.get("crash"):
    os._exit(_FACTS["crash"])


def _init():
    if _FACTS["error"]:
        raise RuntimeError(_FACTS["error"])


__version__ = f"2.13.0+cu{_FACTS['cuda'].replace('.', '')}"
version = SimpleNamespace(cuda=_FACTS["cuda"])
cuda = SimpleNamespace(
    init=_init,
    is_initialized=lambda: False,
    device_count=lambda: len(_VISIBLE),
    get_device_capability=lambda number: _FACTS["capabilities"].get(_VISIBLE[number], (8, 0)),
    get_arch_list=lambda: _FACTS["architectures"],
)
