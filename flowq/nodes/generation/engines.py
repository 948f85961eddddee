"""The built-in engines' plugins, and which engine a model belongs to.

What runs on a slot is named here and not imported, since only a worker may import `flowq_worker`.
"""

import copy
import os
import pkgutil
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from flowq.nodes.generation.loading import LOAD_INPUTS
from flowq.nodes.generation.lost_syntax import syntax_warnings
from flowq.nodes.generation.paths import (
    LOCAL,
    WEIGHT_FILES,
    absolute,
    located,
    not_weights,
    opener,
    stamp_of,
    weights_name,
)
from flowq.nodes.generation.sizes import SIDES, rounded
from flowq.protocol.errors import FlowqError, PermanentError, suggestion
from flowq.protocol.models import COMFYUI, GPU, PROCEDURAL, Fingerprint, model_name
from flowq.protocol.schedulers import SCHEDULERS, comfyui_sampler, scheduler_named
from flowq.protocol.values import Values
from flowq.sdk.engines.interface import Engine, LoadOptions
from flowq.sdk.engines.plugin import EnginePlugin, Review, installed_plugins
from flowq.sdk.engines.servers import Server, ServerNeeds
from flowq.sdk.interfaces import Files

_COMMON = ("negative_prompt", "num_inference_steps", "guidance_scale", "scheduler", "image", "strength")
OPTIONAL_INPUTS = (*_COMMON, "dtype", "lora", "mask", "control", "references", "engine_inputs", "syntax")
"""Those of the generators that an engine may or may not take, beside `LOAD_INPUTS`."""


def _on_worker(name: str) -> Any:
    """An object of `flowq_worker`, given as MODULE:NAME."""
    return pkgutil.resolve_name(f"flowq_worker.{name}")


def _odd_sides(inputs: Values) -> Iterator[str]:
    for name in SIDES:
        if isinstance(side := inputs.get(name), int) and side > 0 and side % 8:
            yield f'"{name}" is {side}, but diffusion models need a multiple of 8. Use {rounded(side, 8)}.'


class ProceduralPlugin(EnginePlugin):
    """The model `procedural`, which needs no weights and runs on any slot."""

    name = PROCEDURAL
    _IGNORED = ("scheduler", "dtype", "lora")
    """So that a command which is meant for a real model can be tried out."""
    takes = (*_COMMON, *_IGNORED, "syntax", "mask", "control", "references")

    def recognises(self, model: Any) -> bool:
        return model_name(model) == PROCEDURAL

    def review(self, inputs: Values, varying: Collection[str]) -> Review:
        given = [name for name in self._IGNORED if inputs.get(name)]
        warnings = [f'"{name}" has no effect on the model procedural.' for name in given]
        return Review(warnings=warnings + syntax_warnings(inputs, PROCEDURAL))

    def expected_bytes(self, model: Any) -> int:
        return 0

    def load(self, model: Any, device: str, wanted: str, options: LoadOptions) -> Engine:
        engine: Engine = _on_worker("engines.procedural.engine:ProceduralEngine")()
        return engine


