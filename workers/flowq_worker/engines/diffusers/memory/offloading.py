"""Puts a pipeline's weights where a plan says, and moves them back to the host."""

from collections.abc import Iterator, Mapping
from typing import Any

import accelerate
import diffusers
import torch
from diffusers.hooks import HookRegistry, apply_group_offloading, group_offloading

from flowq_worker.engines.diffusers.loading.quantizing import is_quantized
from flowq_worker.engines.diffusers.memory.device_memory import size_of
from flowq_worker.engines.diffusers.memory.plans import TILE

STAYING = ("vae", "controlnet", "safety_checker")
"""Components that are small, that run at every step beside the denoiser, or whose layers are not called in turn."""

_GROUP_HOOKS = (
    group_offloading._GROUP_OFFLOADING,
    group_offloading._LAYER_EXECUTION_TRACKER,
    group_offloading._LAZY_PREFETCH_GROUP_OFFLOADING,
)
"""diffusers has no function that undoes group offloading, and its hooks' names are private."""


def place(pipeline: Any, parts: Mapping[str, Any], offload: str, spare: Mapping[str, float]) -> None:
    """`parts` are its modules, and any that are used with it. `spare` is the room for weights on each card."""
    card = torch.device(next(iter(spare)))
    if offload == "spread":
        _spread(parts, spare)
    elif offload == "model" and pipeline.model_cpu_offload_seq:
        pipeline.enable_model_cpu_offload(device=card)
        for name in parts.keys() - pipeline.components.keys():
            # A pipeline that finds a component without a hook takes itself to be on the host.
            accelerate.hooks.add_hook_to_module(parts[name].to(card), accelerate.hooks.AlignDevicesHook(card))
    else:
        for name, part in parts.items():
            # The flag is private. The public `enable_group_offload` raises one ValueError for it and for real faults.
            if offload == "none" or name in STAYING or not getattr(part, "_supports_group_offloading", True):
                part.to(card)
            else:
                # A stream fetches the next layer meanwhile. It pays only for a module that runs at every step.
                streams = card.type == "cuda" and isinstance(part, diffusers.ModelMixin) and not is_quantized(part)
                apply_group_offloading(
                    part, card, offload_type="leaf_level", use_stream=streams, low_cpu_mem_usage=True
                )


def move_to_host(pipeline: Any, parts: Mapping[str, Any]) -> None:
    """From any plan, also one that was only half applied or whose call broke off."""
    pipeline.remove_all_hooks()
    for part in parts.values():
        accelerate.hooks.remove_hook_from_module(part, recurse=True)
        for name in _GROUP_HOOKS:
            HookRegistry.check_if_exists_or_initialize(part).remove_hook(name)
        part.to("cpu")


def _spread(parts: Mapping[str, Any], spare: Mapping[str, float]) -> None:
    """Blocks fill one card after another, the denoiser's first. All else is on the first card.

    Each block gives its result back there, so that no model's own code meets tensors on two cards.
    """
    first, left = next(iter(spare)), dict(spare)
    by_use = sorted((name for name in parts if name not in STAYING), key=lambda name: name.startswith("text"))
    blocks = dict.fromkeys(block for name in by_use for block in _blocks(parts[name]))
    left[first] -= size_of(parts.values()) - size_of(blocks)
    elsewhere = set()
    for block in blocks:
        size = size_of([block])
        card = next((card for card, room in left.items() if room >= size), max(left, key=left.__getitem__))
        left[card] -= size
        if card != first:
            elsewhere.add(block.to(card))
            accelerate.hooks.add_hook_to_module(block, accelerate.hooks.AlignDevicesHook(card, io_same_device=True))
    for part in parts.values():
        _move_except(part, first, elsewhere)
        # A pipeline learns from this hook where to make its tensors.
        accelerate.hooks.add_hook_to_module(part, accelerate.hooks.AlignDevicesHook(first))


def _move_except(module: Any, card: str, elsewhere: set[Any]) -> None:
    """Moves a module to a card, except for those of its blocks that are `elsewhere`."""
    if elsewhere.isdisjoint(module.modules()):
        module.to(card)
    elif module not in elsewhere:
        for name, _ in accelerate.utils.named_module_tensors(module, include_buffers=True):
            accelerate.utils.set_module_tensor_to_device(module, name, card)
        for child in module.children():
            _move_except(child, card, elsewhere)


def _blocks(module: Any) -> Iterator[Any]:
    """The members of its outermost lists of modules."""
    for child in module.children():
        if isinstance(module, torch.nn.ModuleList) and not isinstance(child, torch.nn.ModuleList):
            yield child
        else:
            yield from _blocks(child)


def set_slicing(vae: Any, sliced: bool) -> None:
    """Whether a batch is decoded image by image, where the VAE can do that."""
    if hasattr(vae, "use_slicing"):
        (vae.enable_slicing if sliced else vae.disable_slicing)()


def set_tiling(vae: Any, tiled: bool) -> None:
    if not tiled:
        vae.disable_tiling()
        return
    vae.enable_tiling()
    # The tile of SDXL's and Flux's VAE is as large as their usual image, which would save nothing. Its
    # `enable_tiling` takes no size, so the attributes are set.
    if isinstance(side := getattr(vae, "tile_sample_min_size", None), int) and side > TILE:
        vae.tile_latent_min_size = vae.tile_latent_min_size * TILE // side
        vae.tile_sample_min_size = TILE
