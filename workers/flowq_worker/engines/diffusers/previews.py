"""What happens after each step: progress, cancellation, and previews that cost no pass through the VAE."""

import time
from typing import Any

import PIL.Image
import torch

from flowq.protocol.errors import Cancelled
from flowq.sdk.context import Context

_PREVIEW_SECONDS = 0.5


class Previewer:
    """Learns from the first finished image how this model's latent channels mix into colours. Until then, grey."""

    def __init__(self) -> None:
        self._mix: Any = None

    def learn(self, latents: Any, picture: PIL.Image.Image) -> None:
        if self._mix is None and _is_picture(latents):
            small = picture.convert("RGB").resize((latents.shape[3], latents.shape[2]), PIL.Image.Resampling.BOX)
            colours = torch.frombuffer(bytearray(small.tobytes()), dtype=torch.uint8).reshape(-1, 3)
            self._mix = torch.linalg.lstsq(_pixels(latents), colours.float()).solution

    def picture(self, latents: Any) -> PIL.Image.Image:
        pixels = _pixels(latents)
        colours = (pixels[:, :1] * 40 + 128).expand(-1, 3) if self._mix is None else pixels @ self._mix
        data = colours.clamp(0, 255).byte().contiguous().numpy().tobytes()
        return PIL.Image.frombytes("RGB", (latents.shape[3], latents.shape[2]), data)


class StepCallback:
    """The callback of one pipeline call. It keeps the last `latents`, from which the previewer learns."""

    def __init__(self, ctx: Context, previewer: Previewer, steps: int | None) -> None:
        self._ctx, self._previewer, self._steps = ctx, previewer, steps
        self._next_preview = 0.0
        self.latents: Any = None

    def __call__(self, pipeline: Any, step: int, _timestep: object, tensors: dict[str, Any]) -> dict[str, Any]:
        self.after_step(step, _timestep, tensors.get("latents"), getattr(pipeline, "num_timesteps", None))
        return tensors

    def after_step(self, step: int, _timestep: object, latents: Any, total: int | None = None) -> None:
        """The older form of callback, which some pipelines still have."""
        if self._ctx.cancelled:
            raise Cancelled  # diffusers' own interrupt would return the unfinished image as a success.
        self._ctx.progress(step + 1, max(total or self._steps or 0, step + 1))
        self.latents = latents
        # Reading latents makes the CPU wait for the GPU, so it is not left to the context to discard previews.
        if _is_picture(self.latents) and time.monotonic() >= self._next_preview:
            self._ctx.preview(self._previewer.picture(self.latents))
            self._next_preview = time.monotonic() + _PREVIEW_SECONDS


def _is_picture(latents: Any) -> bool:
    """Some models, Flux among them, pack their latents into a sequence."""
    return latents is not None and latents.ndim == 4


def _pixels(latents: Any) -> Any:
    """The first image's latents, a row for each pixel, with a constant column."""
    rows = latents[0].float().cpu().nan_to_num(0, 0, 0).flatten(1).T
    return torch.cat([rows, torch.ones(len(rows), 1)], dim=1)
