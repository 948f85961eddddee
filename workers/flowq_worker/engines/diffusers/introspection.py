"""What a loaded pipeline tells about itself, and the other pipelines that can be built from its components."""

import inspect
from typing import Any

import diffusers

from flowq.nodes.generation.pipelines.calls import Model
from flowq.nodes.generation.pipelines.configs import Configs
from flowq.nodes.generation.pipelines.signatures import read_signature, signature_of
from flowq.protocol.values import Values


def model_of(name: str, pipeline: Any) -> Model:
    """The description that a submitter gets from the model's files, but from the loaded pipeline."""

    def config(*parts: str) -> Values:
        found = (getattr(getattr(pipeline, part, None), "config", None) for part in parts)
        return next((dict(each) for each in found if isinstance(each, dict)), {})

    kind = type(pipeline)
    scheduler = config("scheduler") | {"_class_name": type(pipeline.scheduler).__name__}
    configs = Configs(
        name, kind.__name__, dict(pipeline.config), config("unet", "transformer"), config("vae"), scheduler
    )
    is_known = kind.__module__.startswith("diffusers.pipelines.")
    return Model(configs, (read_signature(kind.__name__) if is_known else None) or signature_of(pipeline))


def usual_size(pipeline: Any, scale: int) -> tuple[int, int]:
    """Of a model whose family does not say."""
    if own := getattr(pipeline, "get_default_resolution", None):
        return own(), own()
    unet = getattr(pipeline, "unet", None)
    latent = getattr(pipeline, "default_sample_size", None) or (unet.config.sample_size if unet else 1024 // scale)
    height, width = (latent, latent) if isinstance(latent, int) else latent
    return width * scale, height * scale


def sibling_of(own: Any, class_name: str, added: Values) -> Any:
    """Another class over the same components. `from_pipe` would cast them, and AutoPipeline knows only some."""
    kind = getattr(diffusers, class_name)
    known = {**own.config, **own.components, **added}
    takes = inspect.signature(kind).parameters
    # What it requires and the model lacks is optional to diffusers, such as an image encoder.
    given = {name: known.get(name) for name, each in takes.items() if name in known or each.default is each.empty}
    sibling = kind(**given)
    sibling.set_progress_bar_config(disable=True)
    return sibling
