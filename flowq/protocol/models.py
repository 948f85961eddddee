"""What a coordinator needs to know of a model: its name, and what identifies its weights."""

from collections.abc import Mapping
from typing import NamedTuple

PROCEDURAL = "procedural"
COMFYUI = "comfyui"
GPU = "gpu"
LLM = "llm-server"
"""The tag of the slots that use a language-model server, and that server's name among a slot's servers."""
EVERY_CASE = "*"
SLOT_TAG = "slot:"
"""With a slot's name after it, a tag that this slot alone has."""


class Fingerprint(NamedTuple):
    """What identifies the weights of a model or a LoRA, as a slot that has them reports it."""

    digest: str
    """The same for every copy of them."""
    changed: float
    """When that slot's copy last changed, in seconds since 1970."""
    edition: int = 0
    """Of the way in which the engine calls this model."""
    corrected: str = ""
    """The cases that earlier editions drew wrongly, between spaces: `NAME` for an input that is given, `-NAME` for
    one that is left out, or `EVERY_CASE`."""

    def corrects(self, inputs: Mapping[str, object]) -> bool:
        """Whether an earlier edition drew an image with these inputs wrongly."""
        return any(
            case == EVERY_CASE or (inputs.get(case.removeprefix("-")) in (None, "")) == case.startswith("-")
            for case in self.corrected.split()
        )


def model_name(value: object) -> str:
    """The name under which a slot holds the model. `value` is a name, or a dict that describes a model."""
    if isinstance(value, dict):
        return str(next((value[field] for field in ("id", "repo_id", "path", "name") if value.get(field)), ""))
    return "" if value is None else str(value)
