"""Offloading, quantizing, other components and recovery, with real diffusers on the CPU."""

import shutil
from pathlib import Path

import pytest

import flowq
import tiny_pipeline
from flowq.nodes.generation.metadata import read_record
from image_bench import Bench, distance
from tiny_pipeline import direct, loaded

pytestmark = tiny_pipeline.needs_diffusers

SIZE = {"width": 64, "height": 64}
FOX = {"prompt": "a fox", "seed": 7, "num_inference_steps": 2, "guidance_scale": 3.0, **SIZE}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    import tiny_families

    folder = tmp_path_factory.mktemp("families")
    return lambda family: tiny_families.saved(folder, family)


@pytest.fixture
def bench():
    from flowq_worker.engines.diffusers import loaded_pipeline

    loaded_pipeline._histories.clear()
    return Bench()


def fox(pipeline):
    return direct(pipeline, "a fox", 7, steps=2, guidance_scale=3.0, **SIZE)


def held(bench):
    [engine] = bench.models.values()
    return engine.held


def run_out_once(module):
    import torch

    def exhausted(*_):
        hook.remove()
        raise torch.OutOfMemoryError("CUDA out of memory")

    hook = module.register_forward_pre_hook(exhausted)


def hooks_of(module):
    layers = list(module.modules())
    by_group = any(hasattr(each, "_diffusers_hook") and each._diffusers_hook.hooks for each in layers)
    return {type(each._hf_hook).__name__ for each in layers if hasattr(each, "_hf_hook")} | (
        {"group"} if by_group else set()
    )


@pytest.mark.parametrize(("offload", "hook"), [("model", "CpuOffload"), ("group", "group")])
def test_offloading_changes_no_pixel_through_loras_redrawing_and_a_failure(bench, model, tmp_path, offload, hook):
    lora, plain = tiny_pipeline.save_lora(tmp_path / "ink.safetensors"), Bench()
    settings = {"model": model("sd"), **FOX}
    first = bench.draw(offload=offload, **settings)
    assert distance(first, fox(loaded(model("sd")))) == 0
    assert "offload" not in read_record(first.to_bytes())
    assert distance(bench.draw(offload=offload, lora=lora, **settings), plain.draw(lora=lora, **settings)) == 0
    redrawing = {"model": model("sd"), "seed": 1, "num_inference_steps": 2}
    assert distance(bench.redraw(first, offload=offload, **redrawing), plain.redraw(first, **redrawing)) == 0
    run_out_once(held(bench).pipeline.unet.mid_block)
    with pytest.raises(MemoryError, match=rf"ran out of memory .*\({offload} offload\): its weights take .* Use --"):
        bench.draw(offload=offload, **settings)
    assert distance(bench.draw(offload=offload, **settings), first) == 0
    assert hooks_of(held(bench).pipeline.unet) == {hook}


def test_a_controlnet_works_beside_an_offloaded_model_and_is_vouched_for(bench, model):
    import PIL.Image

    controlnet, control = f"{model('controlnet')}/controlnet", PIL.Image.linear_gradient("L").resize((64, 64))
    expected = direct(loaded(model("controlnet")), "a fox", 7, 2, guidance_scale=3.0, image=control.convert("RGB"))
    for offload in ("model", "group"):
        image = bench.draw(model=model("sd"), controlnet=controlnet, control=control, offload=offload, **FOX)
        assert distance(image, expected) == 0
    assert set(held(bench).loaded) == {model("sd"), controlnet}


def test_each_lack_of_memory_leads_to_the_next_plan_which_holds_from_that_size_up(bench, model):
    import torch

    settings = {"model": model("flux_dev"), **FOX}
    first, plans = bench.draw(**settings), []
    for _ in range(2):
        run_out_once(held(bench).pipeline.transformer)
        with pytest.raises(torch.OutOfMemoryError):
            bench.draw(**settings)
        assert held(bench).save_memory()
        assert distance(bench.draw(**settings), first) == 0
        plans.append((str(held(bench).plan), hooks_of(held(bench).pipeline.transformer)))
    assert plans == [("model offload", {"CpuOffload"}), ("group offload", {"group"})]

    bench.draw(**settings | {"width": 32})
    assert (str(held(bench).plan), hooks_of(held(bench).pipeline.transformer)) == ("on the card", set())
    (later := Bench()).draw(**settings | {"width": 96})
    assert (str(held(later).plan), held(later).peak_bytes > 0) == ("group offload", True)


