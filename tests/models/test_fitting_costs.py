"""What planning costs an image, and what it measures after running out of memory."""

import weakref

import pytest

import tiny_pipeline
from image_bench import Bench

pytestmark = tiny_pipeline.needs_diffusers

FOX = {"prompt": "a fox", "seed": 7, "num_inference_steps": 1, "width": 64, "height": 64}


@pytest.fixture
def model(tmp_path):
    return tiny_pipeline.saved(tmp_path)


def test_a_model_that_is_wholly_on_the_card_is_not_measured_again_for_each_image(model, monkeypatch):
    from flowq_worker.engines.diffusers.memory import device_memory

    asked, bench = [], Bench()
    monkeypatch.setattr(device_memory, "free_bytes", lambda card: asked.append(card) or 24 * 2**30)
    bench.draw(model=model, **FOX)
    assert asked
    asked.clear()
    bench.draw(model=model, **FOX)
    assert not asked


@pytest.mark.parametrize("layer", ["unet.mid_block", "vae.decoder"])
def test_the_tensors_of_a_call_that_ran_out_do_not_count_against_the_card(model, monkeypatch, layer):
    import torch

    from flowq_worker.engines.diffusers.memory import device_memory

    tensors, bench = weakref.WeakSet(), Bench()
    monkeypatch.setattr(device_memory, "free_bytes", lambda _: (0.2 if tensors else 24) * 2**30)
    bench.draw(model=model, offload="none", **FOX)
    [engine] = bench.models.values()

    def exhausted(*_):
        tensors.add(activation := torch.zeros(1))
        raise torch.OutOfMemoryError(f"CUDA out of memory on {activation.device}")

    part, name = layer.split(".")
    getattr(engine.held.pipeline, part).get_submodule(name).register_forward_pre_hook(exhausted)
    if part == "vae":  # It has tiles left to try.
        with pytest.raises(MemoryError):
            bench.draw(model=model, offload="none", **FOX)
        assert engine.save_memory()
    with pytest.raises(MemoryError, match=r"the card has 24\.0 GB free"):
        bench.draw(model=model, offload="none", **FOX)
