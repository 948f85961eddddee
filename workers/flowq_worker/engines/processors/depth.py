"""Depth models that transformers has the code for, from safetensors alone."""

from pathlib import Path
from typing import Any

import PIL.Image

from flowq.protocol.errors import PermanentError
from flowq.sdk.context import Context
from flowq.sdk.interfaces import Processed

_IN_METRES = ("zoedepth", "glpn", "depth_pro", "prompt_depth_anything")
"""These give distances. The others give nearness, unless their configuration says "metric"."""


def load(path: Path, name: str, device: str) -> "DepthEstimator":
    import transformers

    options = {"local_files_only": True, "trust_remote_code": False}
    try:
        preparer = transformers.AutoImageProcessor.from_pretrained(path, **options)
        model = transformers.AutoModelForDepthEstimation.from_pretrained(path, use_safetensors=True, **options)
    except (OSError, ValueError, KeyError) as error:
        raise PermanentError(
            f'The depth estimator "{name}" cannot be loaded. Give one that transformers knows, with its weights in '
            f"safetensors. ({' '.join(str(error).split()):.300})"
        ) from error
    return DepthEstimator(preparer, model.to(device).eval())


class DepthEstimator:
    """The `Processor` of DepthEstimation: a transformers model, and the image processor that prepares its input."""

    def __init__(self, preparer: Any, model: Any) -> None:
        self._preparer, self._model, config = preparer, model, model.config
        self._in_metres = config.model_type in _IN_METRES or getattr(config, "depth_estimation_type", "") == "metric"
        self.size_bytes = sum(each.nbytes for each in model.state_dict().values())

    def process(self, picture: PIL.Image.Image, ctx: Context, scale: float | None = None) -> Processed:
        """From RGB to grey of the same size, stretched from the farthest point to the nearest."""
        import torch

        given = self._preparer(images=picture, return_tensors="pt").to(self._model.device, self._model.dtype)
        sizes = [(picture.height, picture.width)]
        # ZoeDepth alone pads its input, and must be told from what size.
        wanted = {"source_sizes" if self._model.config.model_type == "zoedepth" else "target_sizes": sizes}
        with torch.inference_mode():
            (found,) = self._preparer.post_process_depth_estimation(self._model(**given), **wanted)
        depth = found["predicted_depth"].float().reshape(sizes[0])
        nearness = depth.max() - depth if self._in_metres else depth - depth.min()
        levels = 255 * nearness / nearness.max().clamp(min=torch.finfo().tiny)
        return Processed(PIL.Image.fromarray(levels.round().to(torch.uint8).cpu().numpy()))
