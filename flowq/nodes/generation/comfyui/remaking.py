"""From the record in an image to the inputs that make it again.

The record tells what ran. Given as settings, that would also reach the inputs that had kept values of their own.
"""

from contextlib import suppress

from flowq.nodes.generation.comfyui.graph import Place, changed
from flowq.protocol.values import Values

_OPTIONAL = {name: name for name in ("negative_prompt", "width", "height", "scheduler")}
_OPTIONAL |= {"num_inference_steps": "steps", "guidance_scale": "guidance"}
_ALWAYS = {"prompt": "prompt", "seed": "seed"}


def as_asked(inputs: Values) -> Values:
    if isinstance(asked := inputs.get("asked"), dict):
        kept = {name: value for name, value in inputs.items() if name not in _OPTIONAL}
        return kept | {name: asked[setting] for name, setting in (_OPTIONAL | _ALWAYS).items() if setting in asked}
    if inputs.get("prompt") == "":  # flowq 0.1.0 made it, and blanked the workflow's text.
        with suppress(LookupError, TypeError, AttributeError):  # It is damaged, which its review will say.
            model = inputs["model"]
            blank = {Place(*place): "" for place in model["bindings"]["prompt"]}
            return inputs | {"model": model | {"graph": changed(model["graph"], blank)}}
    return inputs
