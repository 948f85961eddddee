"""The models that run on a slot.

`diffusers`, `comfyui` and `procedural` are the engines behind TextToImage and ImageToImage: start at the `engine`
module of each. Their plugins, which every process loads, are in `flowq.nodes.generation.engines` and name these modules
in strings. `processors` has the upscalers and similar models, and `weights` finds and downloads files for all of them.
"""

from typing import Any

from flowq.nodes.generation.engines import engine_of
from flowq.protocol.errors import PermanentError
from flowq.protocol.models import Fingerprint
from flowq.sdk.engines.interface import Engine, LoadOptions

_USUAL = LoadOptions()


def identify(name: str, safe: tuple[str, ...] = ()) -> tuple[Fingerprint | None, bool]:
    """What loading a model or a LoRA would read now, and whether its earlier weights can be loaded too.

    Nothing is loaded. The first is None where only a load can tell, or say what is wrong. `safe` is as for
    `Weights.named`.
    """
    from flowq_worker.engines.weights.fingerprints import fingerprint
    from flowq_worker.engines.weights.locations import Weights

    try:
        weights = Weights.named(name, "model", safe)
        return fingerprint(weights), not weights.local
    except (PermanentError, OSError):
        return None, False


def load_engine(model: Any, device: str, wanted: str = "", options: LoadOptions = _USUAL) -> Engine:
    """The engine that runs a model on a device. A model that cannot be loaded is an error: none stands in for it.

    `wanted` is the digest of the weights to load, where a name has had several.
    """
    return engine_of(model).load(model, device, wanted, options)
