"""Whether a pipeline reads a prompt to its end."""

from typing import Any

from flowq.nodes.generation.pipelines.calls import Call
from flowq.nodes.generation.pipelines.families import Family

_PLACE = "{the prompt}"


def tokens_read(pipeline: Any, family: Family, call: Call, prompt: str) -> int | None:
    """How many of the prompt's tokens the text encoder that reads the most does read. None if one reads them all."""
    read = []
    for name, part in pipeline.components.items():
        if name.startswith("tokenizer") and part is not None:
            tokenizer = getattr(part, "tokenizer", part)  # A processor would take the text for an image's address.
            count = _length(tokenizer, prompt)
            excess = _wrapped_length(pipeline, family, call, part, prompt) - _limit(tokenizer, call)
            if excess <= 0:
                return None
            read.append(max(count - excess, 0))
    return max(read, default=None)


def _length(tokenizer: Any, text: str) -> int:
    return len(tokenizer(text=text, verbose=False).input_ids)


def _limit(tokenizer: Any, call: Call) -> int:
    """CLIP has a fixed number of positions. Any other encoder reads as much as its pipeline gives it."""
    parameter = call.parameters.get("max_sequence_length")
    limit: Any = call.arguments.get("max_sequence_length", parameter and parameter.default)
    is_own = not limit or type(tokenizer).__name__.startswith("CLIP") or call.pipeline.startswith("QwenImageEdit")
    return int(tokenizer.model_max_length if is_own else limit)


def _wrapped_length(pipeline: Any, family: Family, call: Call, part: Any, prompt: str) -> int:
    """With the instructions that the pipeline puts before it, as far as those count towards the limit.

    No pipeline says how much it cuts, so its own attributes are read. One that is missing only costs a warning.
    """
    tokenizer = getattr(part, "tokenizer", part)
    if isinstance(template := getattr(pipeline, "prompt_template_encode", None), str):
        dropped: int = getattr(pipeline, "prompt_template_encode_start_idx", 0)
        return _length(tokenizer, template.partition("{}")[0] + prompt) - dropped
    if system := call.arguments.get("system_prompt", getattr(pipeline, "system_prompt", None)):
        return _length(tokenizer, f"{system} <Prompt Start> {prompt}")
    system = getattr(pipeline, "system_message", None)
    if system or family.chats:
        messages = [{"role": "system", "content": system}] * bool(system) + [{"role": "user", "content": _PLACE}]
        if part is not tokenizer:
            messages = [each | {"content": [{"type": "text", "text": each["content"]}]} for each in messages]
        prompt = part.apply_chat_template(messages, tokenize=False).partition(_PLACE)[0] + prompt
    return _length(tokenizer, prompt)
