"""What the diffusers plugin does on a slot before torch is imported."""

import importlib.util
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from flowq.extras import missing_extra
from flowq.nodes.generation.pipelines.calls import Model
from flowq.nodes.generation.pipelines.configs import Configs, configs_from, read_configs
from flowq.nodes.generation.pipelines.families import EDITION, family_of
from flowq.nodes.generation.pipelines.signatures import read_signature
from flowq.protocol.errors import PermanentError
from flowq.protocol.models import EVERY_CASE, Fingerprint, model_name
from flowq.sdk.engines.interface import Engine, LoadOptions
from flowq_worker.engines.weights.locations import Weights


def with_corrections(model: Any, found: Fingerprint) -> Fingerprint:
    """Adds the cases that earlier editions drew wrongly. If the model's family cannot be told, that is all of them."""
    configs = _configs(Weights.of(model), found.digest)
    return found._replace(edition=EDITION, corrected=family_of(configs).corrected if configs else EVERY_CASE)


def load(model: Any, device: str, wanted: str, options: LoadOptions) -> Engine:
    weights = Weights.of(model)  # Before torch is imported, so that a wrong path fails at once.
    if not all(map(importlib.util.find_spec, ("torch", "diffusers", "transformers"))):
        lack = missing_extra("diffusers", f'On this worker, the model "{model_name(model)}"')
        raise PermanentError(f"{lack}. To try the farm without it, use --model procedural.")
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    if (configs := _configs(weights, wanted)) and (signature := read_signature(configs.pipeline)):
        Model(configs, signature)  # It refuses a video model, before tens of gigabytes are fetched.
    from flowq_worker.engines.diffusers.engine import DiffusersEngine

    return DiffusersEngine(weights, device, wanted, options)


def _configs(weights: Weights, digest: str) -> Configs | None:
    if weights.local:
        return read_configs(str(Path(str(weights)).absolute()))
    if (cached := read_configs(weights.name, digest)) or weights.file or not digest:
        return cached
    with suppress(Exception):  # Whatever is wrong with the hub, loading will say.
        from flowq_worker.engines.weights.downloads import WeightsFolder

        return configs_from(weights.name, WeightsFolder(replace(weights, commit=digest)).file)
    return None
