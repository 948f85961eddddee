"""A weighted prompt is encoded with the text encoder's LoRA as the pipeline would have scaled it."""

import tiny_pipeline
from image_bench import Bench, distance

pytestmark = tiny_pipeline.needs_diffusers


def test_the_attentions_scale_reaches_a_text_encoders_lora_under_a_weighted_prompt(tmp_path):
    import torch
    from safetensors.torch import save_file

    import tiny_families

    model, dice, tensors = tiny_families.saved(tmp_path, "sd"), torch.Generator().manual_seed(0), {}
    for name, layer in tiny_pipeline.loaded(model).text_encoder.named_modules():
        if name.endswith("v_proj"):
            tensors[f"text_encoder.{name}.lora_A.weight"] = torch.randn(2, layer.in_features, generator=dice)
            tensors[f"text_encoder.{name}.lora_B.weight"] = torch.randn(layer.out_features, 2, generator=dice)
    save_file(tensors, lora := tmp_path / "words.safetensors")
    bench, inputs = Bench(), {"model": model, "lora": str(lora), "syntax": "a1111", "seed": 1, "width": 32}

    def draw(prompt, scale):
        arguments = {"pipeline.cross_attention_kwargs": {"scale": scale}}
        return bench.draw(prompt=prompt, height=32, num_inference_steps=2, engine_inputs=arguments, **inputs)

    whole, weak = draw("a fox", 1), draw("a fox", 0.01)
    assert distance(draw("a (fox:1.00001)", 0.01), weak) <= 1 < distance(whole, weak)
    assert distance(draw("a fox", 1), whole) == 0