def test_a_plan_follows_the_free_memory_and_is_given_up_when_the_card_has_room_again(bench, model, monkeypatch):
    from flowq_worker.engines.diffusers.memory import device_memory

    plans = []
    for free in (2**20, 2**34):
        monkeypatch.setattr(device_memory, "free_bytes", lambda _, free=free: free)
        bench.draw(model=model("sd"), **FOX)
        plans.append(held(bench).plan.offload)
    assert plans == ["group", "none"]


def test_a_model_that_does_not_fit_is_read_only_once(bench, model, monkeypatch):
    from flowq_worker.engines.diffusers import loaded_pipeline
    from flowq_worker.engines.diffusers.memory import fitting
    from flowq_worker.engines.diffusers.memory.plans import FreeMemory

    for module in (fitting, loaded_pipeline):
        monkeypatch.setattr(module, "free_memory_on", lambda *_: FreeMemory([0.2 * 2**20], 2**34))
    for _ in range(2):
        with pytest.raises(flowq.PermanentError, match=r"take 0\.\d MB, and the card has 0\.2 MB free. Use --offload"):
            bench.draw(model=model("sd"), offload="none", **FOX)
        monkeypatch.setattr(loaded_pipeline, "load_pipeline", None)


def test_weights_that_would_overfill_the_host_are_refused_before_they_are_read(bench, model, monkeypatch):
    from flowq_worker.engines.diffusers.memory import device_memory

    monkeypatch.setattr(device_memory, "host_bytes", lambda: 1000)
    with pytest.raises(flowq.PermanentError, match=r"in bfloat16 its weights take 0\.\d MB, and the host has"):
        bench.draw(model=model("sd"), dtype="bfloat16", **FOX)


def test_a_model_is_spread_block_by_block_and_draws_the_same(bench, model):
    """Two names of the CPU stand for two cards."""
    from flowq_worker.engines.diffusers.memory import device_memory, offloading

    pipeline = loaded(model("flux_dev"))
    before, parts = fox(pipeline), {n: part for n, part in pipeline.components.items() if hasattr(part, "parameters")}
    double, single = pipeline.transformer.transformer_blocks[0], pipeline.transformer.single_transformer_blocks[0]
    later = [single, pipeline.text_encoder.encoder.layers, pipeline.text_encoder_2.encoder.block]
    first = device_memory.size_of(parts.values()) - device_memory.size_of(later)
    offloading.place(pipeline, parts, "spread", {"cpu": first, "cpu:1": 2**30})
    assert (hooks_of(double), single._hf_hook.execution_device, str(pipeline._execution_device)) == (
        set(),
        "cpu:1",
        "cpu",
    )
    assert distance(fox(pipeline), before) == 0
    offloading.move_to_host(pipeline, parts)
    assert not any(map(hooks_of, parts.values()))


def test_spreading_moves_every_tensor_outside_the_blocks_that_are_elsewhere(model):
    """The meta device stands for the first card, since a tensor does not tell two names of the CPU apart."""
    from flowq_worker.engines.diffusers.memory import offloading

    transformer = loaded(model("pixart")).transformer  # It has a parameter of its own beside its blocks.
    offloading._move_except(transformer, "meta", {transformer.transformer_blocks[0]})
    tensors = dict([*transformer.named_parameters(), *transformer.named_buffers()])
    assert "scale_shift_table" in tensors
    assert {name: tensor.is_meta for name, tensor in tensors.items()} == {
        name: not name.startswith("transformer_blocks.0.") for name in tensors
    }


def test_sdxl_gets_its_vae_back_after_running_out_in_the_decoder(bench, model):
    import torch

    settings = {"model": model("sdxl"), "dtype": "float16", **FOX, "num_inference_steps": 1}
    first = bench.draw(**settings)
    run_out_once((vae := held(bench).pipeline.vae).decoder)
    with pytest.raises(MemoryError):
        bench.draw(**settings)
    assert {each.dtype for each in vae.parameters()} == {torch.float16}
    assert distance(bench.draw(**settings), first) == 0


