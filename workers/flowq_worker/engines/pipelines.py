"""Loads diffusers pipelines and their LoRAs, and tells a failure that will recur from one that may pass."""

import importlib.util
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import diffusers
import huggingface_hub
import torch
import transformers
from diffusers.loaders import single_file_utils
from huggingface_hub import errors as hub_errors
from safetensors import SafetensorError

from flowq.protocol.errors import PermanentError
from flowq_worker.engines.weights import PICKLE_REMEDY, Weights, allowed

_INDEX = "model_index.json"
_FAMILIES = {
    "v1": "StableDiffusionPipeline",
    "v2": "StableDiffusionPipeline",
    "xl_base": "StableDiffusionXLPipeline",
    "playground": "StableDiffusionXLPipeline",
    "sd3": "StableDiffusion3Pipeline",
    "flux": "FluxPipeline",
}
"""The pipeline for a single file, by how diffusers' name for its architecture begins."""


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__ or error.__context__


def _may_pass(error: Exception) -> bool:
    """A full disk, or a hub that cannot be reached just now."""
    for cause in _causes(error):
        if isinstance(cause, hub_errors.HfHubHTTPError):
            return bool(cause.response.status_code == 429 or cause.response.status_code >= 500)
        if isinstance(cause, OSError) and cause.errno and not isinstance(cause, FileNotFoundError):
            return True
    unreached = (hub_errors.LocalEntryNotFoundError, ConnectionError, TimeoutError)
    return not huggingface_hub.is_offline_mode() and any(isinstance(cause, unreached) for cause in _causes(error))


@contextmanager
def _loading(kind: str, weights: Weights) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, SafetensorError, single_file_utils.SingleFileComponentError) as error:
        if _may_pass(error):
            raise
        cause = " ".join(str(error).split())
        if "trust_remote_code" in cause:
            why = "it has its own code. Set FLOWQ_ALLOW_REMOTE_CODE=1 on the worker if you trust all its models."
        elif "safetensors" in cause and not weights.file and not allowed("PICKLE"):
            why = f"a part of it has no readable safetensors file ({cause:.200}). {PICKLE_REMEDY}"
        elif any(isinstance(each, hub_errors.LocalEntryNotFoundError) for each in _causes(error)):
            why = "it needs files from the hub that are not in this worker's cache, and HF_HUB_OFFLINE is set."
        elif any(isinstance(each, hub_errors.RepositoryNotFoundError) for each in _causes(error)):
            why = "the hub has no such repository, or it is gated. Check the name, and set HF_TOKEN on the worker."
        else:
            why = f"{cause:.400}"
        raise PermanentError(f'The {kind} "{weights}" cannot be loaded: {why}') from error


def load_pipeline(weights: Weights, device: str, dtype: str) -> tuple[Any, str]:
    """The pipeline on its device, and the dtype that it has when none is asked for."""
    for library in (diffusers, transformers):  # A slot's output is a log, which bars would garble.
        library.utils.logging.disable_progress_bar()
    with _loading("model", weights):
        pipeline, usual = (_from_file if weights.file else _from_folder)(weights, device, dtype)
    pipeline.set_progress_bar_config(disable=True)
    return pipeline.to(device), usual


def _usual_dtype(device: str, has_unet: bool) -> str:
    if device == "cpu":
        return "float32"
    # Diffusion transformers are trained in bfloat16, and overflow in float16.
    return "bfloat16" if not has_unet and device.startswith("cuda") and torch.cuda.is_bf16_supported() else "float16"


def _from_folder(weights: Weights, device: str, dtype: str) -> tuple[Any, str]:
    if weights.local and not Path(weights.place, _INDEX).is_file():
        raise ValueError(f"it has no {_INDEX}. Give the folder that save_pretrained wrote, or a checkpoint file.")
    index = diffusers.DiffusionPipeline.load_config(weights.place, revision=weights.revision)
    usual = _usual_dtype(device, "unet" in index)
    loader = diffusers.DiffusionPipeline  # It finds the class that the index names. AutoPipeline knows only some.
    options = {
        "dtype": getattr(torch, dtype or usual),
        "use_safetensors": None if allowed("PICKLE") else True,
        "trust_remote_code": allowed("REMOTE_CODE"),
        "revision": weights.revision,
    }
    try:
        return loader.from_pretrained(weights.place, **options), usual
    except OSError as error:
        if _may_pass(error):
            raise
        try:  # Many models are published in half precision alone.
            return loader.from_pretrained(weights.place, variant="fp16", **options), usual
        except (OSError, ValueError):
            pass
        raise


def _from_file(weights: Weights, device: str, dtype: str) -> tuple[Any, str]:
    path = str(weights)
    if not weights.local:
        path = huggingface_hub.hf_hub_download(weights.place, str(weights.file), revision=weights.revision)
    # A checkpoint holds no configuration. diffusers fetches its family's from the hub, unless one lies beside it.
    beside = Path(path).with_suffix("")
    config = str(beside) if (beside / _INDEX).is_file() else None
    name = diffusers.DiffusionPipeline.load_config(config)["_class_name"] if config else _family(path)
    loader: Any = getattr(diffusers, str(name), None)
    if not hasattr(loader, "from_single_file"):
        raise ValueError(f"diffusers cannot load a {name} from one file. Give the model as a folder.")
    usual = _usual_dtype(device, name in ("StableDiffusionPipeline", "StableDiffusionXLPipeline"))
    return loader.from_single_file(path, config=config, dtype=getattr(torch, dtype or usual)), usual


def _family(path: str) -> str:
    checkpoint = single_file_utils.load_single_file_checkpoint(path)
    kind = single_file_utils.infer_diffusers_model_type(checkpoint)
    name = next((name for start, name in _FAMILIES.items() if kind.startswith(start)), None)
    # diffusers calls whatever it does not know "v1", a LoRA included.
    if name is None or (kind == "v1" and not any(key.startswith("model.diffusion_model.") for key in checkpoint)):
        raise ValueError("it is not a whole Stable Diffusion, SDXL, SD3 or Flux checkpoint. Give a diffusers folder.")
    return name


def load_loras(pipeline: Any, loras: Sequence[Weights]) -> None:
    """Each under its position as a name. They are never fused, so unloading gives back exactly the model."""
    for position, weights in enumerate(loras):
        with _loading("LoRA", weights):
            if not (hasattr(pipeline, "load_lora_weights") and importlib.util.find_spec("peft")):
                raise ValueError("this model takes no LoRA, or the worker lacks the package peft.")
            safe = None if allowed("PICKLE") else True
            try:
                pipeline.load_lora_weights(
                    weights.place,
                    weight_name=weights.file,
                    adapter_name=str(position),
                    use_safetensors=safe,
                    revision=weights.revision,
                )
            except RuntimeError as error:
                if "size mismatch" not in str(error):
                    raise
                raise ValueError("its layers have other sizes. It was trained for another model.") from error
            if not any(str(position) in names for names in pipeline.get_list_adapters().values()):
                raise ValueError("none of its layers is in this model. It was trained for another one.")
