"""The families whose prompts can have weights, and how each puts its text encoders together."""

from dataclasses import dataclass

from flowq.nodes.generation.pipelines.calls import Call


@dataclass(frozen=True, slots=True)
class Encoders:
    """As the family's own `encode_prompt` has it. Each encoder is named by its component's ending."""

    clips: tuple[str, ...]
    layer: int | None = None
    """Which of CLIP's hidden states the model reads. None is the last, normalised."""
    pooled: bool = False
    t5: str | None = None
    reads_clip: bool = True
    """Otherwise CLIP gives only its pooled vector."""


_BY_PREFIX = {
    "StableDiffusionXL": Encoders(("", "_2"), -2, pooled=True),
    "StableDiffusion3": Encoders(("", "_2"), -2, pooled=True, t5="_3"),
    "StableDiffusion": Encoders(("",)),
    "Flux2": None,
    "Flux": Encoders(("",), pooled=True, t5="_2", reads_clip=False),
}
"""By how a pipeline's class begins. The first that matches decides."""


def encoders_of(call: Call) -> Encoders | None:
    found = next((each for prefix, each in _BY_PREFIX.items() if call.pipeline.startswith(prefix)), None)
    return found if "prompt_embeds" in call.parameters else None


def syntax_support(call: Call) -> tuple[bool, bool]:
    """Whether weights act, and whether BREAKs do. T5 reads one long text, and has no chunks to break."""
    encoders = encoders_of(call)
    return encoders is not None, encoders is not None and encoders.t5 is None
