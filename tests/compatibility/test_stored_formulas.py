"""Stored jobs and the cache depend on these values, which release 0.1.0 computed. Never change one."""

import pytest

import flowq
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.identity import cache_key, input_hash
from flowq.sdk.packs import load_packs
from flowq.sdk.registry import definitions

DRAW = Descriptor.model_validate(
    {
        "type": "acme.Draw",
        "version": "3",
        "inputs": {"prompt": {"required": True}, "steps": {"default": 20}, "label": {"default": ""}},
        "outputs": {"output": {"kind": "single", "source": "__execution__"}},
        "noted": ["label"],
        "autosave": True,
    }
)
SPLIT = Descriptor.model_validate(
    {
        "type": "acme.Split",
        "input_mode": "stream",
        "generator": True,
        "inputs": {"prompt": {"stream": True}},
        "outputs": {
            "word": {"kind": "iteration", "source": "__execution__", "group": "words"},
            "all": {"kind": "aggregate", "source": "prompt", "collapse": "innermost"},
        },
    }
)
NODES = {"draw": DRAW, "split": SPLIT}
INPUTS = {
    "none": {},
    "text": {"prompt": "a harbour"},
    "default given": {"steps": 20, "prompt": "a harbour"},
    "labelled": {"prompt": "a harbour", "label": "first"},
    "numbers": {"prompt": [0, -1, 1.0, 0.1, float("inf"), 2**64 - 1, 2**64, -(2**70), True, None]},
    "any script": {"prompt": ["港 🌊", "\ud800", b"\x00\xff"]},
    "nested": {"prompt": {"z": [1, {"b": 2, "a": 3}], "a": {}}},
    "image": {"prompt": {"type": "image", "sha256": "ab" * 32, "size": 70, "format": "png", "width": 1, "height": 1}},
}


@pytest.mark.parametrize(
    ("node", "job_seed", "inputs", "expected"),
    [
        ("draw", 0, "none", "ad41872fdad65a9b678baa2803da7604"),
        ("draw", 0, "text", "432fee8e44f55de5137e90565738cdf7"),
        ("draw", 0, "default given", "817b8cafe1d323965e4dbbb1d35ce785"),
        ("draw", 0, "labelled", "68428464f8f6d49d1fd2eb3ab7e8f141"),
        ("draw", 0, "numbers", "b929feb915346469ade7609b2106fc3a"),
        ("draw", 0, "any script", "27143a42c9712f6baf59806f28f994c9"),
        ("draw", 0, "nested", "f6fca994b8b6d50df4b572fd417bd01c"),
        ("draw", 0, "image", "e05a9c3cf737651954194bf49f43a4a9"),
        ("draw", 2**64 - 1, "text", "38a7e6716c1180385a75dc6fe82073ac"),
        ("split", 7, "text", "6fb2c4a584835e7d909ffc2ce7cca7f9"),
    ],
)
def test_an_invocation_keeps_its_hash(node, job_seed, inputs, expected):
    assert input_hash(NODES[node], job_seed, INPUTS[inputs])[0].hex() == expected


@pytest.mark.parametrize(
    ("node", "seed", "inputs", "expected"),
    [
        ("draw", None, "none", "6d0d14799092e37b24dc90cf248a2c633add0ed6"),
        ("draw", None, "text", "1e6d16cbc8aa211d7d1a0807ed72207358b7750e"),
        ("draw", None, "default given", "1e6d16cbc8aa211d7d1a0807ed72207358b7750e"),
        ("draw", None, "labelled", "1e6d16cbc8aa211d7d1a0807ed72207358b7750e"),
        ("draw", None, "numbers", "e7346e7e9552249fee8d68709e288773fd6edd27"),
        ("draw", None, "any script", "8141b5843df6c9050112c359b5d526f02cc35745"),
        ("draw", None, "nested", "17ed1799b3070b36151362b53b35d929e54c6fc5"),
        ("draw", None, "image", "1f3ead2f4ed025ac58207acb9c5832d645b0585f"),
        ("draw", 0, "text", "179148f90d76a0197615478235ea41084188a0e8"),
        ("draw", 4000000000, "text", "2fd283a972a32c933a3f3cbf1278a6b9c0ab33f0"),
        ("split", None, "text", "7e47ff04e25444d6fcb1e16cfe18e1d589e56106"),
    ],
)
def test_a_cached_result_keeps_its_key(node, seed, inputs, expected):
    assert cache_key(NODES[node], INPUTS[inputs], seed).hex() == expected


@pytest.mark.parametrize(
    ("node", "expected"),
    [
        ("nodetool.image.TextToImage", "7293a636b524497d8477cc786084bdb3bdefe845"),
        ("nodetool.image.ImageToImage", "eff860e91a77676238c7be9e1a61b6f289ef4b07"),
    ],
)
def test_a_built_in_generator_keeps_its_keys_when_it_gains_inputs(node, expected):
    """If a new input fails this, declare it: `added={"mask": None}`, with the value at which nothing changes."""
    load_packs()
    inputs, descriptor = {"model": "procedural", "prompt": "a fox"}, definitions[node].descriptor
    fields = descriptor.model_dump()
    fields["inputs"]["next"], fields["added"]["next"] = {"default": ""}, ""
    later = Descriptor.model_validate(fields)
    assert cache_key(descriptor, inputs, 7).hex() == cache_key(later, inputs, 7).hex() == expected
    assert cache_key(later, inputs | {"next": "set"}, 7).hex() != expected
    assert later.revision.serves(descriptor.revision) and not descriptor.revision.serves(later.revision)


@pytest.mark.parametrize(
    ("job_seed", "node", "key", "chunk", "expected"),
    [
        (0, "draw", (), None, 3590578376),
        (0, "draw", (0,), None, 896988028),
        (0, "draw", (0,), 0, 740706165),
        (7, "draw", (3, 70000), 2, 2771351289),
        (2**64 - 1, "nested/港", (1,), None, 3889613237),
    ],
)
def test_an_item_keeps_its_seed_in_every_job_and_attempt(job_seed, node, key, chunk, expected):
    for job, attempt in (("first", 1), ("second", 3)):
        assert flowq.Context(None, job, job_seed, node, key, chunk, attempt).seed == expected
