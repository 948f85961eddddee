"""Notices that a server's model file has been replaced, which is all that can be told of its weights from outside.

That is too little for a fingerprint. ComfyUI gives no file's hash, and keeps loaded weights by their file's name.
"""

from collections import OrderedDict
from collections.abc import Iterable

from flowq_worker.engines.comfyui.client import ComfyUIClient, FileStamp

_FOLDERS = ("checkpoints", "diffusion_models", "loras")
_MOST_KEPT = 4096


class WeightFiles:
    """The size and time of each model file, as they are now and as they were when a job first used it here."""

    def __init__(self, client: ComfyUIClient) -> None:
        self._client = client
        self._now: dict[str, FileStamp] = {}
        self._first: OrderedDict[tuple[str, str], FileStamp] = OrderedDict()

    def refresh(self) -> None:
        self._now = {name: stamp for folder in _FOLDERS for name, stamp in self._client.model_files(folder).items()}

    def replaced(self, job: str, values: Iterable[object]) -> list[str]:
        """Those of a graph's values that name a file which has changed since this job first used it."""
        now = self._now
        names = dict.fromkeys(value for value in values if isinstance(value, str) and value in now)
        changed = [name for name in names if self._first.setdefault((job, name), now[name]) != now[name]]
        while len(self._first) > _MOST_KEPT:
            self._first.popitem(last=False)
        return changed
