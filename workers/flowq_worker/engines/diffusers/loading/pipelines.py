"""Loads diffusers pipelines and their LoRAs into the host's memory."""

import importlib.util
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import diffusers
import huggingface_hub
import torch
import transformers
from diffusers.loaders import single_file_utils

from flowq.nodes.generation.paths import PICKLES
from flowq.sdk.engines.interface import LoadOptions
from flowq_worker.engines.diffusers.loading.components import load_component, module_classes, refuse_scaled
from flowq_worker.engines.diffusers.loading.quantizing import is_quantized, worth_quantizing
from flowq_worker.engines.diffusers.memory import device_memory
from flowq_worker.engines.diffusers.memory.plans import gb
from flowq_worker.engines.environment import allows_pickle, allows_remote_code
from flowq_worker.engines.weights.downloads import WeightsFolder
from flowq_worker.engines.weights.load_errors import explaining_errors
from flowq_worker.engines.weights.model_files import CONFIG, INDEX, bytes_to_convert, files_to_load
from flowq_worker.models.faults import DoesNotFit

_FAMILIES = {
    "v1": "StableDiffusionPipeline",
    "v2": "StableDiffusionPipeline",
    "xl_base": "StableDiffusionXLPipeline",
    "playground": "StableDiffusionXLPipeline",
    "sd3": "StableDiffusion3Pipeline",
    "flux": "FluxPipeline",
}
"""The pipeline for a single file, by how diffusers' name for its architecture begins."""

_AS_A_COMPONENT = (
    "For a transformer alone, give its family's diffusers model, and this as --component transformer=FILE."
)


class Loaded(NamedTuple):
    """A pipeline in the host's memory, and any ControlNet that is not one of its components."""

    pipeline: Any
    controlnet: Any
    usual_dtype: str
    """The one that it has when none is asked for."""


def load_pipeline(
    model: WeightsFolder, others: Mapping[str, WeightsFolder], device: str, options: LoadOptions
) -> Loaded:
    """`others` are by the name of the component that each replaces, or `controlnet`."""
    for library in (diffusers, transformers):  # A slot's output is a log, which bars would garble.
        library.utils.logging.disable_progress_bar()
    with explaining_errors("model", model.weights):
        loader, configs = _describe_file(model) if model.weights.file else _describe_folder(model)
        index = json.loads((configs / INDEX).read_bytes())
        usual = _usual_dtype(device, "unet" in index)
        dtype, classes = options.dtype or usual, module_classes(index)
        if unknown := [name for name in others if name not in (*classes, "controlnet")]:
            raise ValueError(f'it has no component "{unknown[0]}" to replace. It has: {", ".join(classes)}.')
        quantized = [name for name in worth_quantizing(index) if name in classes] if options.quantize else []
        if model.weights.file:  # A checkpoint's text encoders cannot be read by themselves.
            quantized = [name for name in quantized if name in others or not name.startswith("text_encoder")]
        else:
            own = [name for name in index if name not in others]
            files, variant = files_to_load(model.files, own, dtype)
            model.fetch(files + [file for file in model.files if "/" not in file and _describes_pipeline(file)])
            unquantized = (model.folder / file for file in files if file.partition("/")[0] not in quantized)
            _check_host(model, bytes_to_convert(unquantized, dtype), dtype)
        if options.quantize and all(_comes_quantized(others.get(name, model), name) for name in quantized):
            raise ValueError("nothing in it is left to quantize. Leave out --quantize.")

    modules = {}
    for name in dict.fromkeys([*others, *quantized]):
        source, method = others.get(name, model), options.quantize if name in quantized else ""
        with explaining_errors(name if name in others else "model", source.weights):
            kind = classes.get(name) or _controlnet_class(source, index)
            modules[name] = load_component(source, name, kind, configs if name in classes else None, dtype, method)
    controlnet = modules.get("controlnet") if "controlnet" in classes else modules.pop("controlnet", None)

    with explaining_errors("model", model.weights):
        if model.weights.file:
            path = str(model.folder / model.weights.file)
            pipeline = loader.from_single_file(path, config=str(configs), dtype=getattr(torch, dtype), **modules)
        else:
            pipeline = loader.from_pretrained(
                str(model.folder),
                dtype=getattr(torch, dtype),
                variant=variant,
                use_safetensors=None if allows_pickle() else True,
                trust_remote_code=allows_remote_code(),
                load_connected_pipeline=True,  # Kandinsky 2's decoder, say, names the prior that it needs.
                **modules,
            )
        if options.quantize and not all(is_quantized(modules[name]) for name in quantized):
            raise ValueError(f"its weights were not quantized to {options.quantize}. Leave out --quantize.")
    pipeline.set_progress_bar_config(disable=True)
    return Loaded(pipeline, controlnet, usual)


def _usual_dtype(device: str, has_unet: bool) -> str:
    if (kind := torch.device(device).type) == "cpu":
        return "float32"
    if kind == "mps":
        is_native = torch.backends.mps.is_macos_or_newer(14, 0)
    else:  # Emulated, as on a T4, it is many times slower.
        supports = getattr(getattr(torch, kind, None), "is_bf16_supported", None)
        is_native = supports is not None and supports(including_emulation=False)
    # Diffusion transformers are trained in bfloat16, and can overflow in float16.
    return "bfloat16" if is_native and not has_unet else "float16"


