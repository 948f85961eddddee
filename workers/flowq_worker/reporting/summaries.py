"""What Flower shows of a task's failed items: their own errors, without the prompts that those quote."""

from collections.abc import Sequence

from flowq.protocol.tasks import TaskInvocation
from flowq.sdk.language import without_answer
from flowq_worker.reporting.signals import Failure

_MOST_ERRORS, _LONGEST_ERROR = 3, 500
_SHORTEST_PROMPT = 4
"""A shorter one would be found inside other words."""
_OTHER_PROMPTS = ("text", "input_text", "instructions", "context", "system")


def _without_prompts(text: str, invocations: Sequence[TaskInvocation]) -> str:
    """A batch's error may quote any of its members."""
    prompts = {
        spelling: name
        for invocation in invocations
        for name, value in invocation.inputs.items()
        if isinstance(value, str) and len(value) >= _SHORTEST_PROMPT and ("prompt" in name or name in _OTHER_PROMPTS)
        for spelling in (value, repr(value)[1:-1])
    }
    text = without_answer(text)
    for prompt in sorted(prompts, key=len, reverse=True):
        text = text.replace(prompt, f"<{prompts[prompt]}>")
    return text.encode(errors="replace").decode()


def errors_of(failed: Sequence[tuple[TaskInvocation, Failure]]) -> tuple[str, str]:
    """The first few different errors, each with the keys that had it, and the first one's traceback."""
    invocations = [invocation for invocation, _ in failed]
    keys: dict[str, list[list[int]]] = {}
    for invocation, failure in failed:
        keys.setdefault(_without_prompts(failure.error, invocations), []).append(list(invocation.trail))
    errors = [
        f"key={first}{f' and {len(more)} more' if more else ''}: {error:.{_LONGEST_ERROR}}"
        for error, (first, *more) in keys.items()
    ]
    if len(errors) > _MOST_ERRORS:
        errors[_MOST_ERRORS:] = [f"and {len(errors) - _MOST_ERRORS} other errors"]
    return "; ".join(errors), _without_prompts(failed[0][1].traceback, invocations)
