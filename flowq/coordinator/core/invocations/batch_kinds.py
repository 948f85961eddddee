"""Which invocations can share a batched call, and which batches need the same memory and time."""

import math

from flowq.nodes.generation.models import read_loras
from flowq.placement.queues import BatchKind
from flowq.protocol.descriptors import Batch, Descriptor
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Frame, pack

_EFFORT_INPUTS = frozenset({"num_inference_steps", "scheduler", "strength", "safety_check"})
"""Of a built-in generator: those that change a batch's time, but not its memory."""
_FREE_INPUTS = frozenset({"lora", "guidance_scale", "format", "timeout_seconds", "entities"})
"""And those whose exact value changes neither."""
_SIZED = ("target_", "")
"""How the names of ImageToImage's sides begin, and TextToImage's."""


def batch_kind(descriptor: Descriptor, batch: Batch, inputs: Frame) -> BatchKind:
    shared = batch.shared(inputs)
    exact = hash(pack(shared))
    if not descriptor.engine:
        return BatchKind(exact, exact)  # Any input of a user's node may bear on its memory.
    given = [(name, value) for name, value in shared if name not in _FREE_INPUTS and value not in (None, "")]
    guidance = inputs.get("guidance_scale")
    is_unguided = isinstance(guidance, int | float) and guidance <= 1  # Guidance runs each item twice.
    shape = [[pair for pair in given if pair[0] not in _EFFORT_INPUTS], is_unguided, _source_size(inputs)]
    effort = [pair for pair in given if pair[0] in _EFFORT_INPUTS]
    try:
        loras = tuple((lora.name, lora.stamp) for lora in read_loras(inputs.get("lora")))
    except (FlowqError, OverflowError):
        loras = ()  # The node will say what is wrong with it.
    return BatchKind(exact, hash(pack(shape)), hash(pack(effort)), loras)


def _source_size(inputs: Frame) -> int:
    """Roughly, the pixels of a source image that decides its result's size. Each step is a fifth more."""
    image = inputs.get("image")
    image = image[0] if isinstance(image, list) and image else image
    if not isinstance(image, dict) or any(inputs.get(f"{it}width") and inputs.get(f"{it}height") for it in _SIZED):
        return 0
    width, height = image.get("width"), image.get("height")
    if isinstance(width, int) and isinstance(height, int) and width * height > 0:
        return round(4 * math.log2(width * height))
    return 0
