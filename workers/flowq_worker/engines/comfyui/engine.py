"""The ComfyUI engine: has the slot's server run each request's graph, and keeps all that it saves."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from flowq.nodes.generation.comfyui.binding.records import defaults_of
from flowq.nodes.generation.comfyui.binding.writing import Bound
from flowq.nodes.generation.comfyui.first_release import bind_or_as_before
from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.generators import next_request
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.models import COMFYUI
from flowq.sdk.context import Context, next_call, place_of
from flowq.sdk.engines.interface import Drawn, Engine, ImageRequest, LoadOptions, ModelDefaults, SavedFile
from flowq.sdk.interfaces import NextCall
from flowq_worker.engines.comfyui.prompts import Prompt
from flowq_worker.engines.comfyui.server import server_at


class ComfyUIEngine(Engine):
    """The `Engine` of a `comfyui:` model. The server holds the weights, and makes room for them by itself."""

    def __init__(self, url: str) -> None:
        self._server = server_at(url)
        self._warned: deque[tuple[str, str]] = deque(maxlen=100)

    def defaults(self, model: Any, options: LoadOptions) -> ModelDefaults:
        """The values that the workflow was saved with."""
        return defaults_of(model)

    def generate(self, requests: Sequence[ImageRequest], ctx: Context) -> Iterator[Drawn]:
        members = ctx.members if len(ctx.members) == len(requests) else [ctx] * len(requests)
        prompts = [Prompt.of(_bind(request), member) for request, member in zip(requests, members, strict=True)]
        following = _NextPrompts(self, ctx, prompts)
        for member in members:
            prompt = prompts.pop(0)
            files = self._server.run(prompt, following, member)
            yield _drawn(prompt.bound, files, list(self._warnings(prompt.bound, member)))

    def _warnings(self, bound: Bound, ctx: Context) -> Iterator[str]:
        job = place_of(ctx)[0]
        if bound.warning and (job, "") not in self._warned:
            self._warned.append((job, ""))
            ctx.log(bound.warning, "warning")
        values = (value for node in bound.graph.values() for value in node["inputs"].values())
        for name in self._server.weights.replaced(job, values):
            doubt = f'The server\'s "{name}" was replaced during the job, so its later images may be of either file.'
            if (job, name) not in self._warned:
                self._warned.append((job, name))
                ctx.log(doubt, "warning")
            yield doubt


class _NextPrompts:
    """What to queue behind the running prompt: the rest of the call, and the slot's next call once that is known."""

    def __init__(self, engine: ComfyUIEngine, ctx: Context, rest: list[Prompt]) -> None:
        self._engine, self._ctx, self._rest = engine, ctx, rest
        self._call: NextCall | None = None
        self._next: list[Prompt] = []

    def __call__(self) -> list[Prompt]:
        if (call := next_call(self._ctx)) is not self._call:
            self._call, self._next = call, []
            if call and engine_of(call.arguments["model"]).name == COMFYUI:
                with suppress(Exception):  # Whatever is wrong with it is for its own call to meet.
                    self._next = [Prompt.of(_bind(next_request(call, self._engine)), call.ctx)]
        return [*self._rest, *self._next]


def _bind(request: ImageRequest) -> Bound:
    try:
        return bind_or_as_before(dict(request.inputs))
    except FlowqError as error:
        raise PermanentError(" ".join(error.problems)) from None


def _drawn(bound: Bound, files: list[list[SavedFile]], doubts: list[str]) -> Drawn:
    """A save node may save nothing, as one behind a switch that the server decides."""
    of_nodes = list(zip(bound.outputs, files, strict=True))
    notes = [*bound.notes, *doubts, *(f"Node {output.node} saved no file." for output, saved in of_nodes if not saved)]
    first, *others = (
        Drawn(
            file,
            output.used,
            notes,
            model=output.model,
            sampler=output.sampler,
            details={"asked": output.asked} | ({"save_node": output.node} if len(files) > 1 else {}),
        )
        for output, saved in of_nodes
        for file in saved
    )
    return replace(first, others=others)
