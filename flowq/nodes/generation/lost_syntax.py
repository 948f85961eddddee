"""What is said when a model cannot follow a prompt's weights or BREAKs, and gets its words alone."""

from collections.abc import Sequence

from flowq.protocol.prompts import Prompt
from flowq.protocol.values import Values


def lost_syntax(prompts: Sequence[Prompt], model: str, weighs: bool = False, breaks: bool = False) -> dict[str, str]:
    """A note for each kind of syntax that the prompts have and the model cannot follow."""
    has = {
        "weights": not weighs and any(prompt.has_weights for prompt in prompts),
        "BREAKs": not breaks and any(prompt.has_breaks for prompt in prompts),
    }
    return {kind: f"The {kind} were removed, since they cannot act on {model}." for kind, lost in has.items() if lost}


def syntax_warnings(inputs: Values, model: str, weighs: bool = False, breaks: bool = False) -> list[str]:
    """The same before a job, whose prompts need not be known."""
    lacking = [kind for kind, acts in (("weights", weighs), ("BREAKs", breaks)) if not acts]
    if not (inputs.get("syntax") and lacking):
        return []
    return [f"Any {' and '.join(lacking)} are removed from the prompts, since they cannot act on {model}."]
