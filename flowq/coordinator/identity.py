"""An invocation's identity beyond its place in the job. Stored jobs and the cache depend on these formulas."""

from hashlib import blake2b
from typing import Any

from flowq.protocol.descriptors import Descriptor
from flowq.protocol.values import pack

HASH_VERSION = 1


def input_hash(descriptor: Descriptor, job_seed: int, inputs: dict[str, Any]) -> tuple[bytes, int]:
    """With the inputs' size in bytes, which hashing has found anyway."""
    content = pack((HASH_VERSION, descriptor.type, descriptor.version, job_seed, sorted(inputs.items())))
    return blake2b(content, digest_size=16).digest(), len(content)


def cache_key(descriptor: Descriptor, inputs: dict[str, Any], seed: int | None) -> bytes:
    """By content alone. `seed` is the context's, for a node that read it."""
    defaults = {name: spec.default for name, spec in descriptor.inputs.items() if not spec.required}
    counted = sorted(pair for pair in (defaults | inputs).items() if pair[0] not in descriptor.noted)
    return blake2b(pack((HASH_VERSION, descriptor.type, descriptor.signature, seed, counted)), digest_size=20).digest()
