"""Gives an invocation whose image was rejected its new seed, as the invocation leaves the kernel.

The seed becomes one of its inputs. So its hash, its cache key and its record need no special case, nor does
whatever depends on it. A redraw is found by the inputs that the workflow gives, and therefore stays with its row when
an update moves that. Stored jobs depend on these formulas.
"""

from collections.abc import Mapping
from hashlib import blake2b
from typing import NamedTuple

from flowq.graph.plan import Step
from flowq.nodes.generation.models import without_stamps
from flowq.protocol.descriptors import CONTEXT_SEED, LABELS
from flowq.protocol.values import Frame, Trail, pack
from flowq.sdk.context import derive_seed


class RedrawKeys(NamedTuple):
    """What a redraw can be stored under. Equal rows share the later ones, and the first that has a seed wins."""

    by_trail: bytes
    by_row: bytes
    by_inputs: bytes


def given_seed(step: Step, inputs: Frame) -> int | None:
    """The value of its `seed` input, if it has one that is not left to its context."""
    seed = inputs.get("seed", step.descriptor.defaults.get("seed"))
    return int(seed) if isinstance(seed, int | float) and not isinstance(seed, bool) and 0 <= seed < 2**64 else None


def _digest(*parts: object) -> bytes:
    return blake2b(pack(parts), digest_size=16).digest()


def redraw_keys(step: Step, trail: Trail, inputs: Frame, job_seed: int) -> RedrawKeys:
    """They leave out at least what `kept_keys` does, or an update could bring the rejected image back."""
    descriptor, defaults = step.descriptor, step.descriptor.defaults
    counted = [
        (name, value)
        for name, value in sorted((without_stamps(inputs) if descriptor.engine else inputs).items())
        if name not in descriptor.noted and value != [] and (name not in defaults or value != defaults[name])
    ]
    by_context = given_seed(step, inputs) is None
    content = _digest(counted, derive_seed(job_seed, step.id, *step.shape.split(trail)) if by_context else None)
    row = [labels.get("columns"), labels.get("n")] if type(labels := inputs.get(LABELS)) is dict else None
    return RedrawKeys(_digest(content, "trail", trail), _digest(content, "row", row), content)


def with_seed(step: Step, inputs: Frame, seed: int) -> Frame:
    """A user's node may take its seed from an input, from its context, or from both."""
    if step.descriptor.engine:
        return inputs | {"seed": seed}
    return inputs | {CONTEXT_SEED: seed} | ({} if given_seed(step, inputs) is None else {"seed": seed})


def redrawn(step: Step, seeds: Mapping[bytes, int], job_seed: int, trail: Trail, inputs: Frame) -> Frame:
    """The same inputs, unless `seeds` has a redraw of them."""
    for key in redraw_keys(step, trail, inputs, job_seed):
        if key in seeds:
            return with_seed(step, inputs, seeds[key])
    return inputs
