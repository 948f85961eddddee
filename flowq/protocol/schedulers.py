"""The schedulers and number types that a model can be asked for, known without importing torch."""

import re
from collections.abc import Mapping
from typing import Any

from flowq.protocol.errors import FlowqError, suggestion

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
_OWN_SCHEDULE = re.compile(r" (normal|uniform|automatic)\s*$", re.IGNORECASE)


def _folded(name: str) -> str:
    name = name.lower().removeprefix("k_").replace("plms", "pndm")  # As DiffusionDB and kohya name them.
    return re.sub(r"[^a-z0-9]", "", name.replace("++", "pp").replace("ancestral", "a"))


def scheduler_named(name: str) -> str | None:
    """The key of `SCHEDULERS` for any usual spelling: "Euler a", "euler_ancestral", or the name of the class.

    A schedule that leaves the model's own as it is may follow, as in ComfyUI's "euler normal".
    """
    return _scheduler_key(name) or _scheduler_key(_OWN_SCHEDULE.sub("", name))


def _scheduler_key(name: str) -> str | None:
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


COMFYUI_SAMPLERS = (
    "euler", "euler_cfg_pp", "euler_ancestral", "euler_ancestral_cfg_pp", "heun", "heunpp2", "exp_heun_2_x0",
    "exp_heun_2_x0_sde", "dpm_2", "dpm_2_ancestral", "lms", "dpm_fast", "dpm_adaptive", "dpmpp_2s_ancestral",
    "dpmpp_2s_ancestral_cfg_pp", "dpmpp_sde", "dpmpp_sde_gpu", "dpmpp_2m", "dpmpp_2m_cfg_pp", "dpmpp_2m_sde",
    "dpmpp_2m_sde_gpu", "dpmpp_2m_sde_heun", "dpmpp_2m_sde_heun_gpu", "dpmpp_3m_sde", "dpmpp_3m_sde_gpu", "ddpm", "lcm",
    "ipndm", "ipndm_v", "deis", "res_multistep", "res_multistep_cfg_pp", "res_multistep_ancestral",
    "res_multistep_ancestral_cfg_pp", "gradient_estimation", "gradient_estimation_cfg_pp", "er_sde", "seeds_2",
    "seeds_3", "sa_solver", "sa_solver_pece", "ddim", "uni_pc", "uni_pc_bh2",
)  # fmt: skip
"""The values of a KSampler's `sampler_name`. Custom nodes add others."""
_SCHEDULES = (
    "simple", "sgm_uniform", "karras", "exponential", "ddim_uniform", "beta", "normal", "linear_quadratic",
    "kl_optimal",
)  # fmt: skip
_SAMPLERS_BY_FOLD = {_folded(name): name for name in COMFYUI_SAMPLERS} | {"floweuler": "euler"}
_SCHEDULES_BY_FOLD = {_folded(name): name for name in _SCHEDULES} | {"uniform": "normal", "automatic": ""}
_OWN_NAME = re.compile(r"[a-z][a-z0-9_/+-]*")


def comfyui_sampler(name: str, saved_schedule: str = "") -> tuple[str, str]:
    """ComfyUI's `sampler_name` and `scheduler` for any usual spelling. Either is empty where the name leaves it open.

    "DPM++ 2M" is told from "DPM++ 2M Karras", so it takes a workflow off that schedule. "dpmpp_2m" does not.
    """
    if name in COMFYUI_SAMPLERS:
        return name, ""
    known = _scheduler_key(name)
    folded = _folded(known or name)
    if sampler := _SAMPLERS_BY_FOLD.get(folded):
        return sampler, "normal" if saved_schedule == "karras" and f"{known} Karras" in SCHEDULERS else ""
    for ending, schedule in _SCHEDULES_BY_FOLD.items():
        if folded.endswith(ending) and (head := folded.removesuffix(ending)) in ("", *_SAMPLERS_BY_FOLD):
            return _SAMPLERS_BY_FOLD.get(head, ""), schedule
    first, _, second = name.strip().partition(" ")
    if _OWN_NAME.fullmatch(first) and (not second or _OWN_NAME.fullmatch(second)):  # A custom node's, such as res_2s.
        return first, second
    hint = suggestion(name, [*(key for key in SCHEDULERS if key != "PNDM"), *COMFYUI_SAMPLERS])
    raise FlowqError(f'ComfyUI has no sampler "{name:.60}".{hint or " Give one such as DPM++ 2M Karras, or euler."}')
