"""The schedulers and number types that a diffusers model can be asked for, known without importing torch."""

import re
from collections.abc import Mapping
from typing import Any

DTYPES = ("float16", "bfloat16", "float32")

_KARRAS = {"use_karras_sigmas": True}
_SDE = {"algorithm_type": "sde-dpmsolver++"}

SCHEDULERS: dict[str, tuple[str, dict[str, Any]]] = {
    "DDIM": ("DDIMScheduler", {}),
    "DDPM": ("DDPMScheduler", {}),
    "DEIS": ("DEISMultistepScheduler", {}),
    "DPM++ 2M": ("DPMSolverMultistepScheduler", {"algorithm_type": "dpmsolver++", "use_karras_sigmas": False}),
    "DPM++ 2M Karras": ("DPMSolverMultistepScheduler", {"algorithm_type": "dpmsolver++", **_KARRAS}),
    "DPM++ 2M SDE": ("DPMSolverMultistepScheduler", {**_SDE, "use_karras_sigmas": False}),
    "DPM++ 2M SDE Karras": ("DPMSolverMultistepScheduler", {**_SDE, **_KARRAS}),
    "Euler": ("EulerDiscreteScheduler", {}),
    "Euler a": ("EulerAncestralDiscreteScheduler", {}),
    "Flow Euler": ("FlowMatchEulerDiscreteScheduler", {}),
    "Heun": ("HeunDiscreteScheduler", {}),
    "LCM": ("LCMScheduler", {}),
    "PNDM": ("PNDMScheduler", {}),
    "UniPC": ("UniPCMultistepScheduler", {}),
}
"""By the name that A1111 gives it: diffusers' class, and what is laid over the model's own configuration."""

_USUAL = tuple(name for name in SCHEDULERS if name != "Flow Euler")
_BY_PREDICTION = {
    "epsilon": _USUAL,
    "v_prediction": _USUAL,
    "sample": tuple(name for name in _USUAL if name not in ("PNDM", "Euler a")),
    "flow_prediction": ("DEIS", "DPM++ 2M", "DPM++ 2M SDE", "UniPC"),
    "flow": ("Flow Euler",),
}
"""Those that suit a model, by what it predicts."""


def _folded(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower().replace("++", "pp").replace("ancestral", "a"))


def scheduler_named(name: str) -> str | None:
    """The key of `SCHEDULERS` for any usual spelling: "Euler a", "euler_ancestral", or the name of the class."""
    wanted = _folded(name)
    return next((key for key, (cls, _) in SCHEDULERS.items() if wanted in (_folded(key), _folded(cls))), None)


def scheduler_fault(name: str, own: Mapping[str, Any]) -> str | None:
    """Why that scheduler cannot replace a model's own, of which this is the configuration."""
    if not (kind := str(own.get("_class_name", ""))):
        return None
    prediction = "flow" if kind.startswith("FlowMatch") else str(own.get("prediction_type", "epsilon"))
    # An EDM scheduler scales its model's input and output in a way that no other does.
    fitting = () if kind.startswith("EDM") else _BY_PREDICTION.get(prediction, ())
    if scheduler_named(name) in fitting:
        return None
    choice = f", or choose one of: {', '.join(fitting)}" if fitting else ""
    return f'The scheduler "{name}" does not suit this model, whose own is {kind}. Leave it out{choice}.'