class ComfyUIPlugin(EnginePlugin):
    """Models named `comfyui:FILE`. At submission the file is read into a dict, which holds the graph from then on.

    The package `comfyui` is imported only by a process that meets such a model.
    """

    name = COMFYUI
    tags = (COMFYUI,)
    takes = (*_COMMON, "mask", "control", "references", "engine_inputs", "dtype", "lora")
    """The last two only so that `review` and `check` can say where they belong."""
    _PREFIX = f"{COMFYUI}:"

    def recognises(self, model: Any) -> bool:
        return self._is_read(model) or model_name(model).startswith(self._PREFIX)

    def _is_read(self, model: Any) -> bool:
        return isinstance(model, dict) and model.get("provider") == COMFYUI

    def _read(self, model: Any, locate: Callable[[str], Path] = Path) -> Any:
        """A dict that holds the graph."""
        if self._is_read(model):
            return model
        from flowq.nodes.generation.comfyui.files import read_workflow, split_outputs

        path, outputs = split_outputs(model_name(model).removeprefix(self._PREFIX))
        return read_workflow(locate(path), outputs)

    def check(self, inputs: Values) -> Iterator[str]:
        yield from _odd_sides(inputs)
        for name, example in (("lora", "lora_name"), ("dtype", "weight_dtype")):
            if inputs.get(name):
                yield (
                    f'"{name}" does not apply to a ComfyUI workflow. Set it in the workflow\'s own nodes, '
                    f"as with --set NODE.{example}=VALUE."
                )
        if scheduler := inputs.get("scheduler"):
            try:
                comfyui_sampler(str(scheduler))
            except FlowqError as error:
                yield from error.problems

    def anchor(self, name: str) -> str:
        from flowq.nodes.generation.comfyui.files import split_outputs

        file, outputs = split_outputs(name.removeprefix(self._PREFIX))
        opener(path := Path(file).expanduser(), "ComfyUI workflow")
        self._read(name, lambda _: path)
        return f"{self._PREFIX}{path.absolute()}{outputs and '#'}{outputs}"

    def has_input(self, model: Any, name: str) -> bool:
        from flowq.nodes.generation.comfyui.inputs import is_meant_for

        return is_meant_for(self._read(model)["graph"], name)

    def file_inputs(self, model: Any, names: Collection[str]) -> Collection[str]:
        from flowq.nodes.generation.comfyui.inputs import files_among

        return files_among(self._read(model)["graph"], names)

    def resolve(self, model: Any, files: Files) -> Any:
        return model if self._is_read(model) else copy.deepcopy(self._read(model, files.locate))

    def review(self, inputs: Values, varying: Collection[str]) -> Review:
        return self.review_wired(inputs, varying, ())

    def review_wired(self, inputs: Values, varying: Collection[str], wired: Collection[str]) -> Review:
        from flowq.nodes.generation.comfyui.review.checking import review

        return review(inputs | {"model": self._read(inputs["model"])}, varying, wired)

    def reducer(self, model: Any) -> Callable[[Values], Values]:
        from flowq.nodes.generation.comfyui.review.checking import Reducer

        return Reducer(self._read(model))

    def preview(self, inputs: Values) -> Values:
        from flowq.nodes.generation.comfyui.binding.writing import bind

        return {"graph": bind(inputs | {"model": self._read(inputs["model"])}).graph}

    def cached_as(self, inputs: Values) -> Values:
        from flowq.nodes.generation.comfyui.first_release import cached_as

        return cached_as(inputs) if self._is_read(inputs.get("model")) else inputs

    def needs(self, inputs: Values) -> ServerNeeds | None:
        from flowq.nodes.generation.comfyui.needs import needs_of

        return needs_of(inputs) if self._is_read(inputs.get("model")) else ServerNeeds()

    def server(self) -> Server | None:
        url = os.environ.get("FLOWQ_COMFYUI_URL")
        server: Server | None = _on_worker("engines.comfyui.server:server_at")(url) if url else None
        return server

    def load(self, model: Any, device: str, wanted: str, options: LoadOptions) -> Engine:
        if not self._is_read(model):
            raise PermanentError(
                f'The model "{model_name(model)}" was computed while the job ran, but a ComfyUI workflow is read at '
                "submission. Give it as the node's own model, as a parameter, or with --model."
            )
        if not (url := os.environ.get("FLOWQ_COMFYUI_URL")):
            raise PermanentError("This slot uses no ComfyUI server. Start one with flowq worker --comfyui URL.")
        engine: Engine = _on_worker("engines.comfyui.engine:ComfyUIEngine")(url)
        return engine


def _require_weights(name: str, path: str) -> None:
    """A slot would say so too, but a ComfyUI workflow without its prefix may be on a farm that has no GPU slot."""
    if not path.endswith(WEIGHT_FILES) and os.path.isfile(path):  # noqa: PTH113 (pathlib's raises for a long name)
        raise FlowqError(not_weights(name, "model"))