def test_sana_cannot_swallow_running_out_in_its_decoder(bench, model):
    settings = {"model": model("sana"), "prompt": "a fox", "num_inference_steps": 1}
    bench.engine(model("sana"))
    run_out_once(held(bench).pipeline.vae.decoder)
    with pytest.raises(MemoryError, match="CUDA out of memory"):
        bench.draw(**settings)
    assert held(bench).save_memory()
    bench.draw(**settings)
    assert held(bench).pipeline.vae.use_tiling


def test_a_pipeline_whose_lora_broke_off_halfway_is_dropped(bench, model, tmp_path, monkeypatch):
    import peft
    import torch

    from flowq_worker.models.faults import NoRoomForWeights

    def exhausted(*_, **__):
        raise torch.OutOfMemoryError("CUDA out of memory")

    first = bench.draw(model=model("sd"), **FOX)
    monkeypatch.setattr(peft, "set_peft_model_state_dict", exhausted)
    with pytest.raises(NoRoomForWeights):
        bench.draw(model=model("sd"), lora=tiny_pipeline.save_lora(tmp_path / "ink.safetensors"), **FOX)
    assert (held(bench).pipeline, held(bench).loaded) == (None, {})
    assert distance(bench.draw(model=model("sd"), **FOX), first) == 0


def test_float16_reads_its_own_variant(bench, tmp_path):
    import torch

    folder = tiny_pipeline.saved(tmp_path)
    other = tiny_pipeline.build(seed=1).to(torch.float16)
    other.save_pretrained(folder, variant="fp16")
    bench.draw(model=folder, dtype="float16", **FOX | {"num_inference_steps": 1})
    assert torch.equal(held(bench).pipeline.unet.conv_in.weight, other.unet.conv_in.weight)


@pytest.mark.parametrize(("is_native", "dtype"), [(True, "bfloat16"), (False, "float16")])
def test_bfloat16_is_the_default_only_where_it_is_not_emulated(monkeypatch, is_native, dtype):
    import torch

    from flowq_worker.engines.diffusers.loading.pipelines import _usual_dtype

    monkeypatch.setattr(
        torch.cuda, "is_bf16_supported", lambda including_emulation=True: including_emulation or is_native
    )
    assert _usual_dtype("cuda", has_unet=False) == dtype


@pytest.mark.parametrize("method", ["int8", "float8"])
def test_quantizing_shrinks_the_model_and_is_recorded(bench, model, method):
    whole = (plain := Bench()).draw(model=model("flux_dev"), **FOX)
    image = bench.draw(model=model("flux_dev"), quantize=method, **FOX)
    assert 0 < distance(image, whole) < 64
    for part in ("transformer", "text_encoder_2"):
        assert held(bench)._fitting.needs.moving[part] < held(plain)._fitting.needs.moving[part]
    assert bench.draw(**read_record(image.to_bytes())) == image
    assert distance(bench.draw(model=model("flux_dev"), quantize=method, offload="group", **FOX), image) == 0


def test_a_single_file_is_quantized_as_its_folder_is(bench, model, tmp_path):
    checkpoint = tiny_pipeline.save_checkpoint(tmp_path / "tiny.safetensors")
    settings = {"quantize": "int8", "lora": tiny_pipeline.save_lora(tmp_path / "ink.safetensors"), **FOX}
    image = bench.draw(model=checkpoint, **settings)
    assert distance(image, Bench().draw(model=model("sd"), **settings)) == 0
    assert distance(image, bench.draw(model=checkpoint, **settings | {"quantize": ""})) > 0


def test_nf4_is_refused_without_a_card(bench, model):
    with pytest.raises(flowq.PermanentError, match="nf4 needs a GPU"):
        bench.draw(model=model("sd"), quantize="nf4", **FOX)


def test_a_folder_that_was_saved_quantized_loads_as_it_is(bench, model, tmp_path):
    image = bench.draw(model=model("sd"), quantize="int8", **FOX)
    lora = tiny_pipeline.save_lora(tmp_path / "ink.safetensors")
    held(bench).pipeline.save_pretrained(folder := str(tmp_path / "int8"))
    assert distance(Bench().draw(model=folder, **FOX), image) == 0
    assert distance(bench.draw(model=model("sd"), quantize="int8", lora=lora, **FOX), image) > 1
    with pytest.raises(flowq.PermanentError, match="nothing in it is left to quantize"):
        Bench().draw(model=folder, quantize="int8", **FOX)


