"""The image generators behind TextToImage and ImageToImage."""

import importlib.util
import os
from typing import Any

from flowq.protocol.errors import PermanentError
from flowq.protocol.models import COMFYUI, PROCEDURAL, Fingerprint, model_name
from flowq.sdk.interfaces import Engine, LoadOptions

_USUAL = LoadOptions()


def identify(name: str) -> tuple[Fingerprint | None, bool]:
    """What loading a model or a LoRA would read now, and whether its earlier weights can be loaded too.

    Nothing is loaded. The first is None where only a load can tell, or say what is wrong.
    """
    from flowq_worker.engines.fingerprints import fingerprint
    from flowq_worker.engines.weights import Weights

    try:
        weights = Weights.named(name, "model")
        return fingerprint(weights), not weights.local
    except (PermanentError, OSError):
        return None, False


def load_engine(model: Any, device: str, wanted: str = "", options: LoadOptions = _USUAL) -> Engine:
    """The engine that runs a model on a device. A model that cannot be loaded is an error: none stands in for it.

    `wanted` is the digest of the weights to load, where a name has had several.
    """
    name = model_name(model)
    if isinstance(model, dict) and model.get("provider") == COMFYUI:
        from flowq_worker.engines.comfyui import ComfyUI

        if not (url := os.environ.get("FLOWQ_COMFYUI_URL")):
            raise PermanentError("This slot fronts no ComfyUI server. Start one with flowq worker --comfyui URL.")
        return ComfyUI(url)
    if name == PROCEDURAL:
        from flowq_worker.engines.procedural import Procedural

        return Procedural()
    if name.startswith(f"{COMFYUI}:"):
        raise PermanentError(
            f'The model "{name}" was computed while the job ran, but a ComfyUI workflow is read at submission. '
            "Give it as the node's own model, as a parameter, or with --model."
        )
    from flowq_worker.engines.weights import Weights

    weights = Weights.of(model)  # Before torch is imported, so that a wrong path fails at once.
    if not all(map(importlib.util.find_spec, ("torch", "diffusers", "transformers"))):
        raise PermanentError(
            f'The model "{name}" needs diffusers, which this worker lacks. '
            "In flowq's folder, run: pip install '.[diffusers]'. To try the farm without it, use --model procedural."
        )
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    from flowq_worker.engines.diffusion import Diffusion

    return Diffusion(weights, device, wanted, options)
