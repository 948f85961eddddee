"""Tells whether a save node that names its own files may write the next prompt's over those not yet fetched."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

from flowq_worker.engines.comfyui.client import FilePlace
from flowq_worker.engines.comfyui.prompts import Prompt, takes_prefix

_MOST_KEPT = 1024


class _Seen(NamedTuple):
    latest: frozenset[FilePlace] = frozenset()
    prompts: int = 0
    has_repeated: bool = False


class FileNames:
    """What each such node of each job has saved. It is trusted from its second prompt on, until it repeats a name."""

    def __init__(self) -> None:
        self._seen: OrderedDict[tuple[str, str], _Seen] = OrderedDict()

    def may_be_reused(self, prompt: Prompt) -> bool:
        nodes = (output.node for output in prompt.bound.outputs if not takes_prefix(prompt.bound.graph[output.node]))
        seen = (self._seen.get((prompt.job, node), _Seen()) for node in nodes)
        return any(each.has_repeated or each.prompts < 2 for each in seen)

    def note(self, prompt: Prompt, places: Sequence[Sequence[FilePlace]]) -> None:
        """`places` has the files of each of its outputs."""
        for output, saved in zip(prompt.bound.outputs, places, strict=True):
            if not takes_prefix(prompt.bound.graph[output.node]):
                before = self._seen.pop(key := (prompt.job, output.node), _Seen())
                has_repeated = before.has_repeated or not before.latest.isdisjoint(saved)
                self._seen[key] = _Seen(frozenset(saved), before.prompts + 1, has_repeated)
        while len(self._seen) > _MOST_KEPT:
            self._seen.popitem(last=False)
