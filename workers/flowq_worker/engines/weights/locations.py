"""Where a model's or a LoRA's weights are, and whether this worker's operator allows loading them."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from flowq.nodes.generation.paths import PICKLES, WEIGHT_FILES, not_weights, weights_name
from flowq.protocol.errors import PermanentError, suggestion
from flowq.protocol.models import PROCEDURAL
from flowq.protocol.roots import CONFINED
from flowq_worker.engines.environment import allows_pickle

PICKLE_REMEDY = "Use safetensors, or set FLOWQ_ALLOW_PICKLE=1 on the worker if you trust all its models."

_HUB = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:/([^/].*?\.(?:safetensors|gguf|onnx|ckpt|bin|pth?)))?(?:@(\w[\w./+-]*))?")

found_by_relative_path: set[str] = set()
"""The names that have meant a path in the working folder, and under which a loaded model may still be held."""


@dataclass(frozen=True, slots=True)
class Weights:
    """Where a name's weights are: a folder or a file on this host, or a repository or a file on the hub."""

    name: str
    """As the job has it."""
    place: str
    """A folder on this host, or a repository on the hub."""
    file: str | None
    """The one file in that place, unless all of it is meant."""
    local: bool
    revision: str | None = None
    """The branch, tag or commit that its name ends in."""
    commit: str | None = None
    """The one to load from the hub, once that is known."""

    def __str__(self) -> str:
        path = f"{self.place}/{self.file}" if self.file else self.place
        return f"{path}@{self.revision}" if self.revision else path

    @classmethod
    def of(cls, model: Any) -> Self:
        """Of a generator's `model` input."""
        return cls.named(weights_name(model), "model")

    @classmethod
    def named(cls, name: str, kind: str, safe: tuple[str, ...] = ()) -> Self:
        """`safe` are the extensions of files that the caller reads without running any code of theirs."""
        path = Path(os.path.expanduser(name))  # noqa: PTH111 (pathlib's raises for a user who does not exist)
        hub = _HUB.fullmatch(name)
        may_be_here = name.startswith("/") or not CONFINED.get()
        if may_be_here and os.path.isdir(path):  # noqa: PTH112 (pathlib's raises for a name that is too long)
            weights = cls(name, str(path), None, True)
        elif may_be_here and os.path.isfile(path):  # noqa: PTH113
            weights = cls(name, str(path.parent), path.name, True)
        elif hub and not hub[1].endswith(WEIGHT_FILES + safe) and ".." not in re.split("[/@]", name):
            weights = cls(name, hub[1], hub[2], False, hub[3])
        else:
            raise PermanentError(
                f'The {kind} "{name}" is not a file or folder on this worker, nor a hub id such as owner/name.'
                + (suggestion(name, [PROCEDURAL]) or " Check the path, which must be the same on every worker.")
            )
        if weights.local and not name.startswith("/"):
            found_by_relative_path.add(name)
        if weights.file and weights.file.endswith(safe):
            return weights
        if weights.file and not weights.file.endswith(WEIGHT_FILES):
            raise PermanentError(not_weights(name, kind))
        if weights.file and weights.file.endswith(PICKLES) and not allows_pickle():
            raise PermanentError(f'The {kind} "{name}" is pickled, so loading it could run code. {PICKLE_REMEDY}')
        return weights
