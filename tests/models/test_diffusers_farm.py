"""diffusers through the command, the coordinator and Celery workers, against direct calls with the same seeds."""

import PIL.Image

import tiny_pipeline
from image_bench import distance

pytestmark = tiny_pipeline.needs_diffusers


def test_every_image_is_the_direct_calls_and_a_broken_model_fails_alone(shell):
    models = [tiny_pipeline.saved(shell.folder / name, seed) for seed, name in enumerate(("ink", "oil"))]
    broken = tiny_pipeline.build()
    broken.vae.decoder.conv_out.bias.data[0] = float("nan")
    broken.save_pretrained(shell.folder / "broken")
    lora = tiny_pipeline.save_lora(shell.folder / "wash.safetensors")
    (shell.folder / "prompts.csv").write_text(
        "prompt,negative,lora\na fox,,\nan owl,blur,\na hare,,wash.safetensors:0.5\n一只猫,,\n", encoding="utf-8"
    )

    choice = ["--model", "ink", "--model", "oil", "--model", "broken", "--seeds", 3, "--steps", 3]
    shell.flowq("generate", "prompts.csv", *choice, "--workers", 2, "--out", "out", status=1)

    made = shell.lines("out/manifest.jsonl")
    wanted = [
        (model, prompt, seed)
        for model in models
        for prompt in ("a fox", "an owl", "a hare", "一只猫")
        for seed in range(3)
    ]
    assert [(line["model"], line["prompt"], line["seed"]) for line in made] == wanted
    pipelines = {(model, washed): tiny_pipeline.loaded(model) for model in models for washed in (False, True)}
    for model in models:
        pipelines[model, True].load_lora_weights(lora, adapter_name="wash")
        pipelines[model, True].set_adapters("wash", 0.5)
    for line in made:
        pipeline = pipelines[line["model"], line["prompt"] == "a hare"]
        negative = "blur" if line["prompt"] == "an owl" else None
        expected = tiny_pipeline.direct(pipeline, line["prompt"], line["seed"], negative_prompt=negative)
        with PIL.Image.open(shell.folder / "out" / line["file"]) as image:
            assert distance(image, expected) <= 1, line
    failures = shell.lines("out/failures.jsonl")
    assert [("NaN" in failure["error"], failure["attempts"]) for failure in failures] == [(True, 1)] * 12
