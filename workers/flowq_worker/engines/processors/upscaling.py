"""Upscaling models of any architecture that spandrel knows."""

import logging
from pathlib import Path
from typing import Any

import PIL.Image
import PIL.ImageFilter

from flowq.protocol.errors import Cancelled, PermanentError
from flowq.sdk.context import Context
from flowq.sdk.images.decoding import require_size
from flowq.sdk.interfaces import Processed
from flowq_worker.engines.processors.tiles import OVERLAP, Picture, enlarged
from flowq_worker.models.cache import free_memory
from flowq_worker.models.faults import is_out_of_memory

log = logging.getLogger(__name__)

_TILE = 512
_WHOLE_TILE = 2048
"""For the architectures that look at the whole picture, which tiles may leave patchy."""
_SMALLEST_TILE = 3 * OVERLAP
_WORTH_A_PASS = 1.2
"""What is left to enlarge by less than this is resampled."""
_BLEED_RADII = (16, 4, 1)


def _tensors(path: Path, name: str) -> Any:
    """Only tensors are read. spandrel's own reader would also run TorchScript."""
    import safetensors.torch
    import torch

    try:
        if path.suffix == ".safetensors":
            return safetensors.torch.load_file(path)
        return torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, MemoryError):
        raise
    except Exception:
        raise PermanentError(
            f'The upscaler "{name}" is damaged, or holds more than weights, so that loading it could run code. '
            "Download it again, as safetensors if you can."
        ) from None


def load(path: Path, name: str, device: str) -> "Upscaler":
    import spandrel

    tensors = _tensors(path, name)
    try:
        model = spandrel.ModelLoader().load_from_state_dict(spandrel.canonicalize_state_dict(tensors))
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise PermanentError(
            f'"{name}" is not an upscaler that spandrel knows. Give one such as ESRGAN, SwinIR, HAT, DAT or SPAN.'
        ) from error
    channels = model.input_channels, model.output_channels
    if model.purpose not in ("SR", "Restoration") or channels not in ((1, 1), (3, 3)):
        raise PermanentError(
            f'"{name}" is a {model.architecture.name} model, which does not enlarge a whole RGB or grey image. '
            "Give an upscaler."
        )
    return Upscaler(model.to(device=device, dtype=dtype_for(model, device)).eval())


def dtype_for(model: Any, device: str) -> Any:
    """bfloat16 is never chosen: its 8 bits of precision show as bands."""
    import torch

    return torch.float16 if model.supports_half and not device.startswith("cpu") else torch.float32


def _colours(picture: Picture) -> Picture:
    """Without transparency. What it hid takes the nearest visible colours, or a model would smear it into the edge."""
    colours = picture.convert(picture.mode[:-1])
    visible = picture.getchannel("A").point(lambda level: 255 * (level > 0))
    if visible.getextrema() == (255, 255):
        return colours
    (solid := colours.copy()).putalpha(visible)
    weighted, filled = solid.convert(f"{colours.mode}a"), PIL.Image.new(colours.mode, picture.size, "grey")
    for radius in _BLEED_RADII:
        spread = weighted.filter(PIL.ImageFilter.BoxBlur(radius)).convert(picture.mode)
        filled.paste(spread.convert(colours.mode), mask=spread.getchannel("A").point(lambda level: 255 * (level > 8)))
    return PIL.Image.composite(colours, filled, visible)


class Upscaler:
    """A loaded model, with the largest tile that has not run out of memory on this slot."""

    def __init__(self, model: Any) -> None:
        self._model = model
        # Too large a tile gives an error on a card, but on the CPU the system ends the process.
        wants_whole = model.tiling.name != "SUPPORTED" and model.device.type != "cpu"
        self.tile = self._largest_tile = _WHOLE_TILE if wants_whole else _TILE
        self.size_bytes = sum(each.nbytes for each in model.model.state_dict().values())

    def process(self, picture: Picture, ctx: Context, scale: float | None = None) -> Processed:
        """A model runs as often as it takes to reach the scale, and any excess is resampled away."""
        own = self._model.scale
        size = require_size(round(picture.width * (scale or own)), round(picture.height * (scale or own)))
        has_alpha = picture.mode.endswith("A")
        result, passes = _colours(picture) if has_alpha else picture, 1
        while own > 1 and result.width * own * _WORTH_A_PASS < size[0]:
            result, passes = self._pass(result, (result.width * own, result.height * own), ctx), passes + 1
        result = self._pass(result, size, ctx)
        if has_alpha:
            result.putalpha(picture.getchannel("A").resize(size, PIL.Image.Resampling.BICUBIC))
        result.info = {name: value for name, value in picture.info.items() if name == "icc_profile"}
        if scale in (None, own):
            return Processed(result)
        ran = "once" if passes == 1 else f"{passes} times"
        resampled = "" if scale == own**passes else f", and the result was resampled to {scale:g} times"
        return Processed(result, [f"The upscaler enlarges {own} times. It ran {ran}{resampled}."])

    def _pass(self, picture: Picture, size: tuple[int, int], ctx: Context) -> Picture:
        def on_tile(done: int, total: int) -> None:
            if ctx.cancelled:
                raise Cancelled
            ctx.progress(done, total)

        while True:
            try:
                return enlarged(picture, size, self.tile, self._enlarge, on_tile)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if (side := min(self.tile, max(picture.size))) <= _SMALLEST_TILE:
                    self.tile = self._largest_tile  # The slot now unloads its other models, and tries again.
                    raise
            # Outside the handler, whose traceback holds the tensors.
            self.tile = max(side // 2, _SMALLEST_TILE)
            log.warning("The upscaler ran out of memory, and goes on with tiles of %d pixels.", self.tile)
            free_memory()

    def _enlarge(self, tile: Picture) -> Picture:
        if self._model.input_channels == 3:
            return self._run(tile.convert("RGB")).convert(tile.mode)
        return PIL.Image.merge(tile.mode, [self._run(channel) for channel in tile.split()])

    def _run(self, tile: Picture) -> Picture:
        import torch

        model = self._model
        levels = torch.frombuffer(bytearray(tile.tobytes()), dtype=torch.uint8).view(1, tile.height, tile.width, -1)
        output = model((levels.to(model.device).permute(0, 3, 1, 2) / 255).to(model.dtype).contiguous())
        if output.isnan().any():
            if model.dtype == torch.float32:
                raise PermanentError("The upscaler gives values that are not numbers. Download its weights again.")
            log.warning("The upscaler overflows in half precision, and goes on in full precision.")
            model.to(dtype=torch.float32)
            return self._run(tile)
        pixels = (output[0].float() * 255).round().to(torch.uint8).permute(1, 2, 0).cpu().numpy()
        return PIL.Image.frombytes(tile.mode, (pixels.shape[1], pixels.shape[0]), pixels.tobytes())
