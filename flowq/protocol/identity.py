"""An invocation's identity beyond its place in the job. Stored jobs and the cache depend on these formulas."""

from hashlib import blake2b
from typing import Any

from flowq.protocol.descriptors import Descriptor
from flowq.protocol.values import pack

HASH_VERSION = 1
KEY_PREFIX_BYTES = 6
"""A cached outcome's `digest` begins with this much of its key."""


def input_hash(descriptor: Descriptor, job_seed: int, inputs: dict[str, Any]) -> tuple[bytes, bytes]:
    """With the packed inputs, which hashing has made anyway."""
    content = pack((HASH_VERSION, descriptor.type, descriptor.version, job_seed, sorted(inputs.items())))
    return blake2b(content, digest_size=16).digest(), content


def cache_key(descriptor: Descriptor, inputs: dict[str, Any], seed: int | None) -> bytes:
    """By content alone. `seed` is the context's, for a node that read it."""
    return cache_keys(descriptor, inputs, seed)[0]


def cache_keys(descriptor: Descriptor, inputs: dict[str, Any], *seeds: int | None) -> list[bytes]:
    """The key for each seed. The inputs are packed once, and end each key's packed tuple."""
    counted = descriptor.defaults | inputs
    for name in descriptor.noted:
        counted.pop(name, None)
    for name, neutral in descriptor.added.items():
        if name in counted and pack(counted[name]) == pack(neutral):  # Packed, since 1 == 1.0 == True.
            del counted[name]
    content = pack(sorted(counted.items()))
    heads = (pack((HASH_VERSION, descriptor.type, descriptor.signature, seed, None))[:-1] for seed in seeds)
    return [blake2b(head + content, digest_size=20).digest() for head in heads]


def kept_keys(descriptor: Descriptor, inputs: dict[str, Any], *seeds: int | None) -> list[bytes]:
    """As `cache_keys`, for the results that an update keeps.

    To a generator an empty list is as good as nothing, so an image without a LoRA stays when a sweep of LoRAs begins.
    """
    given = {name: value for name, value in inputs.items() if value != []} if descriptor.engine else inputs
    return cache_keys(descriptor, given, *seeds)


def is_digest_of(digest: bytes, key: bytes) -> bool:
    """Whether an outcome with that digest was cached under this key."""
    return digest.startswith(key[:KEY_PREFIX_BYTES])
