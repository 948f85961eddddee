import json

import tiny_pipeline
from comfyui_graphs import plain
from comfyui_stand_in import comfyui

PROMPTS = ["a heron in reeds", "a red canoe"]


@tiny_pipeline.needs_diffusers
def test_a_text_file_of_prompts_is_drawn_by_a_diffusers_model_and_by_a_comfyui_workflow(how_to):
    with comfyui() as server:
        local = {"stabilityai/stable-diffusion-xl-base-1.0": "./model", "http://127.0.0.1:8188": server.url}
        page = how_to("../../README", replace=local, own_farm=True)
        tiny_pipeline.saved(page.folder / "model", family="sdxl")
        (page.folder / "workflow.json").write_text(json.dumps(plain()))
        (page.folder / "prompts.txt").write_text("\n".join(PROMPTS))
        page.run()

    for out in ("sdxl", "comfy"):
        assert [line["prompt"] for line in page.lines(f"{out}/manifest.jsonl")] == PROMPTS