class DiffusersPlugin(EnginePlugin):
    """It gets every model that no other engine recognises, since any name may be a path on the workers."""

    name = "diffusers"
    tags = (GPU,)
    takes = (*OPTIONAL_INPUTS, *LOAD_INPUTS)

    def check(self, inputs: Values) -> Iterator[str]:
        yield from _odd_sides(inputs)
        if (scheduler := inputs.get("scheduler")) and not scheduler_named(str(scheduler)):
            hint = suggestion(str(scheduler), SCHEDULERS) or f" Choose one of: {', '.join(SCHEDULERS)}."
            yield f'There is no scheduler "{scheduler}".{hint}'
        for name in inputs.get("engine_inputs") or ():
            if not (name.startswith("pipeline.") and name.removeprefix("pipeline.").isidentifier()):
                yield f'"{name:.60}" is not an input of a diffusers model. Write pipeline.ARGUMENT, as in pipeline.eta.'

    def weights(self, model: Any) -> str:
        return weights_name(model)

    def anchor(self, name: str) -> str:
        anchored, others = absolute(name), [PROCEDURAL, *(plugin.name for plugin in installed_plugins())]
        if anchored == name and "/" not in name and (hint := suggestion(name, others)):
            raise FlowqError(f'There is no model "{name}" here.{hint}')
        _require_weights(name, anchored)
        return anchored

    def resolve(self, model: Any, files: Files) -> Any:
        """A path that exists here becomes a dict with the absolute path and a stamp. Any other is left for the slot.

        With the stamp, it is another workflow once its weights have been replaced.
        """
        if (name := model_name(model)) != self.weights(model):
            return model  # A file inside a hub repository.
        if not (found := located(name, files)):
            return model
        _require_weights(name, str(found))
        return {"provider": LOCAL, "id": str(found), "stamp": stamp_of(found)}

    def review(self, inputs: Values, varying: Collection[str]) -> Review:
        from flowq.nodes.generation.pipelines.review import review

        return review(self.weights(inputs["model"]), inputs, varying)

    def reducer(self, model: Any) -> Callable[[Values], Values]:
        """A side matters to the review only if it suits a UNet and not a transformer: a multiple of 8 but not of 16."""

        def matters(name: str, value: Any) -> bool:
            return isinstance(value, int) and value % 16 == 8 if name in SIDES else name != "steps"

        return lambda settings: {name: value for name, value in settings.items() if matters(name, value)}

    def find(self, name: str) -> tuple[Fingerprint | None, bool]:
        found: tuple[Fingerprint | None, bool] = _on_worker("engines:identify")(name)
        return found

    def with_corrections(self, model: Any, fingerprint: Fingerprint) -> Fingerprint:
        corrected: Fingerprint = _on_worker("engines.diffusers.entry:with_corrections")(model, fingerprint)
        return corrected

    def load(self, model: Any, device: str, wanted: str, options: LoadOptions) -> Engine:
        engine: Engine = _on_worker("engines.diffusers.entry:load")(model, device, wanted, options)
        return engine


_FIRST: tuple[EnginePlugin, ...] = (ComfyUIPlugin(), ProceduralPlugin())
_LAST = DiffusersPlugin()


def engine_of(model: Any) -> EnginePlugin:
    """The first plugin that recognises a `model` input. No installed one is looked for unless it is needed."""
    for plugin in _FIRST:
        if plugin.recognises(model):
            return plugin
    for plugin in installed_plugins():
        if plugin.recognises(model):
            return plugin
    return _LAST


def all_plugins() -> tuple[EnginePlugin, ...]:
    return (*_FIRST, *installed_plugins(), _LAST)


def engine_tags(model: Any) -> tuple[str, ...]:
    """The tags that a slot needs in order to run one of the built-in generators with this model."""
    return tuple(engine_of(model).tags)


def weights_of(model: Any) -> str | None:
    """The path or hub id that a slot would load for this `model` input, if any."""
    return engine_of(model).weights(model)
