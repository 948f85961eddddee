"""Pictures of unfinished latents that cost no pass through the VAE."""

from typing import Any

import PIL.Image
import torch


class Previewer:
    """Learns from the first finished image how this model's latent channels mix into colours. Until then, grey."""

    def __init__(self) -> None:
        self._mix: Any = None

    def learn(self, latents: Any, picture: PIL.Image.Image) -> None:
        if self._mix is None and is_picture(latents):
            small = picture.convert("RGB").resize((latents.shape[3], latents.shape[2]), PIL.Image.Resampling.BOX)
            colours = torch.frombuffer(bytearray(small.tobytes()), dtype=torch.uint8).reshape(-1, 3)
            self._mix = torch.linalg.lstsq(_pixels(latents), colours.float()).solution

    def picture(self, latents: Any) -> PIL.Image.Image:
        pixels = _pixels(latents)
        colours = (pixels[:, :1] * 40 + 128).expand(-1, 3) if self._mix is None else pixels @ self._mix
        data = colours.clamp(0, 255).byte().contiguous().numpy().tobytes()
        return PIL.Image.frombytes("RGB", (latents.shape[3], latents.shape[2]), data)


def is_picture(latents: Any) -> bool:
    """Some models, Flux among them, pack their latents into a sequence."""
    return latents is not None and latents.ndim == 4


def _pixels(latents: Any) -> Any:
    """The first image's latents, a row for each pixel, with a constant column."""
    rows = latents[0].float().cpu().nan_to_num(0, 0, 0).flatten(1).T
    return torch.cat([rows, torch.ones(len(rows), 1)], dim=1)