def _describes_pipeline(file: str) -> bool:
    return file.endswith((".py", ".json", ".jinja", "README.md"))


def _check_host(model: WeightsFolder, size: int, dtype: str) -> None:
    """The system would end the process without a word."""
    if size > (host := device_memory.host_bytes()):
        raise DoesNotFit(
            f'The model "{model.weights.name}" does not fit: in {dtype} its weights take {gb(size)}, and the host has '
            f"{gb(host)}. Use the --dtype that it is stored in, --quantize, a GGUF --component or a larger host."
        )


def _comes_quantized(source: WeightsFolder, name: str) -> bool:
    if source.weights.file:
        return source.weights.file.endswith(".gguf")
    config = next((file for file in (CONFIG, f"{name}/{CONFIG}") if file in source.files), None)
    return bool(config and json.loads(source.file(config).read_bytes()).get("quantization_config"))


def _controlnet_class(source: WeightsFolder, index: Mapping[str, Any]) -> Any:
    """A folder names its own."""
    if source.weights.file and "unet" not in index:
        raise ValueError("only a UNet model's ControlNet can be read from one file. Give it as a folder.")
    return diffusers.ControlNetModel if source.weights.file else None


def _describe_folder(model: WeightsFolder) -> tuple[Any, Path]:
    if INDEX not in model.files:
        raise ValueError(f"it has no {INDEX}. Give the folder that save_pretrained wrote, or a checkpoint file.")
    # It finds the class that the index names. AutoPipeline knows only some.
    return diffusers.DiffusionPipeline, model.file(INDEX).parent


def _describe_file(model: WeightsFolder) -> tuple[Any, Path]:
    """The class of its pipeline, and a folder of configurations: the one beside it, or its family's from the hub."""
    if str(model.weights.file).endswith(".gguf"):
        raise ValueError(f"a GGUF file holds one component. {_AS_A_COMPONENT}")
    refuse_scaled(path := model.file(str(model.weights.file)))
    if ((configs := path.with_suffix("")) / INDEX).is_file():
        name = json.loads((configs / INDEX).read_bytes())["_class_name"]
    else:
        # These helpers are undocumented, but no other function tells a file's family without loading all of it.
        checkpoint = single_file_utils.load_single_file_checkpoint(str(path))
        name = _family(checkpoint)
        family = single_file_utils.fetch_diffusers_config(checkpoint)["pretrained_model_name_or_path"]
        configs = Path(huggingface_hub.snapshot_download(family, allow_patterns=["*.json", "*.txt", "*.model"]))
    if not hasattr(loader := getattr(diffusers, str(name), None), "from_single_file"):
        raise ValueError(f"diffusers cannot load a {name} from one file. Give the model as a folder.")
    return loader, configs


def _family(checkpoint: Mapping[str, Any]) -> str:
    kind = single_file_utils.infer_diffusers_model_type(checkpoint)
    name = next((name for start, name in _FAMILIES.items() if kind.startswith(start)), None)
    # diffusers calls whatever it does not know "v1", a LoRA included.
    if name is None or (kind == "v1" and not any(key.startswith("model.diffusion_model.") for key in checkpoint)):
        raise ValueError(f"it is not a whole Stable Diffusion, SDXL, SD3 or Flux checkpoint. {_AS_A_COMPONENT}")
    return name


def lora_file(source: WeightsFolder) -> Path:
    """On this host. Of a folder or repository it is the only file of weights, or the one that trainers write last."""
    with explaining_errors("LoRA", source.weights):
        if (name := source.weights.file) is None:
            files = [file for file in source.files if "/" not in file]
            names = [file for file in files if file.endswith(".safetensors")]
            names = names or [file for file in files if file.endswith(PICKLES) and allows_pickle()]
            names = [
                file for file in names if not any(word in file for word in ("optimizer", "scheduler", "checkpoint"))
            ]
            names = [file for file in names if file.startswith("pytorch_lora_weights.")] or names
            if len(names) != 1:
                raise ValueError(f"it has {len(names)} files of weights. Name one, as in {source.weights.place}/FILE.")
            [name] = names
        return source.file(name)


def load_lora(pipeline: Any, source: WeightsFolder, file: Path, adapter: str) -> None:
    """It is never fused, so unloading gives back exactly the model."""
    with explaining_errors("LoRA", source.weights):
        if not (hasattr(pipeline, "load_lora_weights") and importlib.util.find_spec("peft")):
            raise ValueError("this model takes no LoRA, or the worker lacks the package peft.")
        safe = None if allows_pickle() else True
        try:
            pipeline.load_lora_weights(
                str(file.parent), weight_name=file.name, adapter_name=adapter, use_safetensors=safe
            )
        except RuntimeError as error:
            if "size mismatch" not in str(error):
                raise
            raise ValueError("its layers have other sizes. It was trained for another model.") from error
        if not any(adapter in names for names in pipeline.get_list_adapters().values()):
            raise ValueError("none of its layers is in this model. It was trained for another one.")
