"""What a slot and the coordinator make of a lack of memory and of the options against it, with no card."""

import sys
from types import SimpleNamespace

import pytest

from flowq.nodes.generation.settings import check_settings
from flowq.protocol.errors import FlowqError
from flowq.protocol.identity import cache_key
from flowq.sdk.registry import definitions
from flowq_worker.models.cache import ModelCache
from flowq_worker.models.faults import has_lost_context
from slot_simulator import Farm, Stage

GB = 2**30


def loads_for(sizes, order, budget=27 * GB):
    cache, loads = ModelCache(budget, None), []
    for name in order:
        cache.in_use.clear()
        cache.get(name, name, lambda name=name: loads.append(name) or SimpleNamespace(size_bytes=sizes[name]))
    return "".join(loads), "".join(sorted(cache.labels))


def test_a_small_model_lives_beside_one_that_exceeds_the_budget():
    assert loads_for({"L": 31 * GB, "s": 5 << 20}, "sL" * 5) == ("sL", "Ls")
    assert loads_for({"L": 31 * GB, "s": 5 << 20}, "Ls" * 5) == ("LsL", "Ls")


@pytest.mark.slow
def test_small_models_beside_a_large_one_stay_within_their_allowance():
    assert loads_for({"L": 31 * GB} | dict.fromkeys("abc", GB), "abcL")[1] == "Lc"


def test_one_item_that_needs_a_larger_card_sends_all_of_its_model_and_size_there():
    farm = Farm()
    small, _ = farm.join(2, tags=["gpu"], vram_gb=24), farm.join(1, tags=["gpu"], vram_gb=80)
    stage = Stage(model="m", engine=True, batch=8, kind=lambda key: key % 2, memory=lambda size: 1.5)
    job = farm.submit(200, stage)
    farm.run()
    assert (len(job.finished), job.failed) == (200, [])
    assert 0 < sum(slot.out_of_memory for slot in small) <= 8


def test_the_card_is_asked_whether_an_error_in_other_words_has_lost_the_context(monkeypatch):
    def lost():
        raise RuntimeError("CUDA error: an illegal memory access was encountered")

    cuda = SimpleNamespace(is_initialized=lambda: True, synchronize=lambda: None)
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(cuda=cuda))
    error = RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED")
    assert not has_lost_context(error)
    cuda.synchronize = lost
    assert has_lost_context(error)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"offload": "disk"}, "Choose one of: auto, none, model, group"),
        ({"quantize": "int3"}, "Choose one of: int8, float8, nf4"),
        ({"components": {"vae": ""}}, "Give a file, folder or hub id for each name"),
        ({"model": "procedural", "compile": True}, '"compile" applies only to a diffusers model'),
    ],
)
def test_a_way_of_loading_that_cannot_work_is_refused_before_the_job_starts(inputs, message):
    with pytest.raises(FlowqError, match=message):
        check_settings({"model": "acme/art"} | inputs)


def test_only_the_ways_of_loading_that_change_pixels_change_the_cache_key():
    def key(**inputs):
        return cache_key(definitions["nodetool.image.TextToImage"].descriptor, {"model": "acme/art"} | inputs, None)

    assert key(offload="group") == key(quantize="", compile=False) == key()
    others = [key(quantize="int8"), key(compile=True), key(components={"vae": "a/b"}), key(controlnet="a/b")]
    assert len({key(), *others}) == 5
