"""A prompt from before it is sent until it ends, and the sending of it with the files that it loads."""

import copy
import io
import json
import time
import uuid
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any

import PIL.Image

from flowq.nodes.generation.comfyui.binding.uploads import FOLDER, Upload
from flowq.nodes.generation.comfyui.binding.writing import Bound
from flowq.sdk.context import Context, place_of
from flowq_worker.engines.comfyui.client import ComfyUIClient
from flowq_worker.engines.comfyui.errors import faults_in, refusal
from flowq_worker.engines.comfyui.progress import Notice

_MOST_UPLOADS = 20_000


@dataclass(eq=False)
class Prompt:
    """One item's graph, and what is known of it on the server."""

    bound: Bound
    key: bytes
    """The same whenever this item asks for this graph, so that its call finds what was queued ahead for it."""
    job: str
    id: str = ""
    """Set before it is sent, since a request that times out may yet be queued."""
    is_accepted: bool = False
    is_running: bool = False
    has_ended: bool = False
    is_behind_others: bool = False
    is_in_doubt: bool = False
    """The server has been away since it was sent."""
    progress: tuple[float, float] | None = None
    preview: bytes = b""
    """These two are the latest that have not been shown."""
    refusal: Exception | None = None
    heard_at: float = field(default_factory=time.monotonic)
    longest_silence: float = 0.0
    """While it ran."""

    @classmethod
    def of(cls, bound: Bound, ctx: Context) -> "Prompt":
        place = place_of(ctx)
        return cls(bound, blake2b(json.dumps([place, bound.graph]).encode(), digest_size=16).digest(), place[0])

    @property
    def has_begun(self) -> bool:
        return self.is_running or self.has_ended

    @property
    def model(self) -> str:
        return self.bound.outputs[0].model

    def on_notice(self, notice: Notice) -> None:
        self.on_sign_of_life(notice.ended)
        self.progress, self.preview = notice.progress or self.progress, notice.preview or self.preview

    def show(self, ctx: Context) -> None:
        """Under its own item's key, so what is heard of it before its call begins waits until then."""
        progress, preview, self.progress, self.preview = self.progress, self.preview, None, b""
        if progress:
            ctx.progress(*progress)
        if preview:
            with suppress(OSError, ValueError):
                ctx.preview(PIL.Image.open(io.BytesIO(preview), formats=("JPEG", "PNG")))

    def forget_sending(self) -> None:
        self.id = ""
        self.is_accepted = self.is_running = self.has_ended = self.is_behind_others = False

    def on_sign_of_life(self, has_ended: bool = False) -> None:
        now = time.monotonic()
        if self.is_running:
            self.longest_silence = max(self.longest_silence, now - self.heard_at)
        self.heard_at, self.has_ended, self.is_behind_others = now, self.has_ended or has_ended, False
        self.is_running = not self.has_ended


class Sender:
    """Queues prompts on one server. Each file goes there once, and again if the server has lost it."""

    def __init__(self, client: ComfyUIClient, client_id: str) -> None:
        self._client, self._client_id = client, client_id
        self._uploaded: OrderedDict[tuple[str, str], str] = OrderedDict()
        """The server's name for each file, by its folder and its own name."""
        self._top_level_loaders: set[str] = set()
        """The loaders that take only files at the top of the input folder."""

    def send(self, prompt: Prompt) -> None:
        """Raises the server's refusal. A part of the graph may have been queued all the same."""
        uploads = {(upload.node, upload.input): upload for upload in prompt.bound.uploads}
        for is_last_try in (False, True):
            graph = self._graph(prompt.bound)
            prompt.id, prompt.heard_at = str(uuid.uuid4()), time.monotonic()
            answer = self._client.submit(graph, prompt.id, self._client_id)
            prompt.id = answer.get("prompt_id", prompt.id)  # Older servers choose their own.
            if not (faults := faults_in(answer, graph)):
                prompt.is_accepted = True
                return
            unfound = [(fault, upload) for fault in faults if (upload := uploads.get((fault.node, fault.input)))]
            if is_last_try or not unfound:
                raise refusal(self._client.name, faults)
            if "prompt_id" in answer:
                self._client.withdraw([prompt.id])
            for fault, upload in unfound:
                self._uploaded.pop(self._place(upload, graph), None)
                if fault.kind == "value_not_in_list":
                    self._top_level_loaders.add(graph[fault.node]["class_type"])

    def forget_uploads(self, prompt: Prompt) -> None:
        """A loader that checks nothing beforehand finds a file gone only as it runs."""
        for upload in prompt.bound.uploads:
            self._uploaded.pop(self._place(upload, prompt.bound.graph), None)

    def _place(self, upload: Upload, graph: dict[str, Any]) -> tuple[str, str]:
        return "" if graph[upload.node]["class_type"] in self._top_level_loaders else FOLDER, upload.name

    def _graph(self, bound: Bound) -> dict[str, Any]:
        graph: dict[str, Any] = copy.deepcopy(bound.graph)
        for upload in bound.uploads:
            folder, name = place = self._place(upload, graph)
            stored = self._uploaded.pop(place, None) or self._client.upload(name, upload.content(), folder)
            graph[upload.node]["inputs"][upload.input] = self._uploaded[place] = stored
            if len(self._uploaded) > _MOST_UPLOADS:
                self._uploaded.popitem(last=False)
        for output in bound.outputs:
            node = graph[output.node]
            # ComfyUI answers a repeated graph with the name of its earlier file, which may be gone or another's by now.
            if takes_prefix(node):
                # It lists a folder for each file that it saves there, so the files are spread over many.
                node["inputs"]["filename_prefix"] = f"{FOLDER}/{uuid.uuid4().hex[:2]}/{uuid.uuid4().hex}"
            else:  # An input that the node does not declare reaches only ComfyUI's cache.
                node["inputs"]["flowq_run"] = uuid.uuid4().hex
        return graph


def takes_prefix(node: dict[str, Any]) -> bool:
    """Whether flowq can choose the names of this save node's files."""
    return node["class_type"] == "SaveImage" or "filename_prefix" in node["inputs"]
