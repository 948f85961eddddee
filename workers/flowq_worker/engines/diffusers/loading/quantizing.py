"""What `--quantize` means for each component of a pipeline."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import diffusers
import torch
import transformers

DENOISERS = ("unet", "transformer", "transformer_2")


def worth_quantizing(index: Mapping[str, Any]) -> list[str]:
    """The denoiser, and any text encoder that is a language model. CLIP and the VAE are small, and suffer from it."""
    classes = {name: entry[1] for name, entry in index.items() if isinstance(entry, list) and entry[1:] and entry[1]}
    encoders = [name for name, kind in classes.items() if name.startswith("text_encoder") and "CLIP" not in kind]
    return [name for name in classes if name in DENOISERS] + encoders


def is_quantized(module: Any) -> bool:
    """By its tensors, since a library may take a configuration and not apply it."""
    return any(hasattr(each, "__tensor_flatten__") or each.element_size() == 1 for each in module.parameters())


def quantize_loaded(module: Any, configuration: Any) -> None:
    """diffusers takes a lone file that comes with a configuration to be quantized already."""
    from torchao.quantization import quantize_

    quantize_(module, configuration.quant_type)


def quantization(method: str, kind: type, dtype: Any) -> Any:
    """The configuration with which a class of diffusers or of transformers loads its weights."""
    library = diffusers if issubclass(kind, diffusers.ModelMixin) else transformers
    if method == "nf4" and not torch.accelerator.is_available():
        raise ValueError("nf4 needs a GPU, and this slot has none. Quantize to int8, or use a GGUF file.")
    if not importlib.util.find_spec(package := "bitsandbytes" if method == "nf4" else "torchao"):
        raise ImportError(f"To quantize to {method}, run: pip install {package}")
    if method == "nf4":
        return library.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_compute_dtype=dtype)
    from torchao import quantization as schemes

    scheme = {"int8": schemes.Int8WeightOnlyConfig, "float8": schemes.Float8WeightOnlyConfig}[method]
    # Left alone, it changes the precision of float32 products for every later model of the process.
    return library.TorchAoConfig(scheme(set_inductor_config=False))
