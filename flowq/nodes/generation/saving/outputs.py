"""From what an engine drew to a generator's output: files with a record of what ran."""

from dataclasses import replace
from typing import Any

from flowq.nodes.generation.loading import recorded
from flowq.nodes.generation.metadata import WRITTEN, FileRecord
from flowq.nodes.generation.models import portable_model
from flowq.nodes.generation.saving.encoding import encode, keep_as_made
from flowq.nodes.generation.sources import listed
from flowq.protocol.models import model_name
from flowq.protocol.values import Values
from flowq.sdk.engines.interface import Drawn, ImageRequest, ModelDefaults, SavedFile
from flowq.sdk.media import File, Image, Media, attach


def output_of(node_type: str, drawn: Drawn, request: ImageRequest, defaults: ModelDefaults) -> Image | File:
    """The first file, which holds any others. It is a File only where the engine's first is no image."""
    first, *others = (_file(node_type, each, request, defaults) for each in (drawn, *drawn.others))
    attach(first, others)
    return first


def _names(item: Values) -> Values:
    """A redrawn photo keeps its name, so that its file can be told from the others."""
    origins = listed(item.get("image"))[:1]
    return {field: value for each in origins for field, value in each.metadata.items() if field in ("name", "source")}


def _by_hash(value: Any) -> Any:
    return {"type": value.kind, "sha256": value.sha256} if isinstance(value, Media) else value


def _file(node_type: str, drawn: Drawn, request: ImageRequest, defaults: ModelDefaults) -> Image | File:
    """The record has the size that was asked for and the metadata the size that came, which an upscaler changes."""
    request = replace(request, **drawn.used) if drawn.used else request
    item, given = dict(request.inputs), request.engine_inputs or {}
    common = {"prompt": request.prompt or "", "negative_prompt": request.negative_prompt or "", "seed": request.seed}
    if request.prompts:  # As they were written.
        common |= {name: item[name] for name in ("prompt", "negative_prompt") if getattr(request, name) is not None}
    extras = {
        "syntax": item["syntax"],
        **{name: text for name, text in (item["written"] or {}).items() if name in WRITTEN},
        "scheduler": request.scheduler,
        "dtype": request.options.dtype,
        "lora": [f"{lora.name}:{lora.weight}" for lora in request.loras or ()],
        "strength": request.strength,
        **({} if request.safety_check else {"safety_check": False}),
        **recorded(request.options),
        "mask": item.get("mask") and item["mask"].sha256,
        "control": item["control"] and item["control"].sha256,
        "references": [each.sha256 for each in (*listed(item.get("image"))[1:], *listed(item["references"]))],
    }
    extras = {name: value for name, value in extras.items() if value not in ("", [], None)}
    inputs = {
        "model": portable_model(request.model),
        **common,
        "width": request.width,
        "height": request.height,
        "num_inference_steps": request.steps,
        "guidance_scale": request.guidance,
        **extras,
        **({"engine_inputs": {name: _by_hash(value) for name, value in given.items()}} if given else {}),
        **({"asked": drawn.details["asked"]} if "asked" in drawn.details else {}),
        "format": item["format"].lower().replace("jpg", "jpeg") or "png",
    }
    metadata = {
        **common,
        "model": drawn.model or model_name(request.model),
        "width": None,
        "height": None,
        "steps": request.steps,
        "guidance": request.guidance,
        **extras,
        **{name: value.sha256 if isinstance(value, Media) else value for name, value in given.items()},
        **drawn.details,
        **({"notes": list(drawn.notes)} if drawn.notes else {}),
    }
    record = FileRecord(
        node_type, inputs, drawn.sampler or request.scheduler or defaults.sampler, metadata | _names(item)
    )
    return (
        keep_as_made(drawn.picture, record) if isinstance(drawn.picture, SavedFile) else encode(drawn.picture, record)
    )
