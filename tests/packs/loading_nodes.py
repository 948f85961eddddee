"""A node pack that downloads as an engine does, and makes diffusers run out of memory in the slot that runs it."""

import shutil

import flowq


@flowq.node("loading.Fetch", model="model", timeout=1, retries=0)
def fetch(value: int, model: str, ctx: flowq.Context, stall: float = 300) -> int:
    from flowq_worker.engines.weights import downloads
    from flowq_worker.engines.weights.locations import Weights

    downloads.STALL_SECONDS = stall
    weights = Weights.named(model, "model")
    return ctx.model(model, lambda: downloads.WeightsFolder(weights).file(weights.file).stat().st_size)


@flowq.node("loading.RunOut", tags={"gpu"})
def run_out(value: int, where: str) -> int:
    """The next load, denoising step or decoding runs out of memory, once."""
    import diffusers
    import torch

    torch.set_num_threads(1)
    owner, method = {
        "reading": (diffusers.DiffusionPipeline, "from_pretrained"),
        "moving": (diffusers.UNet2DConditionModel, "to"),
        "denoising": (diffusers.models.unets.unet_2d_blocks.UNetMidBlock2DCrossAttn, "forward"),
        "decoding": (diffusers.models.autoencoders.vae.Decoder, "forward"),
    }[where]
    own = vars(owner).get(method)

    def exhausted(*_, **__):
        setattr(owner, method, own) if own else delattr(owner, method)
        raise torch.OutOfMemoryError("CUDA out of memory")

    setattr(owner, method, exhausted)
    return value


@flowq.node("loading.Forget", tags={"gpu"})
def forget(value: int, ctx: flowq.Context) -> int:
    """Leaves the slot as on a host that has just joined."""
    from huggingface_hub import constants

    from flowq_worker.engines.weights import fingerprints

    ctx._runtime.models.evict_idle()
    fingerprints._commits.clear()
    shutil.rmtree(constants.HF_HUB_CACHE, ignore_errors=True)
    return value
