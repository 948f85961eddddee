"""Loads one module of a pipeline by itself: from a folder, a safetensors file or a GGUF file, quantized or as it is."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import diffusers
import safetensors.torch
import torch
import transformers

from flowq_worker.engines.diffusers.loading.quantizing import quantization, quantize_loaded
from flowq_worker.engines.environment import allows_pickle
from flowq_worker.engines.weights.downloads import WeightsFolder
from flowq_worker.engines.weights.model_files import CONFIG, INDEX, files_to_load, tensors_in
from flowq_worker.models.faults import is_out_of_memory

_SCALES = (".scale_weight", ".weight_scale", ".comfy_quant", ".absmax")


def module_classes(index: Mapping[str, Any]) -> dict[str, Any]:
    """Of the components that have weights, and that can be loaded by themselves."""
    libraries, classes = {"diffusers": diffusers, "transformers": transformers}, {}
    for name, entry in index.items():
        if isinstance(entry, list) and len(entry) == 2 and entry[0] in libraries and not name.startswith("_"):
            kind = getattr(libraries[entry[0]], str(entry[1]), None)
            if isinstance(kind, type) and issubclass(kind, torch.nn.Module):
                classes[name] = kind
    return classes


def refuse_scaled(file: Path) -> None:
    """diffusers would drop the scales with a line in the log, and draw noise."""
    if any(name.endswith(_SCALES) for name in tensors_in(file)):
        raise ValueError(
            "its weights are quantized with scales, in a form that diffusers does not read. "
            "Use the unquantized file with --quantize, or a GGUF file."
        )


def load_component(source: WeightsFolder, name: str, kind: Any, configs: Path | None, dtype: str, quantize: str) -> Any:
    """`kind` is the class that the pipeline has there, and `configs` its folder, which describes a lone file.

    Weights that are quantized already are left as they are.
    """
    if source.weights.file:
        return _from_file(source.file(source.weights.file), name, kind, configs, getattr(torch, dtype), quantize)
    files = source.files
    inside = name if CONFIG not in files and (INDEX in files or not source.weights.local) else ""
    if (described := f"{inside}/{CONFIG}".lstrip("/")) not in files:
        raise ValueError(f"it has no {CONFIG}, and is not a pipeline with a {name}. Give a folder or a file of one.")
    needed, variant = files_to_load(files, [inside], dtype)
    source.fetch(needed)
    config = json.loads((source.folder / described).read_bytes())
    if kind is None or issubclass(kind, diffusers.ModelMixin):
        kind = _class_of(config, name)
    options = {
        "dtype": getattr(torch, dtype),
        "variant": variant,
        "use_safetensors": None if allows_pickle() else True,
    }
    if quantize and not config.get("quantization_config"):
        options["quantization_config"] = quantization(quantize, kind, options["dtype"])
    return _whole(name, *kind.from_pretrained(source.folder / inside, output_loading_info=True, **options))


def _class_of(config: Mapping[str, Any], name: str) -> Any:
    """Its own, since one VAE can stand in for another of a different class."""
    kind = getattr(diffusers, own := str(config.get("_class_name")), None)
    role = {"vae": "autoencoder"}.get(name, name.removesuffix("_2"))
    is_checked = role in ("autoencoder", "unet", "transformer", "controlnet")
    if not (isinstance(kind, type) and issubclass(kind, diffusers.ModelMixin)) or (
        is_checked and role not in own.lower()
    ):
        raise ValueError(f"it is a {config.get('_class_name', 'model of another library')}, and not a {name}.")
    return kind


def _whole(name: str, module: Any, report: Mapping[str, Any]) -> Any:
    """Both libraries fill in missing weights at random."""
    if missing := sorted(report["missing_keys"]):
        raise ValueError(f"it lacks {len(missing)} of the weights of this model's {name}, such as {missing[0]}.")
    return module


def _from_file(file: Path, name: str, kind: Any, configs: Path | None, dtype: Any, quantize: str) -> Any:
    refuse_scaled(file)
    options = {"dtype": dtype}
    quantize = "" if file.suffix == ".gguf" else quantize
    if quantize == "nf4" and issubclass(kind, diffusers.ModelMixin):
        raise ValueError("diffusers quantizes only a folder to nf4. Quantize to int8, or use a GGUF file.")
    if quantize:
        options["quantization_config"] = quantization(quantize, kind, dtype)
    if not issubclass(kind, diffusers.ModelMixin):
        if file.suffix != ".safetensors" or configs is None:
            raise ValueError(f"a {name} is read only from a folder or a safetensors file. --quantize makes it smaller.")
        options |= {"config": kind.config_class.from_pretrained(configs / name), "output_loading_info": True}
        return _whole(name, *kind.from_pretrained(None, state_dict=safetensors.torch.load_file(file), **options))
    if not hasattr(kind, "from_single_file"):
        raise ValueError(f"diffusers cannot load a {kind.__name__} from one file. Give it as a folder.")
    if file.suffix == ".gguf":
        options["quantization_config"] = diffusers.GGUFQuantizationConfig(compute_dtype=dtype)
    if configs:
        options |= {"config": str(configs), "subfolder": name}
    try:
        module = kind.from_single_file(str(file), **options)
    except (RuntimeError, KeyError, IndexError) as error:
        if is_out_of_memory(error) or not (isinstance(error, LookupError) or "meta tensor" in str(error)):
            raise
        raise ValueError(f"it lacks weights of this model's {name}, a {kind.__name__}. It is another's.") from error
    if quantize:
        quantize_loaded(module, options["quantization_config"])
    return module
