"""Settles each processor's model at submission: its own, the one that the job names for its kind, or else none."""

from collections.abc import Mapping
from typing import Any

from flowq.graph.model import Graph
from flowq.graph.parameters import spellings_of
from flowq.graph.plan import Step
from flowq.nodes.generation.paths import located
from flowq.nodes.processors.models import KINDS, UPSCALER, Kind, fault_of, lack_of, weights_for
from flowq.pinning.files import LocalFiles
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import PROCEDURAL
from flowq.protocol.values import Values


class ProcessorModels:
    """The models that a job names for processors which have none of their own, as `--model` does for generators.

    Each is a parameter named after its kind, such as `upscaler`, unless the workflow has an input of that name.
    """

    def __init__(self, graph: Graph, params: Mapping[str, Any], files: LocalFiles, model: str | None) -> None:
        inputs = {name for spellings in spellings_of(graph).values() for name in spellings} if params else set()
        self._named = {name: str(params[name]) for name in KINDS if name in params and name not in inputs}
        self.other_params = {name: value for name, value in params.items() if name not in self._named}
        self._files, self._model = files, model
        self._used: set[str] = set()
        self.has_generator = False
        """Where the workflow has none, `--model` can only be meant for a processor."""
        self.took_model = False
        """`--model` has served a processor."""
        files.typed.update(self._named.values())

    def settle(self, step: Step, known: Values, varying: set[str]) -> None:
        """Puts a model in `known` that means the same on every host."""
        kind = KINDS[step.descriptor.processor]
        if known.get("prompt") or "prompt" in varying:
            self._note(step, '"prompt" has no effect, since no upscaler that flowq runs reads one.')
        if "model" in varying:
            return
        if lack := lack_of(kind, known.get("model")):
            known["model"] = self._stand_in(step, kind, lack)
        elif kind.name in self._named and fault_of(kind, known["model"]):  # Such as a diffusers upscaler.
            known["model"] = self._stand_in(step, kind, "")
        if name := weights_for(kind, known["model"]):
            known["model"] = str(self._located(kind, name) or name)
        if fault := fault_of(kind, known["model"]):
            raise FlowqError(fault)

    def _located(self, kind: Kind, name: str) -> object:
        """A file's bare name can be no hub id, and is hardly meant to be in a worker's working folder."""
        is_bare = "/" not in name and name.endswith(kind.suffixes)
        return self._files.locate(name).absolute() if is_bare else located(name, self._files)

    def _stand_in(self, step: Step, kind: Kind, lack: str) -> str:
        if kind.name in self._named:
            self._used.add(kind.name)
            return self._named[kind.name]
        if self._model and not self.has_generator and self._model != PROCEDURAL and not fault_of(kind, self._model):
            self.took_model = True
            return self._model
        if kind is UPSCALER:
            instead = "Its images are enlarged by plain Lanczos resampling, which adds no detail."
        elif kind.method and self._model == PROCEDURAL:  # That asks for a trial without weights.
            self.took_model = True
            instead = "It removes only the colour of each image's border, by a flood fill."
        else:
            plain = f', or for a plain background "{kind.method}"' if kind.method else ""
            raise FlowqError(f"{lack}. {kind.remedy}{plain}.")
        self._note(step, f"{lack}. {instead} {kind.remedy}.")
        return kind.method

    def _note(self, step: Step, text: str) -> None:
        self._files.note(f'Node "{step.id}": {text}')

    def unused(self) -> list[str]:
        return [
            f'The parameter "{name}" is not used: it serves only nodes that need such a model and have none.'
            for name in self._named
            if name not in self._used
        ]