def test_a_gguf_transformer_stays_quantized_and_draws_what_its_values_do(bench, model, tmp_path):
    import torch

    import tiny_families

    pipeline = loaded(model("flux_dev"))
    file = tiny_families.save_gguf(pipeline.transformer, tmp_path / "flux-Q8_0.gguf")
    for offload in ("auto", "model", "group"):
        image = bench.draw(model=model("flux_dev"), components={"transformer": file}, offload=offload, **FOX)
        assert distance(image, fox(pipeline)) <= 1
    assert torch.uint8 in {each.dtype for each in held(bench).pipeline.transformer.parameters()}
    assert set(held(bench).loaded) == {model("flux_dev"), file}
    with pytest.raises(flowq.PermanentError, match="--component transformer=FILE"):
        Bench().draw(model=file, **FOX)


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("vae", ""),
        ("vae", "vae"),
        ("unet", "unet/diffusion_pytorch_model.safetensors"),
        ("text_encoder", "text_encoder/model.safetensors"),
    ],
)
def test_a_component_comes_from_a_pipeline_a_folder_or_a_file(bench, model, tmp_path, name, path):
    other, pipeline = tiny_pipeline.saved(tmp_path, seed=1), loaded(model("sd"))
    before = fox(pipeline)
    pipeline.register_modules(**{name: getattr(loaded(other), name)})
    image = bench.draw(model=model("sd"), components={name: str(Path(other, path))}, **FOX)
    assert distance(image, fox(pipeline)) == 0 < distance(image, before)
    assert read_record(image.to_bytes())["components"] == {name: str(Path(other, path))}


def test_a_download_that_broke_off_is_not_taken_for_the_model_when_the_hub_is_away(bench, model, tmp_path, monkeypatch):
    import huggingface_hub

    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    name, cache = f"acme/tiny@{'a' * 40}", tmp_path / "models--acme--tiny"
    snapshot = shutil.copytree(model("sd"), cache / "snapshots" / ("a" * 40))
    (cache / f"flowq-{'a' * 40}.files").write_text("tokenizer/added_tokens.json")
    with pytest.raises(flowq.PermanentError, match="not in this worker's cache"):
        bench.draw(model=name, **FOX)
    (snapshot / "tokenizer/added_tokens.json").write_text("{}")
    assert distance(bench.draw(model=name, **FOX), fox(loaded(model("sd")))) == 0


def test_a_component_that_is_not_one_is_refused_with_the_reason(bench, model, tmp_path):
    import torch
    from safetensors.torch import save_file

    lora = tiny_pipeline.save_lora(tmp_path / "ink.safetensors")
    save_file({"img_in.scale_weight": torch.ones(1)}, scaled := str(tmp_path / "scaled.safetensors"))
    shutil.copytree(f"{model('sd')}/vae", tmp_path / "vae")
    for components, reason in [
        ({"transformer": lora}, 'no component "transformer" to replace. It has: text_encoder, unet, vae'),
        ({"unet": str(tmp_path / "vae")}, "it is a AutoencoderKL, and not a unet"),
        ({"unet": lora}, 'unet ".*" cannot be loaded'),
        ({"text_encoder": lora}, "it lacks .* weights"),
        ({"unet": scaled}, "quantized with scales"),
    ]:
        with pytest.raises(flowq.PermanentError, match=reason):
            bench.draw(model=model("sd"), components=components, **FOX)


def test_compiling_traces_the_repeated_blocks_and_a_failure_names_the_flag(bench, model, monkeypatch):
    """The graphs run as they are: generating code for them takes most of a minute."""
    import torch

    graphs, compile, broken = [], torch.compile, []

    def backend(graph, _):
        if broken:
            raise RuntimeError("No working C++ compiler found")
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", lambda function: compile(function, backend=backend))
    image = bench.draw(model=model("flux_dev"), compile=True, **FOX)
    assert (len(graphs), distance(image, fox(loaded(model("flux_dev"))))) == (2, 0)
    assert read_record(image.to_bytes())["compile"] is True
    torch.compiler.reset()
    broken.append(True)
    with pytest.raises(flowq.PermanentError, match=r"C\+\+ compiler.*Leave out --compile"):
        bench.draw(model=model("flux_dev"), compile=True, **FOX)
