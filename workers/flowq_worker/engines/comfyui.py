"""The ComfyUI engine: writes each request into its workflow's graph, and has the slot's server run it."""

import copy
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from flowq.protocol.errors import PermanentError
from flowq.protocol.models import Fingerprint
from flowq.sdk.context import Context
from flowq.sdk.interfaces import Drawn, ImageRequest, LoadOptions, ModelDefaults
from flowq_worker.engines.comfyui_server import ComfyUIClient

_STEP_RANGE = ("start_at_step", "end_at_step")


class ComfyUI:
    """The `Engine` of a `comfyui:` model."""

    size_bytes = 0
    """The server holds the weights, and makes room for them by itself."""
    loaded: Mapping[str, Fingerprint] = {}
    """Its API tells nothing of the files behind their names."""

    def __init__(self, url: str) -> None:
        self._server = ComfyUIClient(url)
        self._server.queue()  # A server that is down fails the load, which counts against the slot and not the item.

    def unload(self) -> None:
        self._server.close()

    def defaults(self, model: Any, options: LoadOptions) -> ModelDefaults:
        """The values that the workflow was saved with."""
        saved = {
            name: model["graph"][places[0][0]]["inputs"][places[0][1]] for name, places in model["bindings"].items()
        }
        kinds = {
            "width": int,
            "height": int,
            "steps": int,
            "guidance": float,
            "strength": float,
            "negative_prompt": str,
        }
        own = {name: kind(saved[name]) for name, kind in kinds.items() if not isinstance(saved.get(name, []), list)}
        sampler = saved.get("scheduler")
        return ModelDefaults(sampler if isinstance(sampler, str) else "ComfyUI", **own)

    def generate(self, requests: Sequence[ImageRequest], ctx: Context) -> list[Drawn]:
        graphs = [self._graph(request) for request in requests]
        model = requests[0].model
        # Whatever the graph does in place of these is not known.
        defaulted = ("strength",) if requests[0].image else ("width", "height")
        unknown = dict.fromkeys(name for name in defaulted if name not in model["bindings"])
        return [Drawn(file, unknown) for file in self._server.run(graphs, model["output"], ctx)]

    def _graph(self, request: ImageRequest) -> dict[str, Any]:
        model, defaults = request.model, self.defaults(request.model, request.options)
        graph: dict[str, Any] = copy.deepcopy(model["graph"])
        # Each setting, and the value at which it asks for nothing that the workflow must have a place for.
        settings = {
            "prompt": (request.prompt, ""),
            "negative_prompt": (request.negative_prompt, ""),
            "seed": (request.seed, request.seed),
            "width": (request.width, request.width if request.image else defaults.width),
            "height": (request.height, request.height if request.image else defaults.height),
            "steps": (request.steps, defaults.steps),
            "guidance": (request.guidance, defaults.guidance),
            "scheduler": (request.scheduler or None, None),
            "strength": (request.strength, defaults.strength),
            "image": (request.image and self._server.upload(request.image), None),
        }
        for name, (value, neutral) in settings.items():
            if value is None:
                continue
            if name not in model["bindings"] and value != neutral:
                raise PermanentError(
                    f'The ComfyUI workflow {model["name"]} has no place for "{name}". Leave it out, or name one in '
                    f'the file: {{"graph": {{...}}, "bindings": {{"{name}": "NODE_ID.INPUT"}}}}.'
                )
            for node_id, input_name in model["bindings"].get(name, ()):
                graph[node_id]["inputs"][input_name] = value
        stepped = [node_id for node_id, _ in model["bindings"].get("steps", ())]
        for node_id, node in graph.items():
            steps = node["inputs"].get("steps")
            follows = (steps[0] if isinstance(steps, list) else node_id) in stepped
            _adjust(node, request.steps / max(defaults.steps or 1, 1) if follows and request.steps else 1)
        output = graph[model["output"]]
        if output["class_type"] == "PreviewImage":
            output["class_type"] = "SaveImage"
        if output["class_type"] == "SaveImage" or "filename_prefix" in output["inputs"]:
            # ComfyUI answers a repeated graph with the name of its earlier file, which may be gone or another's by now.
            output["inputs"]["filename_prefix"] = f"flowq/{uuid.uuid4().hex[:2]}/{uuid.uuid4().hex}"
        return graph


def _adjust(node: dict[str, Any], step_scale: float) -> None:
    inputs = node["inputs"]
    if str(node["class_type"]).startswith("Empty") and "batch_size" in inputs:
        inputs["batch_size"] = 1  # The later images of a latent batch have no seed of their own.
    for name in _STEP_RANGE:  # A refiner still takes over at the same share of the steps.
        if isinstance(inputs.get(name), int) and inputs[name] < 10_000:
            inputs[name] = min(round(inputs[name] * step_scale), 10_000)
